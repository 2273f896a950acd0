"""Terms that change on dates which the problem does not name."""

import math
from typing import ClassVar

import pytest
import torch
from helpers import covers, solve, warnings_of
from scipy import integrate
from scipy.stats import norm

import fbsde_lightning as fl

DAY, OPENS = 1 / 365, 91.3 / 365


def on_a_day(t, first=OPENS):
    return ((t >= first) & (t < first + DAY)).to(t.dtype)


def stays_above(distance, time):
    return 2 * norm.cdf(distance / time**0.5) - 1


class InAndOut(fl.Problem):
    """A stock gets one unit on one day, and loses it half a year later."""

    truth, options = 1.5, {"initial_state": 1.0}

    def drift(self, t, x, y):
        return (on_a_day(t) - on_a_day(t, OPENS + 0.5)) / DAY

    def diffusion(self, t, x, y):
        return torch.full_like(x, 0.1)

    def driver(self, t, x, y, z, jump_term):
        return x

    def terminal(self, x):
        return 0 * x


class CorrelationBreak(fl.Problem):
    truth, options = 2 * (0.02 + 1.48 * DAY), {"initial_state": [0.0, 0.0]}

    def diffusion(self, t, x, y):
        correlation = 0.98 - 1.48 * on_a_day(t)
        return torch.cat([1 + 0 * t, 0 * t, correlation, (1 - correlation**2).sqrt()], 1).view(-1, 2, 2)

    def terminal(self, x):
        return x.diff(dim=1) ** 2


class JumpPremium(fl.Problem):
    truth, options = (
        2 * (1 + 20 * DAY),
        {"initial_state": 0.0, "jumps": fl.CompoundPoisson(2.0, 1.0, compensated=False)},
    )

    def driver(self, t, x, y, z, jump_term):
        return 20 * on_a_day(t) * jump_term

    def terminal(self, x):
        return x


class Covenant(fl.Problem):
    """The chance of surviving a floor that is raised for one day."""

    truth = integrate.quad(lambda x: norm.pdf(x, 0, OPENS**0.5) * stays_above(x + 0.5, DAY), -0.5, 6, points=[0])[0]
    options: ClassVar = {"initial_state": 0.0, "watch": "continuous"}

    def diffusion(self, t, x, y):
        return torch.ones_like(x)

    def domain(self, t, x):
        return x + 9 - 8.5 * on_a_day(t)

    def terminal(self, x):
        return torch.ones_like(x)


class EarlyRebate(Covenant):
    truth = 1 + 1 - stays_above(0.3, 38 * DAY)

    def domain(self, t, x):
        return x + 0.3

    def exit_value(self, t, x):
        return 1 + (t < 38 * DAY).to(x.dtype)


class TenderOffer(fl.Problem):
    """A share may be sold for 105 on one day, and it is best to wait for that day's end."""

    spread = math.sqrt(OPENS + DAY) * 20
    truth = 105 - 5 * norm.cdf(-5 / spread) + spread * norm.pdf(5 / spread)
    options: ClassVar = {"initial_state": 100.0, "exercise": "american"}

    def diffusion(self, t, x, y):
        return torch.full_like(x, 20.0)

    def obstacle(self, t, x):
        return 105 * on_a_day(t)

    def terminal(self, x):
        return x


SLOW = [pytest.param(cls, marks=pytest.mark.slow) for cls in (CorrelationBreak, Covenant, EarlyRebate, TenderOffer)]


@pytest.mark.parametrize("cls", [InAndOut, JumpPremium, *SLOW])
def test_a_run_with_a_tolerance_finds_the_dates(cls):
    result = fl.solve(cls(**cls.options), tolerance=0.005, seed=1, enable_progress_bar=False, logger=False).result
    assert result["converged"] and covers(result["estimate"], [cls.truth], within=0.005)


@pytest.mark.rough
@pytest.mark.parametrize("cls", [Covenant, pytest.param(TenderOffer, marks=pytest.mark.slow)])
def test_any_other_run_names_them(cls):
    assert "name them in dates=[0.250137, 0.252877]" in warnings_of(solve(cls(**cls.options), None, 2))
    assert "dates=" not in warnings_of(solve(cls(**cls.options, dates=[OPENS, OPENS + DAY]), None, 2))
