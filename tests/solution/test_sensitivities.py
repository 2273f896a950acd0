"""Derivatives, values at other points, and the error of predict."""

import math
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from crosscheck.cases import draw_case
from helpers import LAST, covers, rows, solve
from scipy.stats import norm

import fbsde_lightning as fl
from fbsde_lightning.estimation.tolerance.controller import Controller, Verdict
from fbsde_lightning.solution.queries import Query


def holds(found, truth, within):
    """The interval holds the truth, and is no wider than this share of it to either side."""
    low, high = np.moveaxis(found["interval"], -1, 0).reshape(2, -1)
    truth = np.ravel(truth)
    return bool(((low <= truth) & (truth <= high) & (high - low <= 2 * within * np.abs(truth))).all())


class Wave(fl.Problem):
    """u = exp(-(rate + spread² / 2)(1 - t)) cos(x + speeds[0] - speeds[1]), at the terminal time's shift."""

    def __init__(self, rate=0.0, spread=0.8, speeds=(0.3, 0.1), label="wave"):
        if rate < 0:
            raise ValueError("the rate must not be negative")
        super().__init__(initial_state=0.5, time_steps=8)
        self.rate, self.spread, self.shift = rate, spread, speeds[0] - speeds[1]

    def diffusion(self, t, x, y):
        return torch.full_like(x, self.spread)

    def driver(self, t, x, y, z, jump_term):
        return -self.rate * y

    def terminal(self, x):
        return (x + self.shift).cos()


def wave(t, x):
    return np.exp(-0.32 * (1 - np.array(t))) * np.cos(np.array(x) + 0.2)


def test_derivatives_of_a_users_class_from_its_checkpoint():
    solve(Wave(), steps=150)
    solution, value, slope = fl.load(LAST), wave(0, 0.5), -math.exp(-0.32) * math.sin(0.7)
    for name, order, truth in [
        ("spread", 1, -0.8 * value),
        ("rate", 1, -value),
        ("speeds", 1, [slope, -slope]),
        ("initial_state", 1, [slope]),
        ("initial_state", 2, [-value]),
    ]:
        found = solution.sensitivity(name, order, tolerance=0.01 * order)
        assert found["converged"]
        assert holds(found, truth, 0.01 * order), name


@pytest.mark.rough
def test_an_argument_without_a_derivative_is_named():
    own, shipped = solve(Wave(), steps=1), solve(fl.Merton(time_steps=2), steps=1)
    for solution, name, message in [
        (own, "spred", "did you mean 'spread'"),
        (own, "label", "not a real number"),
        (shipped, "time_steps", "whole number"),
        (shipped, "payoff", r"payoff\.strike"),
    ]:
        with pytest.raises(fl.InputError, match=message):
            solution.sensitivity(name)


@pytest.mark.slow
def test_the_command_gives_the_greeks_by_name(cli):
    solve(fl.BlackScholes(100, 0.05, 0.25, time_steps=10, payoff=fl.Call(100)), steps=150)
    shown = cli("sensitivities", "--ckpt_path", "last", "--tolerance", 0.02, "--out", "greeks.csv")
    first, second = 0.325, 0.075
    rho = 100 * math.exp(-0.05) * norm.cdf(second)
    truths = {"delta": norm.cdf(first), "gamma": norm.pdf(first) / 25, "vega": 100 * norm.pdf(first), "rho": rho}
    truths["theta"] = -12.5 * norm.pdf(first) - 0.05 * rho
    found = {row["name"]: {"interval": [float(row["low"]), float(row["high"])]} for row in rows("greeks.csv")}
    assert all(name in shown.out and holds(found[name], truth, 0.02) for name, truth in truths.items())
    assert "payoff.strike" in cli("sensitivities", "--ckpt_path", "last", "--of", "payoff.strike", "--max_time", 1).out


class Entropic(fl.Problem):
    """Y0 = x + aversion / 2, whose derivative is all the driver's."""

    def __init__(self, aversion=1.0):
        super().__init__(initial_state=1.0, time_steps=5)
        self.aversion = aversion

    def diffusion(self, t, x, y):
        return torch.ones_like(x)

    def driver(self, t, x, y, z, jump_term):
        return self.aversion / 2 * z[:, 0].square()

    def terminal(self, x):
        return x


