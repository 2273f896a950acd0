"""Early exercise and boundaries."""

import math
from pathlib import Path

import pytest
import torch
from helpers import LAST, SignalAt, covers, miss, result, rows, same_weights, solve, without
from wider_equations import OTHERS, LeavingTheBall, max_call

import fbsde_lightning as fl
from fbsde_lightning.estimation.correction.duality import duality_gaps


def put(**terms):
    return fl.Merton(**{"payoff": fl.Put(1), "time_steps": 10} | terms)


def bounds(solution):
    found = solution.result["estimate"]
    return found["lower_bound"][0] - found["lower_bound_margin"][0], found["upper_bound"][0] + found[
        "upper_bound_margin"
    ][0]


@pytest.mark.slow
@pytest.mark.parametrize("name", [None, "SumLocal1", "SumMultiStepReg"])
def test_the_bounds_hold_a_bermudan_put(name):
    # It is worth 7% less without the right, and 36% less without the jumps.
    solution = solve(put(exercise=10), name, 200)
    low, high = bounds(solution)
    assert low <= 0.136717 <= high < low * (1.03 if name else 1.01)
    assert miss(solution) < 0.01
    assert solution.result["estimate"]["bounds_hold"]


@pytest.mark.parametrize(
    ("terms", "truth"),
    [
        ({}, 0.136717),
        ({"exercise": 10, "jump_intensity": 0}, 0.136717),
        ({"exercise": 2}, 0.137675),
        ({"barrier_low": None}, 0.024556),
    ],
)
def test_those_values_are_missed_without_the_right_the_jumps_or_the_barrier(terms, truth):
    assert miss(solve(put(**terms), None, 30), [truth]) > 0.02


def test_the_bounds_hold_however_poor_the_rule():
    low, high = bounds(solve(put(exercise=[0.25, 0.3, 1]), None, 3))
    assert low <= put(exercise=[0.25, 0.3, 1]).reference()[0] <= high


@pytest.mark.slow
def test_american_means_the_continuous_right(cli):
    solution = solve(put(exercise="american"), None, 400)
    # On its ten dates it is 0.7% lower.
    assert miss(solution, [0.137675]) < 0.003
    assert covers(solution.result["estimate"], [0.137675], within=0.008)
    found = solution.predict([0.55, 0.55, 1, 1], [0.4, 1.0, 0.9, 1.1])
    assert found.exercise.tolist() == [True, False, True, False]
    assert (found.y[0].item(), found.gradient[0].item()) == pytest.approx((0.6, -1))
    Path("points.csv").write_text("t,x\n0.5,0.4\n0.5,1\n")
    cli("predict", "--ckpt_path", LAST, "--points", "points.csv", "--out", "values.csv")
    assert [row["exercise"] for row in rows("values.csv")] == ["1", "0"]
    cli("report", "--ckpt_path", LAST, "--out", "figures")
    assert Path("figures/exercise.png").stat().st_size > 10000


@pytest.mark.slow
def test_a_put_deep_in_the_money_is_exercised_today():
    solution = solve(put(exercise=[0.0, 0.5], spot=0.3), None, 50)
    assert solution.y0 == solution.result["estimate"]["corrected_y0"] == pytest.approx([0.7])
    # An American one is worth as much a moment later, so the noise of that value may lift the answer.
    solution = solve(put(exercise="american", spot=0.3), None, 50)
    [answer], [(low, high)] = (solution.result["estimate"][key] for key in ("corrected_y0", "interval"))
    assert solution.y0 == [low] == pytest.approx([0.7])
    assert low <= answer < 0.701 < high


def test_a_bermudan_right_lapses_between_its_dates():
    found = solve(put(exercise=2), None, 60).predict([0.5, 0.55], 0.5)
    assert found.exercise.tolist() == [True, False]
    assert found.y[1].item() < 0.49 < found.y[0].item()


@pytest.mark.slow
def test_a_max_call_agrees_with_the_published_bounds(cli):
    solution = solve(max_call(2), None, 300)
    low, high = bounds(solution)
    assert low < 13.902 < high < 1.006 * low
    cli("report", "--ckpt_path", LAST, "--out", "figures")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "truth", "tolerance"),
    [
        # Watched on its dates alone, the first is over 40% higher. Unbarred, the first two are five times higher.
        (lambda: fl.BlackScholes(100, 0.05, 0.25, 1, 10, payoff=fl.Call(100), barrier_high=130), 2.223539, 0.02),
        (lambda: put(barrier_low=0.7, barrier_dates=12), 0.024556, 0.02),
        (lambda: put(barrier_low=0.7, rebate=0.3, exercise=5), 0.12847, 0.01),
        (lambda: LeavingTheBall(4, 20), 0.25, 0.01),
    ],
)
def test_boundaries(make, truth, tolerance):
    assert miss(solve(make(), None, 120), [truth]) < tolerance


