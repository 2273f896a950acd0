"""The default step and the default compensator."""

import math
import re

import pytest
import torch
from helpers import assert_mean, solve, warnings_of
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Exponential, Independent, Normal, Uniform
from user_equations import SLIPS, Default, PoissonPlusCox, Regime, Spikes

import fbsde_lightning as fl
from fbsde_lightning.simulation.noise_batch import draw_noise
from fbsde_lightning.simulation.rollout import roll_forward


def paths(problem, count=20000):
    equation = fl.Global(problem).equation
    return roll_forward(equation, draw_noise(equation, count, 1, stratified=False))[:2]


class StiffDefault(Default):
    def drift(self, t, x, y):
        return x * (1 - x / 100) * 30


@pytest.mark.parametrize("cls", [Default, StiffDefault])
def test_an_absorbed_state_stays_absorbed(cls):
    x, noise = paths(cls(), 2000)
    dead = noise.jumps[0].count.cumsum(0) > 0
    assert dead[-1].float().mean() > 0.3
    assert (x[1:][dead] == 0).all()


class Chain(fl.Problem):
    """0, 1 or 2. A uniform mark decides between one place on and two."""

    def __init__(self):
        super().__init__(initial_state=0.0, time_steps=10, jumps=fl.CompoundPoisson(8.0, Uniform(0.0, 1.0)))

    def jump(self, t, x, mark):
        return (x + 1 + (mark < 0.3)) % 3 - x

    def drift(self, t, x, y):
        return 8 * (0.7 * self.jump(t, x, 1 + 0 * t) + 0.3 * self.jump(t, x, 0 * t))

    def terminal(self, x):
        return x


@pytest.mark.parametrize(("problem", "values"), [(Regime(10), [0, 1]), (Chain(), [0, 1, 2])])
def test_a_discrete_state_stays_discrete(problem, values):
    assert paths(problem, 2000)[0][..., -1].unique().tolist() == values


@pytest.mark.parametrize("speed", [8.0, 120.0, 3000.0])
def test_a_linear_pull_with_jumps_is_exact_on_any_grid(speed):
    end = paths(Spikes(speed, steps=4), 100_000)[0][-1].double()
    assert_mean(end, 50)
    assert_mean((end - 50) ** 2, (3600 + 10 * 800) / (2 * speed))


def test_many_jumps_in_a_step_keep_the_mean():
    class Busy(fl.Problem):
        def jump(self, t, x, mark):
            return -x * mark

        def terminal(self, x):
            return x

    assert_mean(paths(Busy(initial_state=1.0, time_steps=5, jumps=fl.CompoundPoisson(40.0, 0.05)))[0][-1], 1.0)


def test_a_drift_that_is_too_stiff_is_named():
    class Spin(fl.Problem):
        def drift(self, t, x, y):
            return 60 * torch.stack([x[:, 1] - x[:, 0], x[:, 0] - x[:, 1]], 1) + 1

        def diffusion(self, t, x, y):
            return torch.ones_like(x)

        def terminal(self, x):
            return x[:, :1] ** 2

    assert "too long for so stiff a drift" in warnings_of(solve(Spin(initial_state=[1.0, 0.0], time_steps=5), steps=5))


@pytest.mark.slow
@settings(max_examples=10)
@given(st.floats(0.02, 3.0))
def test_the_compensator_of_a_jump_that_steps_in_the_mark(threshold):
    class Excess(fl.Problem):
        def jump(self, t, x, mark):
            return x * (mark > threshold)

        def terminal(self, x):
            return x

    problem = Excess(initial_state=1.0, time_steps=2, jumps=fl.CompoundPoisson(1.0, Exponential(1.0)))
    for seen in (problem, fl.Global(problem).equation.problem):
        found = seen.jump_compensator(torch.zeros(1, 1), torch.full((1, 1), 3.0)).item()
        assert found == pytest.approx(3 * math.exp(-threshold), rel=3e-3)


@pytest.mark.slow
def test_the_compensator_where_the_step_moves_with_the_state_or_the_marks_are_vectors():
    problem = fl.Global(PoissonPlusCox(5, v=1.0)).equation.problem
    assert problem.jump_compensator(torch.zeros(1, 1), torch.tensor([[100.0, 1]]))[0, 0] == pytest.approx(-30, abs=0.02)

    class Both(fl.Problem):
        def jump(self, t, x, mark):
            return (mark > 0.5).all(1, keepdim=True).to(x.dtype)

        def terminal(self, x):
            return x

    marks = Independent(Normal(torch.zeros(2), 1.0), 1)
    problem = fl.Global(Both(initial_state=0.0, time_steps=2, jumps=fl.CompoundPoisson(1.0, marks))).equation.problem
    assert problem.jump_compensator(torch.zeros(1, 1), torch.zeros(1, 1)).item() == pytest.approx(0.308538**2, rel=0.02)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("misnamed_driver", "generator is never called.*rename it to driver"),
        ("ignored_intensity", "intensity is defined but ignored.*Cox"),
        ("forgotten_jumps", "jump is defined but ignored: pass jumps="),
        ("event_between_dates", r"change between dates .* dates=\[0.24657\d, 0.24931\d\]"),
    ],
)
def test_each_slip_is_named(name, words):
    solution = solve(SLIPS[name][0](), steps=5)
    assert not solution.result["converged"]
    assert re.search(words, warnings_of(solution))


def test_a_helper_is_no_slip():
    class Penalised(fl.Problem):
        def obstacle(self, t, x):
            return (1 - x).relu()

        def sigma(self, t, x):
            return 0.2 * x

        def diffusion(self, t, x, y):
            return self.sigma(t, x)

        def driver(self, t, x, y, z, jump_term):
            return 5 * (self.obstacle(t, x) - y).relu()

        def terminal(self, x):
            return (1 - x).relu()

    assert not fl.Global(Penalised(initial_state=1.0, time_steps=2)).lint_warnings
