"""Sweeps from Python: on threads, which are quick to start, and on real workers."""

import importlib
import math
import os
import pickle
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROOT

import fbsde_lightning as fl
from fbsde_lightning.runs.solve import call_of
from fbsde_lightning.sweeps.cases import plan
from fbsde_lightning.sweeps.job import Derivatives
from fbsde_lightning.sweeps.own_code import pickled

PUT = fl.BlackScholes(100, 0.05, 0.25, time_steps=2, payoff=fl.Put(100))
QUIET = {"max_steps": 20, "enable_progress_bar": False}


def on_threads(problem, cases, **options):
    with ThreadPoolExecutor(2) as executor:
        return fl.sweep(problem, cases, executor=executor, **QUIET | options)


def test_each_case_gets_its_own_answer_in_order():
    cases = [{"payoff.strike": 110}, {"payoff": fl.Call(), "payoff.strike": 90, "maturity": 0.5}]
    table = pd.DataFrame(on_threads(PUT, cases, tolerance=0.01, derivatives=["spot"], derivative_tolerance=0.05))
    exact = [fl.BlackScholes(100, 0.05, 0.25, *given).reference()[0] for given in
             ([1.0, 2, 0, fl.Put(110)], [0.5, 2, 0, fl.Call(90)])]  # fmt: skip
    assert list(table["payoff.strike"]) == [110, 90] and table["converged"].all()
    assert list(table["value"]) == pytest.approx(exact, rel=0.01)
    assert list(table["d_spot"]) == pytest.approx([-0.522, 0.796], rel=0.05)
    assert all(low < value < high for value, (low, high) in zip(table["value"], table["interval"], strict=True))
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("cases", "options", "message"),
    [
        ([{"spot": 90}, {"strike": 90}], {}, "case 1.*payoff.strike"),
        ([{"spot": 90}, {"volatility": -1}], {}, "case 1.*volatility"),
        ([{"spot.low": 90}], {}, "has no argument low"),
        ({"spot": [90, 100]}, {}, "a list of dicts"),
        (pd.DataFrame({"spot": [90]}), {}, "to_dict"),
        ([{"spot": 90}], {"derivatives": ["vol"]}, "volatility"),
        ([{"spot": 90}], {"devices": 2}, "one device"),
        ([{"spot": 90}], {"ckpt_path": "last"}, "ckpt_path"),
        ([{"spot": 90}], {"tolerance": -1}, "tolerance"),
    ],
)
def test_a_fault_is_named_before_any_fit(cases, options, message):
    with pytest.raises(fl.InputError, match=message):
        on_threads(PUT, cases, default_root_dir="runs", **options)
    assert not Path("runs").exists()


def test_a_problem_that_its_arguments_do_not_give_is_refused():
    changed = fl.BlackScholes(time_steps=2)
    changed.payoff = fl.Put(2.0)
    with pytest.raises(fl.InputError, match="changed after it is built"):
        on_threads(changed, [{}])


@pytest.mark.rough
def test_kept_runs_are_reused_by_the_same_case_only():
    first = on_threads(PUT, [{"spot": 90}, {"spot": 90}, {"spot": 95}], default_root_dir="runs")
    stamps = {path: path.stat().st_mtime_ns for path in Path("runs").rglob("result.json")}
    again = on_threads(PUT, [{"spot": 96}, {"spot": 90}], default_root_dir="runs")
    assert first[0] == first[1] == again[1] and again[0]["value"] < first[2]["value"]
    assert len(stamps) == 2 and all(path.stat().st_mtime_ns == stamp for path, stamp in stamps.items())
    assert on_threads(PUT, [{"spot": 90}], default_root_dir="runs", seed=1) != first[:1]


def test_a_discrete_problem_is_told_before_the_fit_that_it_has_no_theta():
    with pytest.raises(fl.InputError, match="there is no theta"):
        on_threads(fl.Battery(prices=[1, 5, 3, 9]), [{}], derivatives=["time"])


