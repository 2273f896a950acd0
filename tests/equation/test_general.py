"""Z in the forward equation, drivers in U, several jump sources and named dates.

Each accuracy test has a twin with its new term switched off, which must miss by far more than the tolerance.
"""

import math

import pytest
import torch
from helpers import LAST, SignalAt, covers, miss, noise_of, same_weights, shaken, solve, warnings_of, without
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Normal
from wider_equations import DatedEarnings, MertonWithDefault

import fbsde_lightning as fl
from fbsde_lightning.equation.grid import Grid


class Uncontrolled(fl.LinearQuadraticControl):
    def drift(self, t, x, y):
        return self.reversion * (self.level - x)


class SteeredNoise(fl.Problem):
    """sigma = 0.3 + gain z, and u = x + const, so that Z = sigma = 0.3 / (1 - gain). Then Y0 = 1 + Z²."""

    def __init__(self, gain=0.5):
        super().__init__(initial_state=1.0, time_steps=5)
        self.gain = gain

    def diffusion(self, t, x, y, z):
        return 0.3 + self.gain * z[:, 0]

    def driver(self, t, x, y, z, jump_term):
        return z[:, 0] ** 2

    def terminal(self, x):
        return x


class TwoClocks(fl.Problem):
    """A Poisson source moves the first state by normal marks, and a Cox source counts at the rate 3 t."""

    def __init__(self, **options):
        sources = [fl.CompoundPoisson(2.0, Normal(0.0, 0.5)), fl.Cox()]
        super().__init__(initial_state=[0.0, 0.0], time_steps=10, jumps=sources, **options)

    def intensity(self, t, x):
        return 3 * t

    def jump(self, t, x, mark, source):
        return torch.cat([mark * (source == 0), mark * (source == 1)], 1)

    def terminal(self, x):
        return x.square().sum(1, keepdim=True).expand(-1, self.value_dim)


class NoEarnings(DatedEarnings):
    def diffusion(self, t, x, y):
        return 0.2 * x


CONTROL = fl.LinearQuadraticControl().reference()
CASES = {
    "control": (lambda: fl.LinearQuadraticControl(time_steps=12), lambda: Uncontrolled(time_steps=12), CONTROL, 0.02),
    "diffusion": (SteeredNoise, lambda: SteeredNoise(0.0), [1.36], 0.003),
    "integrand": (
        lambda: fl.EntropicRisk(time_steps=12),
        lambda: without(fl.EntropicRisk, "jump_integrand")(time_steps=12),
        [0.216986],
        0.02,
    ),
    "default": (lambda: MertonWithDefault(steps=10), lambda: MertonWithDefault(0.0, 10), [0.295742], 0.008),
    "cox": (TwoClocks, lambda: type("Still", (TwoClocks,), {"intensity": lambda s, t, x: 0 * t})(), [2.0], 0.02),
    "dates": (lambda: DatedEarnings(steps=8), lambda: NoEarnings(steps=8), [8.545053], 0.01),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_each_new_term_is_followed(name):
    make, switched_off, truth, tolerance = CASES[name]
    assert miss(solve(make(), "SumMultiStep2", 200), truth) < tolerance
    assert miss(solve(switched_off(), "SumMultiStep2", 40), truth) > 3 * tolerance


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["Global", "SumLocal1"])
@pytest.mark.parametrize("name", ["diffusion", "integrand", "cox", "dates"])
def test_the_other_solvers_follow_them_too(name, solver):
    make, _, truth, tolerance = CASES[name]
    if (name, solver) == ("diffusion", "Global"):
        # At a gain of 0.5 its first steps can overshoot to where Z has no fixed point.
        make, truth = lambda: SteeredNoise(0.3), [1 + (0.3 / 0.7) ** 2]
    assert miss(solve(make(), solver, 120), truth) < 2 * tolerance


@pytest.mark.slow
def test_the_interval_allows_for_a_diffusion_that_multiplies_the_error_in_z():
    assert covers(solve(SteeredNoise(), "SumLocal1", 120, batch_size=128).result["estimate"], [1.36], within=0.1)