@pytest.mark.parametrize("name", ["SumMultiStep2", pytest.param("Collocation", marks=pytest.mark.slow)])
def test_a_nonlinear_equation_has_its_derivative_and_its_far_values(name):
    solution = solve(Entropic(), name, 40)
    before = solution.y0
    assert holds(solution.sensitivity("aversion", tolerance=0.01), 0.5, 0.01)
    assert holds(solution.value_at(0.5, 9.0, tolerance=0.01), 9.25, 0.01)
    assert solution.y0 == before


@pytest.mark.slow
def test_an_american_delta_differs_from_the_european():
    # QuantLib's finite differences give -0.6968. The European put has -0.5505.
    put = fl.BlackScholes(36, 0.06, 0.2, time_steps=20, payoff=fl.Put(40), exercise="american")
    found = solve(put, None, 400).sensitivity("spot", tolerance=0.01)
    assert found["converged"]
    assert found["value"] == pytest.approx([-0.6968], rel=0.01)


@pytest.mark.slow
def test_an_american_theta_counts_how_far_the_rule_lags_the_maturity():
    # QuantLib's finite differences give 1.1717.
    put = fl.BlackScholes(36, 0.06, 0.3, time_steps=20, payoff=fl.Put(40), exercise="american")
    found = solve(put, None, 400).sensitivity("maturity", tolerance=0.025)
    assert found["converged"]
    assert holds(found, [1.1717], 0.025)


@pytest.mark.parametrize("name", ["SumMultiStep2", "Global"])
def test_values_anywhere(name, cli):
    solution, t, x = solve(Wave(), name, 60), [0.0, 0.3, 0.5, 1.0], [0.0, 0.5, 6.0, 1.0]
    found = solution.value_at(t, x, tolerance=0.01)
    assert found["converged"]
    assert holds({"interval": found["interval"][:3]}, wave(t, x)[:3], 0.01)
    assert found["value"][3] == pytest.approx([math.cos(1.2)])
    if name != "Global":
        Path("points.csv").write_text("t,x\n0.5,6\n")
        cli("predict", "--ckpt_path", LAST, "--points", "points.csv", "--out", "values.csv", "--tolerance", 0.01)
        [row] = rows("values.csv")
        assert float(row["low"]) < wave(0.5, 6) < float(row["high"])
        assert (row["converged"], row["outside_training_region"]) == ("1", "1")


@pytest.mark.reads_predict_error
def test_the_reported_error_of_predict_is_about_the_true_one():
    # Both are measured on few paths, so one seed's ratio may be 3.
    results = [solve(fl.Merton(time_steps=10), "SumMultiStep2", 60, seed=seed).result for seed in range(4)]
    ratios = [result["estimate"]["predict_error"]["y"][0] / result["path_error_y"] for result in results]
    assert 0.6 < math.prod(ratios) ** 0.25 < 1.8


@pytest.mark.slow
@pytest.mark.reads_predict_error
def test_a_good_function_can_be_asked_for():
    rough = solve(fl.Merton(time_steps=5), "SumMultiStep2", 10, tolerance=0.01).result
    assert rough["converged"]
    assert "pass predict_tolerance" in " ".join(rough["estimate"]["notes"])
    good = solve(fl.Merton(time_steps=5), None, 10, tolerance=0.01, predict_tolerance=0.01).result
    assert good["converged"]
    assert good["path_error_y"] < min(rough["path_error_y"] / 2, 0.02 * good["estimate"]["predict_error"]["size"][0])


class Steepening(fl.BlackScholes):
    def __init__(self, rate=0.05):
        super().__init__(rate=[[0, rate], [0.5, 2 * rate]], volatility=0.2, payoff=fl.Call(1.0))


def test_a_subclass_is_built_again_from_its_own_arguments():
    solve(Steepening(), steps=20)
    found = fl.load(LAST).sensitivity("rate", tolerance=0.03)
    assert holds(found, 1.5 * math.exp(-0.075) * norm.cdf(0.275), 0.03)


@pytest.mark.rough
def test_a_contract_that_was_changed_after_it_was_built_is_refused():
    note = fl.Autocallable(spot=[1.0, 0.9], coupon_dates=2, proportional_dividends=[[1.0, [0.01, 0.02]]])
    note.coupon = 4.0
    with pytest.raises(fl.InputError, match="changed after it is built"):
        solve(note, None, 1).sensitivity("volatility")


def test_equal_assets_have_a_delta_each():
    best = fl.BlackScholes([100, 100], 0.05, 0.2, 1.0, payoff=fl.MaxCall(100), exercise=2)
    [[first], [second]] = solve(best, None, 30).sensitivity("spot", tolerance=0.1, max_time=1)["value"]
    assert 0.3 < first == pytest.approx(second, rel=0.1)


