import importlib
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import EXAMPLES, LAST, ROOT, RUN, result, solve
from pytorch_lightning.cli import LightningCLI

import fbsde_lightning as fl

STORED = ROOT / "tests/data/format1"
EXPECTED = json.loads((STORED / "y0.json").read_text())
SECOND = ROOT / "tests/data/format2"
SECOND_EXPECTED = json.loads((SECOND / "values.json").read_text())
THIRD = ROOT / "tests/data/format3"
THIRD_EXPECTED = json.loads((THIRD / "values.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_released_checkpoints_load_and_resume(cli, name):
    """These files stand for what users have stored. Never write them again."""
    path = shutil.copy(STORED / f"{name}.ckpt", "old.ckpt")
    solution = fl.load(path)
    assert solution.y0 == pytest.approx(EXPECTED[name], rel=1e-5)
    cli("fit", "--ckpt_path", path, "--trainer.max_steps", 220)
    assert result()["steps"] == 220
    assert result()["y0"] == pytest.approx(EXPECTED[name], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", SECOND_EXPECTED)
def test_checkpoints_of_format_2_give_their_values_and_resume(cli, name):
    path, expected = shutil.copy(SECOND / f"{name}.ckpt", "old.ckpt"), SECOND_EXPECTED[name]
    solution = fl.load(path)
    found = solution.predict(expected["t"], [expected["x"]])
    assert solution.y0 == pytest.approx(expected["y0"], rel=1e-5)
    assert [*found.y.flatten(), *found.z.flatten()] == pytest.approx(expected["y"] + expected["z"], rel=1e-4)
    cli("fit", "--ckpt_path", path, "--trainer.max_steps", expected["steps"] + 5)
    assert result()["steps"] == expected["steps"] + 5
    assert result()["y0"] == pytest.approx(expected["y0"], rel=0.05)


@pytest.mark.rough
@pytest.mark.parametrize("name", THIRD_EXPECTED)
def test_checkpoints_of_format_3_give_their_values_and_resume(cli, name):
    path, expected = shutil.copy(THIRD / f"{name}.ckpt", "old.ckpt"), THIRD_EXPECTED[name]
    solution = fl.load(path)
    assert solution.y0 == pytest.approx(expected["y0"], rel=1e-5)
    assert solution.predict(expected["t"], [expected["x"]]).y[0].tolist() == pytest.approx(expected["y"], rel=1e-4)
    cli("fit", "--ckpt_path", path, "--trainer.max_steps", expected["steps"] + 2)
    assert result()["y0"] == pytest.approx(expected["y0"], rel=0.05)


def test_a_config_of_format_2_still_runs(cli):
    cli("fit", "--config", SECOND / "config.yaml")
    stored = json.loads((SECOND / "result.json").read_text())
    assert result()["estimate"]["corrected_y0"] == pytest.approx(stored["estimate"]["corrected_y0"], rel=0.02)
    assert stored.keys() <= result().keys()
    assert stored["estimate"].keys() <= result()["estimate"].keys()


@pytest.mark.slow
def test_a_released_config_still_runs(cli):
    cli("fit", "--config", STORED / "config.yaml")
    assert result()["y0"] == pytest.approx(EXPECTED["merton_global"], rel=0.01)
    assert json.loads((STORED / "result.json").read_text()).keys() <= result().keys()


def edited(change):
    checkpoint = torch.load(STORED / "merton_global.ckpt", weights_only=True)
    change(checkpoint["fbsde_lightning"])
    torch.save(checkpoint, "edited.ckpt")
    return "edited.ckpt"


def naming(class_path, **arguments):
    return edited(
        lambda entry: entry["model"]["init_args"].update(problem={"class_path": class_path, "init_args": arguments})
    )


def test_files_that_cannot_be_read_are_named(cli):
    whole = (STORED / "merton_global.ckpt").read_bytes()
    Path("cut.ckpt").write_bytes(whole[: len(whole) // 2])
    Path("flipped.ckpt").write_bytes(whole[:300] + bytes([whole[300] ^ 1]) + whole[301:])
    Path("text.ckpt").write_text("model: Global")
    Path("empty.ckpt").touch()
    torch.save({"state_dict": {}}, "other.ckpt")
    torch.save({"object": Path()}, "pickled.ckpt")
    for path, message in {
        "cut.ckpt": "truncated", "flipped.ckpt": "damaged", "text.ckpt": "not a checkpoint", "empty.ckpt": "empty",
        "other.ckpt": "not a checkpoint", "pickled.ckpt": "not a checkpoint", "absent.ckpt": "no such file",
        "http://127.0.0.1:9/last.ckpt": "local files only",
        edited(lambda entry: entry.update(format=4)): "newer format 4",
    }.items():  # fmt: skip
        for command in ("fit", "validate"):
            assert message in cli(command, "--ckpt_path", path, code=2).err
    assert not RUN.parent.exists()


def test_a_checkpoint_alone_imports_nothing(cli):
    Path("marker.py").write_text("open('imported', 'w').close()")
    sys.path.insert(0, str(Path.cwd()))
    path = naming("marker.Mine")
    for arguments in (["fit"], ["validate"], ["fit", "--model.problem.rate", 0.1], ["report", "--out", "out"]):
        assert "--allow_import marker" in cli(*arguments, "--ckpt_path", path, code=2).err
    cli("fit", "--ckpt_path", edited(lambda entry: entry["settings"]["trainer"].update(accelerator="marker.Mine")))
    assert not Path("imported").exists()


def test_a_checkpoint_builds_our_kinds_of_class_only(cli):
    with pytest.raises(fl.InputError, match="is not a solver, problem, payoff or noise"):
        fl.load(naming("logging.FileHandler", filename="opened"))
    handler = {"class_path": "logging.FileHandler", "init_args": {"filename": "opened"}}
    path = edited(lambda entry: entry["settings"]["trainer"].update(callbacks=[handler], default_root_dir="opened"))
    assert "does not restore trainer.callbacks" in cli("fit", "--ckpt_path", path).err
    assert not Path("opened").exists()


@pytest.mark.slow
def test_a_users_class_is_imported_when_allowed(cli):
    Path("case").mkdir()
    shutil.copy(EXAMPLES / "power_option.py", "case/my_cap.py")
    Path("case/run.yaml").write_text("model.problem: my_cap.PowerCap")
    cli("fit", "--config", "case/run.yaml", "--trainer.max_steps", 2)
    del sys.modules["my_cap"]
    assert "--allow_import my_cap" in cli("fit", "--ckpt_path", LAST, code=2).err
    cli("fit", "--ckpt_path", LAST, "--allow_import", "case/my_cap.py", "--trainer.max_steps", 3)
    del sys.modules["my_cap"]
    assert fl.load(LAST, allow_import=["case/my_cap.py"]).y0 == result()["y0"]


class WithArguments(fl.BlackScholes):
    def __init__(self, weights, shape=None):
        super().__init__(time_steps=2)
        self.weights = weights


@pytest.mark.parametrize("weights", [torch.ones(2), np.ones(2), np.float32(1), fl.CompoundPoisson(2.0, 0.1)])
def test_arguments_made_in_python_are_stored(weights):
    solution = solve(WithArguments(weights), steps=2)
    assert fl.load(LAST).y0 == solution.y0
    assert isinstance(fl.load(LAST).problem.weights, type(weights) | float)


def test_an_argument_that_cannot_be_stored_is_asked_for():
    problem = WithArguments(1.0, shape=lambda x: x)
    solution = solve(problem, steps=2)
    with pytest.raises(fl.InputError, match=r"shape was not plain data.*problem="):
        fl.load(LAST)
    assert fl.load(LAST, problem=problem).y0 == solution.y0


def full_paths():
    listed = json.loads((ROOT / "tests/data/module_paths.json").read_text())
    return [f"fbsde_lightning.{module}.{name}" for module, names in listed.items() for name in names.split()]


def test_every_released_module_path_still_imports():
    for path in full_paths():
        module, _, name = path.rpartition(".")
        assert getattr(importlib.import_module(module), name) is getattr(fl, name)


@pytest.mark.rough
@pytest.mark.filterwarnings("ignore")
def test_a_config_with_full_module_paths_runs_here_and_in_a_stock_cli(cli):
    class Linked(LightningCLI):
        def add_arguments_to_parser(self, parser):
            parser.link_arguments("model.init_args.problem", "data.problem", apply_on="instantiate")

    grid = {"class_path": "fbsde_lightning.problems.smart_grid.model.SmartGrid", "init_args": {"days": 0.25}}
    model = {"class_path": "fbsde_lightning.solvers.terminal.Global", "init_args": {"problem": grid}}
    Path("stock.yaml").write_text(json.dumps({"model": model, "trainer": {"max_steps": 2}}))
    cli("fit", "--config", "stock.yaml")
    assert result()["problem"] == "SmartGrid"
    stock = Linked(fl.Solver, fl.NoiseDataModule, subclass_mode_model=True, args=["--config=stock.yaml"], run=False)
    assert type(stock.model.problem) is fl.SmartGrid
