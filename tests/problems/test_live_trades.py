"""Contracts partway through their lives, and the names of their states."""

from pathlib import Path

import numpy as np
import pytest
import torch
from crosscheck.plain_note import LIVE, NEW, value_and_theta
from helpers import covers, miss, rows, solve
from scipy.stats import norm, qmc

import fbsde_lightning as fl
from fbsde_lightning.reports.exposure import stepped_rows


def knock_in_put(**more):
    terms = {"barrier_low": 85, "barrier_dates": 4, "knock_in": True, "payoff": fl.Put(100)} | more
    return fl.BlackScholes(100, 0.03, 0.25, time_steps=4, **terms)


def prices_on(times, paths=2**15):
    """Of the asset of `knock_in_put`."""
    waits, normal = np.diff(times, prepend=0), norm.ppf(qmc.Sobol(len(times), seed=0).random(paths))
    return 100 * np.exp(((0.03 - 0.25**2 / 2) * waits + 0.25 * np.sqrt(waits) * normal).cumsum(1))


@pytest.mark.parametrize(
    ("problem", "names"),
    [
        (lambda: fl.Heston(), ["spot", "variance"]),
        (lambda: knock_in_put(payoff=fl.AsianCall(100)), ["spot", "knocked_in", "average"]),
        (lambda: fl.Merton(payoff=fl.LookbackPut()), ["spot", "extreme"]),
        (lambda: fl.Autocallable(**NEW), ["spot1", "spot2", "spot3", "knocked_in", "amount_owed"]),
        (lambda: fl.HJB(dim=2), ["x1", "x2"]),
    ],
)
def test_the_states_have_names(problem, names):
    assert problem().declarations.states.names == names


@pytest.mark.rough
def test_a_price_is_never_read_as_a_hidden_state(cli, caplog):
    solution = solve(knock_in_put(), "SumMultiStep2", 20)
    for ask in (solution.value_at, solution.predict):
        with pytest.raises(fl.InputError, match=r"records knocked_in, must be 0 or 1, got 105; give points by name"):
            ask(0.2, [95, 105])
    by_name = solution.predict(0.2, {"spot": [95, 105], "knocked_in": [0, 1]}).y
    assert torch.equal(by_name, solution.predict(0.2, [[95, 1], [105, 0]]).y)
    assert torch.equal(by_name[:1], solution.predict(0.2, {"spot": [95, 105]}).y[:1])
    solution.predict(0.2, [95, 1])
    assert "read as one state, with spot = 95, knocked_in = 0" in caplog.text
    for point, message in [({"sopt": 95}, "spot"), ({"knocked_in": 1}, "spot is missing")]:
        with pytest.raises(fl.InputError, match=message):
            solution.predict(0.2, point)

    line = ["predict", "--ckpt_path", "last", "--points", "points.csv", "--out", "out.csv"]
    for text in ("t,Spot,Knocked in\n0.2,95,no\n0.2,105,yes\n", "t,x1,x2\n0.2,95,1\n0.2,105,0\n"):
        Path("points.csv").write_text(text)
        cli(*line)
        assert [float(row["y"]) for row in rows("out.csv")] == pytest.approx(by_name[:, 0].tolist())
    Path("points.csv").write_text("t,spot\n0.2,95\n")
    cli(*line)
    assert "do not give knocked_in" in caplog.text
    assert {"knocked_in", "delta_spot"} <= rows("out.csv")[0].keys()
    Path("points.csv").write_text("t,spot,knockd_in\n0.2,95,1\n")
    assert "the state knocked_in" in cli(*line, code=2).err


class Loan(fl.Problem):
    def terminal(self, x):
        return x[:, :1] * (1 - x[:, 1:])


@pytest.mark.parametrize(
    ("states", "message"),
    [
        (["debt"], "1 names, but initial_state has 2"),
        (["debt", "Debt"], "same name"),
        (["x2", "debt"], "cannot be named x2"),
        (["debt", "=1+1"], "must be a name"),
        (["debt", fl.State("defaulted", values=[1, 2])], "defaulted must be 1 or 2, got 0"),
    ],
)
def test_a_users_states_are_checked(states, message):
    with pytest.raises(fl.InputError, match=message):
        Loan(initial_state=[1.0, 0.0], states=states)