@pytest.mark.slow
@pytest.mark.rough
@pytest.mark.parametrize("name", CASES)
def test_each_resumes_to_the_bit_and_predicts(name):
    problem = CASES[name][0]()
    whole = solve(problem, "SumLocal2", 7, default_root_dir="whole", batch_size=16)
    with pytest.raises(KeyboardInterrupt):
        solve(problem, "SumLocal2", 7, callbacks=[SignalAt(3)], batch_size=16)
    found = fl.solve(problem, ckpt_path="last").predict([0, 0.248], problem.initial_state)
    assert same_weights(LAST, "whole" / LAST)
    assert found.y[0].tolist() == pytest.approx(whole.y0)
    assert found.gradient.isfinite().all()


def test_regression_refuses_z_in_the_forward_equation():
    with pytest.raises(fl.InputError, match=r"forward equation .* depends on Z; use Collocation, Global, SumLocal1"):
        fl.SumLocalReg(SteeredNoise())


@pytest.mark.slow
def test_a_crowd_of_jumps_in_a_step_is_named():
    solution = solve(fl.EntropicRisk(jump_intensity=12, jump_std=0.1, time_steps=3), steps=5)
    assert "several jumps fall in one step" in warnings_of(solution)


def test_a_source_that_is_not_common_does_not_reach_the_common_values():
    solver = shaken(fl.Global(TwoClocks(value_dim=2, common_noise=fl.CommonNoise([1], [1], [], jumps=[1]))))
    noise, other = noise_of(solver, 64), noise_of(solver, 64, key=1)
    first = solver.trajectory(noise)
    noise.jumps = (other.jumps[0], noise.jumps[1])
    second = solver.trajectory(noise)
    assert torch.equal(first.y[..., 1], second.y[..., 1])
    assert not torch.equal(first.y[..., 0], second.y[..., 0])


@pytest.mark.parametrize(
    "law", [fl.VarianceGammaJumps(0.3, 0.0, 0.2), fl.TruncatedLevy(lambda e: 2.88 * (-4 * e.abs()).exp(), 0.1)]
)
def test_any_kinds_of_source_mix_on_an_uneven_grid(law):
    class Sum(fl.Problem):
        def terminal(self, x):
            return x**2

    variance = 0.09 if isinstance(law, fl.VarianceGammaJumps) else 0.18
    problem = Sum(initial_state=1.0, time_steps=3, dates=[0.05], jumps=[law, fl.CompoundPoisson(1.0, 0.5)])
    # Without the first source it is at least 6% lower.
    assert miss(solve(problem, steps=30), [1.25 + variance]) < 0.008


def test_a_step_of_the_users_own_sees_each_steps_length():
    class Exact(fl.Problem):
        def step(self, t, x, y, brownian, jumps):
            return x * math.exp(self.dt)

        def terminal(self, x):
            return x

    solution = solve(Exact(initial_state=1.0, time_steps=2, dates=[0.1, 0.1 + 1e-4]), steps=5)
    assert solution.result["estimate"]["corrected_y0"] == pytest.approx([math.e], rel=1e-5)


@given(st.lists(st.floats(0, 2), max_size=6), st.integers(1, 40))
def test_a_grid_and_its_refinements_hold_the_dates(dates, steps):
    coarse = Grid.through(2.0, steps, dates)
    for grid in (coarse, coarse.refined(4), coarse.refined_on(slice(0, 1), 4), coarse.including([0.7])):
        times = grid.tensor(torch.device("cpu"), torch.float32)
        assert (times.diff() >= 0).all()
        assert grid.longest <= 2 / steps * (1 + 1e-5)
        assert all(abs(grid.times[grid.index(date)] - date) < 1e-5 for date in dates)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"dates": [1.5]}, "outside the horizon"), ({"dates": 0.5}, "list of numbers"), ({"jumps": [1.0]}, "Poisson")],
)
def test_a_bad_declaration_is_named(options, message):
    with pytest.raises(fl.InputError, match=message):
        fl.Problem(initial_state=0.0, **options)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"drift": lambda self, t, x: x}, r"takes \(t, x\), but must be drift\(self, t, x, y\), and may end in z"),
        ({"driver": lambda self, t, x, y, z: y}, r"must be driver\(self, t, x, y, z, jump_term\)"),
        ({"jump_integrand": lambda self, u: u}, r"must be jump_integrand\(self, t, x, mark, u\)"),
        ({"drift": lambda self, t, x, y, mean: x}, r"with mean_field=MeanField"),
        ({"drift": 0.05}, "must be a method"),
    ],
)
def test_a_wrong_signature_is_shown_the_right_one(methods, message):
    with pytest.raises(fl.InputError, match=message):
        fl.Global(type("Mine", (TwoClocks,), methods)())