class Reflected(fl.Problem):
    """f = -y², no payment but 2 - t on exercise. Waiting to t = 0.5 is then worth 1 / (1 / 1.5 + 0.5)."""

    def diffusion(self, t, x, y):
        return torch.ones_like(x)

    def driver(self, t, x, y, z, jump_term):
        return -(y**2)

    def obstacle(self, t, x):
        return 2 - t

    def terminal(self, x):
        return 0 * x


@pytest.mark.slow
def test_an_obstacle_with_a_nonlinear_driver():
    solution = solve(Reflected(initial_state=0.0, time_steps=10, exercise=[0.5, 0.8]), None, 200)
    assert miss(solution, [1 / (1 / 1.5 + 0.5)]) < 0.005
    assert not solution.result["estimate"]["bounds_hold"]
    undriven = without(Reflected, "driver")(initial_state=0.0, time_steps=10, exercise=[0.5, 0.8])
    assert miss(solve(undriven, None, 5), [1 / (1 / 1.5 + 0.5)]) > 0.5


@pytest.mark.slow
@pytest.mark.rough
def test_a_stopping_run_resumes_to_the_bit(cli):
    problem = put(exercise=[0.33, 1], barrier_high=1.5)
    solve(problem, None, 6, default_root_dir="whole")
    with pytest.raises(KeyboardInterrupt):
        solve(problem, None, 6, callbacks=[SignalAt(3)])
    assert "Bounds" in cli("fit", "--ckpt_path", "last").out
    assert same_weights(LAST, "whole" / LAST)


def test_an_unequal_basket_from_a_config(cli):
    Path("run.yaml").write_text(
        "model.problem: {class_path: BlackScholes, dim: 3, spot: [40, 95, 210], volatility: [0.45, 0.25, 0.15],\n"
        "  correlation: 0.35, rate: 0.04, time_steps: 5,\n"
        "  payoff: {class_path: BasketCall, strike: 100, weights: [1, 0.4, 0.1]}}"
    )
    cli("fit", "--config", "run.yaml", "--trainer.max_steps", 100)
    assert result()["estimate"]["corrected_y0"] == pytest.approx(OTHERS["unequal_basket"][1], rel=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "truth"),
    [
        (lambda: fl.Bates(time_steps=10), None),
        (lambda: fl.BlackScholes(100, 0.05, 0.3, 1, 8, payoff=fl.AsianCall(100, geometric=True)), [7.495964]),
        # The worst of two equal assets is the asset.
        (
            lambda: fl.BlackScholes(dim=2, correlation=1, time_steps=3, payoff=fl.WorstOfPut()),
            [0.22510077 - 1 + 0.9 * math.exp(-0.1)],
        ),
    ],
)
def test_further_models_and_payoffs(make, truth):
    assert miss(solve(make(), steps=150), truth) < 0.015


class NeverExercised(fl.BlackScholes):
    def obstacle(self, t, x):
        return -10 + 0 * x


def test_the_dual_does_not_read_the_value_between_two_decisions():
    put = fl.BlackScholes(36, 0.06, 0.2, payoff=fl.Put(40), exercise=3, time_steps=12)
    model = solve(put, "SumMultiStep2", 150).solver.fitted()
    network, levels = model._scheme.value.forward, model._scheme.value.baseline(model.equation).detach()

    def gap():
        with model.evaluating():
            return duality_gaps(model, model.equation, None, 0, 64).filled(1).mean(1, 1).value[0]

    def wrong_between_them(inputs, baseline):
        # A date is told by its level.
        between = ((baseline - levels[::4, 0]).abs() > 1e-5).all(-1, keepdim=True)
        return network(inputs, baseline) + between * (20 * inputs[:, -1:]).sin()

    before = gap()
    model._scheme.value.forward = wrong_between_them
    assert 0 < before < 0.02
    assert gap() == pytest.approx(before, abs=2e-3)


def test_an_upper_bound_keeps_a_margin_where_no_path_shows_a_gap():
    estimate = solve(NeverExercised(exercise=2, time_steps=2), None, 20).result["estimate"]
    assert estimate["upper_bound"] == estimate["lower_bound"]
    assert estimate["upper_bound_margin"] > estimate["lower_bound_margin"]
