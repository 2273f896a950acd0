"""The manual's examples, run in order as a reader would, but with short training."""

import re
import shlex
import shutil
import subprocess
import sys
import types

import nbclient
import nbformat
import pytest
from helpers import CONFIGS, EXAMPLES, ROOT

import fbsde_lightning as fl
from fbsde_lightning.estimation.tolerance.controller import Controller, Verdict
from fbsde_lightning.smart_grid import exact
from fbsde_lightning.smart_grid.analysis import finite_population

pytestmark = pytest.mark.rough
QUICK = ["index", "events", "meter-files", "configuration"]
LONG = [
    "../README", "control", "extending", "sensitivities", "recipes", "results", "problems", "smart-grid", "battery",
    "paper", "live-trades",
]  # fmt: skip
PAGES = [*QUICK, *(pytest.param(page, marks=pytest.mark.slow) for page in LONG)]


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", (ROOT / f"docs/{page}.md").read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", PAGES)
def test_a_pages_examples_run(page, cli, monkeypatch):
    shutil.copytree(EXAMPLES, "examples")
    shutil.copytree(CONFIGS, "configs")
    monkeypatch.setattr(fl.Solver, "default_steps", lambda self: 8)
    monkeypatch.setattr(fl.Solver, "first_round_steps", lambda self, tolerance: 8)
    # Training keeps its few steps, and every estimate ends with its first sample.
    monkeypatch.setattr(Controller, "_judge", lambda self: Verdict(self._estimator))
    monkeypatch.setattr(exact, "_GRID_POINTS", 41)
    monkeypatch.setattr(finite_population, "_REPLICATES", 2)
    monkeypatch.setitem(sys.modules, "reader", reader := types.ModuleType("reader"))
    ran = 0
    for language, text in blocks(page):
        if language == "python":
            exec(re.sub(r"max_steps=\d+", "max_steps=8", text), vars(reader))
            ran += 1
        for line in text.splitlines() if language == "sh" else ():
            command, *words = shlex.split(line, comments=True)
            if command == "printf":
                subprocess.run(line, shell=True, check=True)
            elif command == "fbsde-lightning":
                trains = words[0] in ("fit", "compare")
                shortened = ["--trainer.max_steps", 1 if "configs/paper" in line else 9]
                cli(*words, *shortened * trains)
                ran += 1
    assert ran


def test_the_listings_are_the_example_files():
    listed = [text for language, text in blocks("extending") if language == "python"]
    for text, name in zip(listed, ("own_solver.py", "own_network.py"), strict=False):
        assert text in (EXAMPLES / name).read_text(encoding="utf-8")


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"^::: fbsde_lightning\.api\.(\w+)$", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.MULTILINE
    )
    assert sorted(listed) == fl.__all__


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.ipynb")))
def test_a_notebook_runs_to_an_answer_and_a_figure(name, tmp_path):
    notebook = nbformat.read(EXAMPLES / f"{name}.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    printed = "".join(output.get("text", "") for output in outputs)
    assert "; converged;" in printed
    assert "not converged" not in printed.lower()
    assert any("image/png" in output.get("data", {}) for output in outputs)