@pytest.mark.rough
def test_a_helper_module_counts_as_it_is_in_memory(monkeypatch):
    Path("market.py").write_text("LEVEL, CAP = 1.0, 50.0")
    Path("mine.py").write_text(
        "import market, fbsde_lightning as fl\nclass Mine(fl.Problem):\n"
        "    def diffusion(self, t, x, y):\n        return 0 * x + 1\n"
        "    def terminal(self, x):\n        return market.LEVEL + (x - market.CAP).relu()\n"
    )
    monkeypatch.syspath_prepend(".")
    problem, market = importlib.import_module("mine").Mine(initial_state=0.0, time_steps=2), sys.modules["market"]
    market.LEVEL = 2.0
    sent = pickled(plan(call_of(problem, None), "", Derivatives(), None))
    assert on_threads(problem, [{}])[0]["value"] == pytest.approx(2)

    first = plan(call_of(problem, None, **QUIET), "", Derivatives(), Path("runs"))
    market.CAP = 60.0
    assert plan(call_of(problem, None, **QUIET), "", Derivatives(), Path("runs")).root != first.root
    market.LEVEL = 4.0
    assert "another equation" in first.run().failure and first.kept() is None
    assert pickle.loads(sent).request.problem.terminal(torch.zeros(1)) == 2


class Fragile(fl.Problem):
    """Y0 = level + 1."""

    def __init__(self, level=0.0, fault="", parent=0):
        super().__init__(initial_state=0.0, time_steps=2)
        self.level, self.fault, self.parent = level, fault, parent

    def diffusion(self, t, x, y):
        return torch.ones_like(x)

    def terminal(self, x):
        if os.getpid() != self.parent and self.fault == "crash":
            os._exit(9)
        if os.getpid() != self.parent and self.fault == "raise":
            raise KeyError("a fault of the user's")
        return self.level + x**2


@pytest.mark.slow
def test_a_failure_or_a_crash_loses_one_row_and_workers_change_nothing():
    problem, sound = Fragile(parent=os.getpid()), [{"level": 1.0}, {"level": 2.0}]
    first, crashed, raised, second = fl.sweep(
        problem, [sound[0], {"fault": "crash"}, {"fault": "raise"}, sound[1]], workers=2, **QUIET
    )
    assert [first["value"], second["value"]] == pytest.approx([2, 3], rel=0.02)
    assert math.isnan(crashed["value"]) and not crashed["converged"] and "died" in crashed["warnings"][0]
    assert "KeyError in terminal" in raised["warnings"][0]
    assert fl.sweep(problem, sound[::-1], workers=1, **QUIET) == [second, first]


SCRIPT = """
import torch, fbsde_lightning as fl
SHIFT = 2.0
class Typed(fl.Problem):
    def diffusion(self, t, x, y):
        return torch.ones_like(x)
    def terminal(self, x):
        return x + SHIFT
def values(**options):
    problem = Typed(initial_state=0.0, time_steps=2)
    return [row["value"] for row in fl.sweep(problem, [{"initial_state": 1.0}], max_steps=5, **options)]
first = values()
SHIFT = 3.0
from dask.distributed import Client
with Client(n_workers=1, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as client:
    print(*first, *values(), *values(executor=client.get_executor()))
"""


@pytest.mark.slow
def test_a_class_without_a_file_reaches_the_workers_and_a_dask_cluster():
    printed = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=300)
    assert printed.returncode == 0, printed.stderr
    first, second, on_dask = map(float, printed.stdout.split())
    assert [first, second] == pytest.approx([3, 4], abs=0.02) and on_dask == second


def python_blocks(page, heading):
    section = (ROOT / f"docs/{page}.md").read_text(encoding="utf-8").partition(heading)[2]
    return "".join(re.findall(r"```python\n(.*?)```", section, re.DOTALL))


@pytest.mark.slow
def test_the_calibration_recipe_finds_the_arguments():
    exec(python_blocks("sweeps", "## Calibrating"), names := {"fl": fl})
    assert names["found"].x == pytest.approx([0.25, 0.02], abs=2e-3)


@pytest.mark.slow
def test_the_local_volatility_recipe_gives_back_its_table():
    exec(python_blocks("recipes", "## Local volatility").rpartition("print(")[0], names := {"fl": fl, "torch": torch})
    strike = 100 * np.exp(0.03 + 0.4)
    smile = type(names["smile"])(*names["smile"].given_arguments[0], strike=strike)
    at_the_table, at_the_money = (
        fl.BlackScholes(100, 0.03, volatility, payoff=fl.Call(strike)).reference()[0] for volatility in (0.19, 0.22)
    )
    [found] = fl.solve(smile, tolerance=0.03).result["estimate"]["corrected_y0"]
    assert found == pytest.approx(at_the_table, rel=0.03) and at_the_money > 2 * found