def test_an_option_that_is_knocked_in_is_a_plain_one():
    live = knock_in_put(barrier_low=110, barrier_dates=None, knocked_in=True)
    assert live.reference() == pytest.approx(fl.BlackScholes(100, 0.03, 0.25, payoff=fl.Put(100)).reference())
    with pytest.raises(fl.InputError, match="then set knocked_in"):
        knock_in_put(barrier_low=110, barrier_dates=None)


@pytest.mark.parametrize(
    ("payoff", "pays"),
    [
        (fl.AsianCall(100, fixings=4, average=112, so_far=6), lambda s: (6 * 112 + s.sum(1)) / 10 - 100),
        (fl.AsianCall(100, True, 4, average=112, so_far=6), lambda s: (112**6 * s.prod(1)) ** 0.1 - 100),
        (fl.LookbackCall(100, fixings=4, extreme=120), lambda s: s.max(1).clip(min=120) - 100),
        (fl.LookbackCall(fixings=4, extreme=90), lambda s: s[:, -1] - s.min(1).clip(max=90)),
        (fl.LookbackPut(fixings=4), lambda s: s.max(1).clip(min=100) - s[:, -1]),
    ],
    ids=["arithmetic", "geometric", "fixed strike", "floating call", "floating put"],
)
def test_a_running_average_or_extreme_counts(payoff, pays):
    truth = np.exp(-0.03) * pays(prices_on([0.25, 0.5, 0.75, 1.0])).clip(min=0).mean()
    solution = solve(fl.BlackScholes(100, 0.03, 0.25, time_steps=4, payoff=payoff), None, 30)
    assert covers(solution.result["estimate"], [truth], within=0.02)


@pytest.mark.slow
def test_a_point_names_the_average_so_far():
    solution = solve(fl.BlackScholes(100, 0.03, 0.25, time_steps=4, payoff=fl.AsianCall(100, fixings=4)), None, 60)
    truth = np.exp(-0.03 * 0.4) * ((2 * 108 + prices_on([0.15, 0.4]).sum(1)) / 4 - 100).clip(min=0).mean()
    found = solution.value_at(0.6, {"spot": 100, "average": 108}, tolerance=5e-3)
    assert np.ravel(found["value"]) == pytest.approx(truth, rel=5e-3)
    with pytest.raises(fl.InputError, match="average is missing"):
        solution.predict(0.6, {"spot": 100})
    states = solution.simulate(4).states
    assert states["average"][:, -1] == pytest.approx(states["spot"][:, 1:].mean(1), rel=1e-5)


@pytest.mark.slow
def test_a_step_down_note_with_memory_new_and_live():
    new, live = (value_and_theta(note)[0] for note in (NEW, LIVE))
    for note, changes, truth in [(NEW, {"memory": False}, new), (LIVE, {"knocked_in": False}, live)]:
        assert value_and_theta(note | changes, 2**14)[0] != pytest.approx(truth, rel=5e-3)
    for note, truth in [(LIVE, live), (NEW, new)]:
        solution = fl.solve(fl.Autocallable(**note), tolerance=2e-3)
        assert solution.result["converged"] and miss(solution, [truth]) < 2e-3
    today = {"spot1": 0.9, "spot2": 0.68, "spot3": 1.05, "knocked_in": 1, "amount_owed": 8.0}
    assert np.ravel(solution.value_at(1.75, today, tolerance=2e-3)["value"]) == pytest.approx(live, rel=2e-3)


def test_a_term_sheets_faults_are_named():
    for changes, message in [
        ({"coupon": [1.0, 2.0]}, "coupon has 2 values, but there are 6"),
        ({"memory": False, "amount_owed": 4.0}, "for a note with memory"),
    ]:
        with pytest.raises(fl.InputError, match=message):
            fl.Autocallable(**NEW | changes)


@pytest.mark.rough
def test_exposure_steps_down_by_what_is_paid():
    certain = fl.Autocallable(maturity=1.0, coupon_dates=2, coupon_level=0.0, autocall_level=None, time_steps=4)
    table = stepped_rows(solve(certain, None, 5).simulate(50), [2, 4])
    before, after = (row[2] for row in table if row[0] == 0.5)
    assert before - after == pytest.approx(2.0, abs=1e-3)


def test_levels_in_percent_and_a_forgotten_maturity_are_told(caplog):
    fl.Autocallable(coupon_dates=[0.5, 1.0], knock_in_level=60)
    assert "knock_in_level is a share" in caplog.text and "maturity of 3 years" in caplog.text
