"""A problem's own outcomes, figures and tables."""

import math
import re
from pathlib import Path

import pytest
from helpers import LAST, result, rows, solve
from matplotlib.figure import Figure

import fbsde_lightning as fl

pytestmark = pytest.mark.rough


class Ends(fl.Report):
    def outcomes(self, solution, seed):
        return {"final state": (solution.simulate(4000, seed).x[:, -1, 0], "metres")}

    def figures(self, solution, seed):
        return {"ends": Figure()}

    def tables(self, solution, seed):
        return {"dates": {"t": solution.simulate(1).t, "=label": ["=first", "middle", "last"]}}


class Walk(fl.Problem):
    def __init__(self, reports: bool = True):
        super().__init__(initial_state=1.0, time_steps=2, **{"report": Ends()} if reports else {})

    def drift(self, t, x, y):
        return 2 + 0 * x

    def diffusion(self, t, x, y):
        return 1 + 0 * x

    def terminal(self, x):
        return x

    def report(self):
        raise AssertionError("a helper of this name is no hook")

    outcomes = figures = tables = report


def test_a_report_reaches_the_result_the_summary_and_the_command(cli):
    solve(Walk(), steps=2)
    found = result()["outcomes"]["final state"]
    assert found["value"] == pytest.approx(3, abs=0.06)
    assert found["interval"][1] - found["value"] == pytest.approx(1.96 / math.sqrt(4000), rel=0.05)
    assert re.search(r"final state +\d\.\d+ ± 0\.03\d metres", cli("validate", "--ckpt_path", LAST).out)
    cli("report", "--ckpt_path", LAST, "--out", "out")
    assert {"ends.png", "solution.png", "exposure.csv"} < {path.name for path in Path("out").iterdir()}
    assert rows("out/dates.csv")[0] == {"t": "0.0", "'=label": "'=first"}


def test_only_the_argument_asks_for_one():
    assert "outcomes" not in solve(Walk(reports=False), steps=1).result
    with pytest.raises(fl.InputError, match=r"must be a Report.*in place of Ends"):
        fl.Problem(initial_state=1.0, report=Ends)


def test_a_fault_in_a_report_does_not_cost_the_answer(monkeypatch):
    monkeypatch.setattr(Ends, "outcomes", lambda *_: {"one number": (1.0, "")})
    with pytest.raises(fl.InputError, match="two or more samples"):
        solve(Walk(), steps=2)
    assert result()["steps"] == 2
