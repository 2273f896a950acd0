"""Equations whose first estimate is wrong, and must not pass for right."""

import pytest
import torch
from helpers import covers, solve, warnings_of
from scipy.stats import norm

import fbsde_lightning as fl


class LossOfLoad(fl.Problem):
    """A penalty that one path in 770,000 pays."""

    penalty = 2e4

    def diffusion(self, t, x, y):
        return torch.ones_like(x)

    def terminal(self, x):
        return 1 + 0.1 * x + self.penalty * (x > 4.7)


def test_a_penalty_beyond_the_sample_counts_in_the_interval():
    solution = solve(LossOfLoad(initial_state=0.0, time_steps=5), steps=20)
    assert covers(solution.result["estimate"], [1 + 2e4 * norm.cdf(-4.7)], within=0.1)
    assert "the value rests on a few rare paths" in warnings_of(solution)
    harmless = type("Harmless", (LossOfLoad,), {"penalty": 20.0})
    assert covers(solve(harmless(initial_state=0.0, time_steps=5), steps=20).result["estimate"], [1.0], within=1e-3)


class FadingSpikes(fl.Problem):
    def drift(self, t, x, y):
        return -self.rate * x

    def obstacle(self, t, x):
        return 1 + 0.05 * x

    def terminal(self, x):
        return 1 + 0.05 * x


@pytest.mark.rough
@pytest.mark.parametrize("rate", [2.0, 700.0])
def test_a_right_on_spikes_that_fade_between_dates_is_named(rate):
    spikes = fl.CompoundPoisson(1.0, 1.0, compensated=False)
    problem = type("Fading", (FadingSpikes,), {"rate": rate})(
        initial_state=0.0, time_steps=12, exercise="american", jumps=spikes
    )
    assert ("the obstacle reads a part of X that fades" in warnings_of(solve(problem, None, 2))) == (rate > 100)


class Congestion(fl.Problem):
    """The mean stays at 1, so nobody pays the charge. A small group's mean strays."""

    def __init__(self):
        super().__init__(initial_state=1.0, time_steps=4, mean_field=fl.MeanField(particles=16))

    def diffusion(self, t, x, y):
        return torch.full_like(x, 0.5)

    def terminal(self, x, mean):
        return x + 0.4 * (mean - 1).relu()


class Trigger(Congestion):
    def terminal(self, x, mean):
        return x + 0.1 * (mean > 1.03)


@pytest.mark.parametrize(("cls", "converges"), [(Congestion, True), (Trigger, False)])
def test_a_kink_or_a_step_in_the_mean_is_in_the_particles_error(cls, converges):
    result = fl.solve(cls(), tolerance=0.005, seed=1, enable_progress_bar=False, logger=False).result
    assert result["converged"] == converges and covers(result["estimate"], [1.0], within=0.06)


class Repaired(fl.Problem):
    """Any number of repairs in a step act as one."""

    def __init__(self):
        super().__init__(initial_state=1.0, time_steps=10, jumps=fl.Cox(compensated=False))

    def intensity(self, t, x):
        return 20 * x

    def jump(self, t, x, mark):
        return -x

    def after_jumps(self, t, x, jumps):
        return x * (jumps.count == 0)

    def terminal(self, x):
        return 1 + x


class WithItsCompensator(Repaired):
    def jump_compensator(self, t, x):
        return x * torch.expm1(-self.intensity(t, x) * self.dt) / self.dt


def test_a_compensator_that_depends_on_the_step_leaves_the_grid_free():
    assert fl.Global(WithItsCompensator()).fitted().refiner.why_not is None
    with pytest.raises(fl.InputError, match="so define jump_compensator as the mean"):
        fl.Global(Repaired())


def test_a_compensator_of_zero_leaves_the_grid_free():
    symmetric = fl.TruncatedLevy(lambda e: (-5 * e.abs()).exp() / e.abs() ** 1.5, 0.02)
    problem = LossOfLoad(initial_state=0.0, time_steps=24, jumps=symmetric)
    assert fl.Global(problem).fitted().refiner.why_not is None