def test_an_argument_that_is_tiny_for_what_it_does_gets_a_longer_step():
    solution = solve(Wave(rate=1e-4), steps=20)
    assert holds(solution.sensitivity("rate", tolerance=0.01), -wave(0, 0.5), 0.01)
    assert holds(solution.sensitivity("rate", order=2, tolerance=0.05), wave(0, 0.5), 0.05)


@pytest.mark.slow
def test_jumps_that_are_switched_off_have_a_derivative():
    def price(intensity):
        return fl.Merton(jump_intensity=intensity, time_steps=4).reference()[0]

    found = solve(fl.Merton(jump_intensity=0.0, time_steps=4), steps=60).sensitivity("jump_intensity", tolerance=0.03)
    assert holds(found, (price(1e-4) - price(0.0)) / 1e-4, 0.03)


def geometric_basket(first=0.5, second=0.0, third=-0.2):
    correlation = [[1, first, second], [first, 1, third], [second, third, 1]]
    return fl.BlackScholes(
        1.0, 0.05, [0.2, 0.3, 0.4], time_steps=2, payoff=fl.GeometricBasketCall(1.0), correlation=correlation
    )


def test_each_entry_above_a_correlation_matrixs_diagonal_has_a_derivative():
    found = solve(geometric_basket(), steps=60).sensitivity("correlation", tolerance=0.03)
    base, moved = geometric_basket(), ({"first": 0.5001}, {"second": 0.0001}, {"third": -0.1999})
    slopes = [(geometric_basket(**change).reference()[0] - base.reference()[0]) / 1e-4 for change in moved]
    assert holds(found, slopes, 0.03)


@pytest.mark.slow
def test_an_exercise_date_at_maturity_moves_with_it():
    def put(maturity):
        return fl.BlackScholes(36, 0.06, 0.3, maturity, 4, payoff=fl.Put(40), exercise=[0.5, maturity])

    found = solve(put(1.0), None, 200).sensitivity("maturity", tolerance=0.05)
    assert holds(found, (put(1.01).reference()[0] - put(0.99).reference()[0]) / 0.02, 0.05)


@pytest.mark.rough
@pytest.mark.slow
def test_the_command_works_in_the_precision_that_is_asked_for(cli, monkeypatch):
    solve(fl.Merton(time_steps=2), steps=1)
    seen = []
    derivatives = Query.derivatives

    def watched(query, *question):
        seen.append(vars(query)["_solver"].scale.dtype)
        return derivatives(query, *question)

    monkeypatch.setattr(Query, "derivatives", watched)
    cli("sensitivities", "--ckpt_path", "last", "--of", "spot", "--trainer.precision", 64)
    assert seen == [torch.float64]
    assert "precision" in cli("sensitivities", "--ckpt_path", "last", "--trainer.precision", 16, code=2).err


@pytest.mark.rough
def test_under_max_time_all_sides_take_the_steps_that_fit(monkeypatch):
    solution, steps = solve(fl.Merton(time_steps=2, coupling=0.1), "SumLocal2", 2), []
    training_step = fl.Solver.training_step

    def one_second_long(solver, batch):
        steps.append(solver)
        return training_step(solver, batch)

    monkeypatch.setattr(fl.Solver, "training_step", one_second_long)
    monkeypatch.setattr(time, "monotonic", lambda: 1e6 + len(steps))
    monkeypatch.setattr(Controller, "_judge", lambda self: Verdict(self._estimator))
    solution.sensitivity("rate", max_time=48)
    assert list(Counter(steps).values()) == [4, 8, 8, 8, 8]


@pytest.mark.slow
def test_a_point_between_dates_at_which_one_should_exercise():
    put = fl.BlackScholes(36, 0.4, 0.3, time_steps=16, payoff=fl.Put(40), exercise="american")
    [[(low, high)]] = solve(put, "SumMultiStep2", 60).value_at(0.55, [28.0], 0.05)["interval"]
    assert low <= 12 <= high < 1.06 * 12


@pytest.mark.slow
def test_an_american_derivative_in_a_drift_that_moves_the_boundary():
    found = solve(draw_case(23028).problem, None, 150, tolerance=0.02).sensitivity("tilt", tolerance=0.05)
    # By the cross-check's finite differences.
    assert found["converged"] and covers(found, [0.2093], within=0.05)
