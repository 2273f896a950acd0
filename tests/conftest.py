import gc
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hypothesis import settings

from fbsde_lightning.cli import main
from fbsde_lightning.estimation import function_error, value
from fbsde_lightning.estimation.correction import duality
from fbsde_lightning.estimation.sampling import multilevel, sampler
from fbsde_lightning.estimation.tolerance import budget
from fbsde_lightning.smart_grid.analysis import nash_gap, outcomes

# Tests run side by side, and threads that wait for a busy core slow all of them.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    # Each full collection would otherwise walk through all that torch and Lightning have imported.
    gc.freeze()


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    """Each test works in an empty folder, and leaves no module, path or seed behind."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")
    torch.manual_seed(0)
    earlier = set(sys.modules)
    yield
    for name in set(sys.modules) - earlier:
        if "." not in name and Path(vars(sys.modules[name]).get("__file__") or "/").is_relative_to(tmp_path):
            del sys.modules[name]


@pytest.fixture(autouse=True)
def few_paths_where_marked(request, monkeypatch):
    """Scoring takes most of a short run. A test marked `rough` reads nothing that needs its precision."""
    if not request.node.get_closest_marker("reads_predict_error"):
        monkeypatch.setattr(function_error, "_POINTS", 8)
    marker = request.node.get_closest_marker("rough")
    if marker is not None and marker.args != (False,):
        monkeypatch.setattr(sampler, "_PATHS", 64)
        for module in (multilevel, value):
            monkeypatch.setattr(module, "ENOUGH_BATCHES", 1)
        monkeypatch.setattr(outcomes, "_POINTS", 0)
        for name, size in {"_MOST_DRAWS": 64, "_POINTS_IN_A_BATCH": 2**15}.items():
            monkeypatch.setattr(duality, name, size)
        for name in ("_SPARE", "_SPARE_WITH_STOPS"):
            monkeypatch.setattr(budget, name, ())
        for name, size in {"_SCENARIOS": 4, "_AT_ONCE": 4, "_FRESH_BATCHES": 2, "_STEPS": 30}.items():
            monkeypatch.setattr(nash_gap, name, size)


@pytest.fixture
def cli(capfd):
    """Runs the command in this process, which saves importing Lightning again."""

    def run(*arguments, code=0):
        capfd.readouterr()
        found = main([str(argument) for argument in arguments])
        out, err = capfd.readouterr()
        assert found == code, err
        return SimpleNamespace(out=out, err=err)

    return run
