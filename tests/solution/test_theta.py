"""The derivative in the present time, and the tenors of a curve."""

import numpy as np
import pytest
import torch
from helpers import rows, solve
from scipy import stats

import fbsde_lightning as fl
from fbsde_lightning.model.batch_sizes import BatchSizes


def bermudan(later=0.0):
    dates = [time - later for time in (0.25, 0.5, 0.75, 1.0)]
    return fl.BlackScholes(36, 0.06, 0.3, dates[-1], 4, payoff=fl.Put(40), exercise=dates)


def with_dividend(later=0.0):
    return fl.BlackScholes(100, 0.03, 0.25, 1 - later, 4, payoff=fl.Call(100), cash_dividends=[[0.4 - later, 4.0]])


@pytest.mark.slow
@pytest.mark.parametrize("contract", [bermudan, with_dividend])
def test_the_present_moves_and_the_dates_stay(contract):
    truth = (contract(0.02).reference()[0] - contract(-0.02).reference()[0]) / 0.04
    found = solve(contract(), None, 200).sensitivity("time", tolerance=0.02)
    assert found["converged"] and found["value"] == pytest.approx([truth], rel=0.02)


class Warming(fl.Problem):
    """u = x² + (1 - t³) / 3 + (1 - t), with 5 more at t = 0. A shorter maturity would give -2, and not -1."""

    def diffusion(self, t, x, y):
        return t.expand_as(x)

    def driver(self, t, x, y, z, jump_term):
        return torch.ones_like(y)

    def event_value(self, t, x, y):
        return y + 5

    def terminal(self, x):
        return x**2


def test_theta_of_a_users_class_leaves_out_what_is_paid_today():
    found = solve(Warming(initial_state=0.5, time_steps=8, events=[0.0]), None, 60).sensitivity("time", tolerance=0.03)
    assert found["converged"] and found["value"] == pytest.approx([-1], rel=0.03)


@pytest.mark.rough
def test_a_discrete_model_has_no_theta():
    with pytest.raises(fl.InputError, match="there is no theta"):
        solve(Warming(initial_state=0.5, time_steps=2, events=[0.0], discrete=True), None, 2).sensitivity("time")


@pytest.mark.rough
def test_a_rho_on_a_curve_has_its_tenor(cli):
    solution = solve(fl.BlackScholes(rate=[[0, 0.02], [0.25, 0.05]], time_steps=4), None, 30)
    found = solution.sensitivity("rate", tolerance=0.2)
    assert found["tenors"] == [[0, 0.25], [0.25, 1]]
    assert np.divide(*np.ravel(found["value"])) == pytest.approx(1 / 3, rel=0.1)
    shown = cli("sensitivities", "--ckpt_path", "last", "--of", "rate", "--tolerance", 0.2, "--out", "rho.csv").out
    assert "rate, from 0.25 to 1" in shown
    assert [row["tenor"] for row in rows("rho.csv")] == ["0 to 0.25", "0.25 to 1"]


@pytest.mark.rough
def test_the_sides_of_a_difference_have_the_same_paths_though_one_needs_more_room(monkeypatch):
    monkeypatch.setattr(BatchSizes, "evaluation_batch", lambda _, equation, most: 32 if equation.start > 0.5 else 64)
    solution = solve(Warming(initial_state=0.5, time_steps=4, events=[0.0]), None, 20)
    assert solution.sensitivity("initial_state", tolerance=0.1)["value"] == [[pytest.approx(1, rel=0.1)]]


def test_an_average_takes_in_the_spot_while_time_passes():
    def value(waited):
        """A geometric average over the year, of which so much has been spent at 100."""
        mean = np.log(100) + (0.05 - 0.25**2 / 2) * (1 - waited) ** 2 / 2
        deviation = 0.25 * ((1 - waited) ** 3 / 3) ** 0.5
        paid = stats.norm(mean, deviation).expect(lambda log: np.exp(log) - 100, lb=np.log(100), ub=9)
        return np.exp(-0.05 * (1 - waited)) * paid

    asian = fl.BlackScholes(100, 0.05, 0.25, time_steps=4, payoff=fl.AsianCall(100, geometric=True))
    found = solve(asian, steps=60).sensitivity("time", tolerance=0.05)
    assert found["value"] == pytest.approx([(value(0.001) - value(0)) / 0.001], rel=0.05)
