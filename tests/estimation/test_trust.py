"""Equations that aim at what the estimate might assume, and a slice of the cross-check on random ones."""

import math
from types import SimpleNamespace

import hard_equations as hard
import numpy as np
import pytest
import torch
from crosscheck.differences import true_value
from crosscheck.disguises import disguised, draw_disguise
from crosscheck.equations import FEATURES, RandomEquation, draw_kinds
from helpers import covers, miss, solve, without
from scipy.integrate import solve_bvp
from scipy.stats import norm, poisson

import fbsde_lightning as fl
from fbsde_lightning.equation.equation import Equation
from fbsde_lightning.noise.tilt import Tilt

PLAIN = dict.fromkeys(FEATURES, "none") | {"drift": "constant", "diffusion": "constant", "driver": "discount"}
QUICK = (hard.ExitRight, hard.RisingVolatility, hard.Crash)


def to_tolerance(problem, tolerance=0.01):
    return fl.solve(problem, tolerance=tolerance, seed=1, enable_progress_bar=False, logger=False)


@pytest.mark.parametrize(
    "cls", [cls if cls in QUICK else pytest.param(cls, marks=pytest.mark.slow) for cls in hard.TRAPS]
)
def test_a_trap_converges_on_its_true_value(cls):
    result = to_tolerance(cls(), hard.TRAPS[cls]).result
    assert result["converged"]
    assert covers(result["estimate"], [cls.truth], within=hard.TRAPS[cls])


@pytest.mark.slow
def test_jumps_in_two_assets_are_hedged_by_the_solver_that_is_chosen():
    estimate = solve(hard.MinPutMerton(), None, 100, tolerance=0.03).result["estimate"]
    assert covers(estimate, [hard.MinPutMerton.truth], within=0.03)
    # A hedge that is linear in the jumps leaves over 3.
    assert estimate["terminal_mismatch"][0] < 2


class TwoCrashes(fl.Problem):
    """A second crash would cost four times as much. It all but never comes, though the sample draws it often."""

    def __init__(self):
        super().__init__(initial_state=0.0, time_steps=8, jumps=fl.CompoundPoisson(1e-4, 1.0))

    def driver(self, t, x, y, z, jump_term):
        return -0.2 * y.abs()

    def terminal(self, x):
        return 1e4 * x.square()


def test_a_second_rare_jump_is_weighed_down_under_a_nonlinear_driver():
    assert miss(solve(TwoCrashes(), "SumMultiStep2", 30), [math.exp(-0.2)]) < 0.02
    assert miss(solve(without(TwoCrashes, "driver")(), "SumMultiStep2", 30), [math.exp(-0.2)]) > 0.1


class SteeredBeforeACrash(fl.Problem):
    """Z is one, so X drifts by a half. The crash adds a hundredth."""

    def __init__(self):
        super().__init__(initial_state=0.0, time_steps=8, jumps=fl.CompoundPoisson(1e-5, -20.0))

    def drift(self, t, x, y, z):
        return z[:, 0] / 2

    def diffusion(self, t, x, y):
        return torch.ones_like(x)

    def terminal(self, x):
        return x + 1e3 * (x < -10)


@pytest.mark.slow
def test_a_rare_jump_is_not_taken_for_an_error_in_the_steering():
    assert covers(solve(SteeredBeforeACrash(), "SumMultiStep2", 60).result["estimate"], [0.51], within=0.015)


class DigitalThatSetsItsVolatility(fl.Problem):
    def __init__(self):
        super().__init__(initial_state=0.0, time_steps=24)

    def diffusion(self, t, x, y):
        return 0.5 + 0.5 * y.clamp(0, 1)

    def terminal(self, x):
        return (x > 0).to(x.dtype)


def test_the_interval_holds_what_is_left_where_the_diffusion_reads_y():
    # u is F(x / √(T - t)), where sigma(F)² F'' = -s F'.
    s = np.linspace(-6, 6, 201)
    profile = solve_bvp(
        lambda s, f: [f[1], -s * f[1] / (0.5 + 0.5 * f[0]) ** 2],
        lambda low, high: [low[0], high[0] - 1],
        s,
        [norm.cdf(s), norm.pdf(s)],
    )
    truth = float(profile.sol(0.0)[0])
    assert profile.success and abs(truth - 0.5) > 0.04
    estimate = solve(DigitalThatSetsItsVolatility(), "SumMultiStep2", 150).result["estimate"]
    assert covers(estimate, [truth], within=0.09)


def test_the_likelihood_ratio_restores_the_true_rate():
    source = Equation(hard.JumpsAtAnotherRate()).sources[0]
    tilt, dt, counts = Tilt(source.law, 4.0, np.array([1.5]), horizon=0.01), 0.1, np.arange(40)
    weights = torch.tensor(counts, dtype=torch.float64)[:, None]
    jumps = SimpleNamespace(expected=0 * weights + 3 * dt, count=weights, weights=weights, marks=0 * weights[..., None])
    drawn = poisson.pmf(counts, 3 * dt * 4.0 * 1.5)
    assert drawn * tilt.log_ratio(jumps, dt).exp()[:, 0].numpy() == pytest.approx(poisson.pmf(counts, 3 * dt))


def test_the_independent_solver_meets_a_formula():
    equation = RandomEquation(0, PLAIN | {"terminal": "call"})
    gain = (equation.level - equation.strike) / equation.volatility
    exact = math.exp(-equation.rate) * (equation.volatility * (gain * norm.cdf(gain) + norm.pdf(gain)) + equation.floor)
    assert true_value(equation, 0.0, 1.0, reach=40.0).value == pytest.approx([exact], rel=3e-4)


class Entropic(RandomEquation):
    def driver(self, t, x, y, z, jump_term):
        return -0.5 * z.square().sum(2)


class ItsExponential(RandomEquation):
    """By the Cole-Hopf transform, exp(-Y) solves a linear equation."""

    def driver(self, t, x, y, z, jump_term):
        return 0 * y

    def terminal(self, x):
        return (-super().terminal(x)).exp()

    def event_value(self, t, x, y):
        return y * (-super().event_value(t, x, 0 * y)).exp()


def test_the_independent_solver_follows_a_square_of_z_across_a_step():
    kinds = PLAIN | {"terminal": "digital", "event": "coupon"}
    linear = ItsExponential(0, kinds).truth().value
    assert Entropic(0, kinds).truth().value == pytest.approx(-np.log(linear), rel=2e-3)


@pytest.mark.slow
def test_an_american_right_needs_several_steps_between_watch_dates():
    # Ten watch dates and three coupons on twelve steps. Extrapolating from those alone is 1.4% low.
    result = solve(disguised(8055), "SumMultiStep2", 150).result
    assert result["time_steps"] == 12 and not result["converged"]
    assert covers(result["estimate"], RandomEquation(8055).truth().value, within=0.04)


@pytest.mark.rough
def test_an_american_right_with_an_event_on_every_date_is_flagged():
    # Four steps and three calls. The value of the rights on those dates alone is 0.9% low.
    warnings = solve(disguised(9095), "SumMultiStep2", 5).result["estimate"]["warnings"]
    assert any("dates between the events" in warning for warning in warnings)


def test_the_generator_draws_every_kind():
    drawn = [draw_kinds(seed) for seed in range(300)]
    assert all({kinds[name] for kinds in drawn} == set(odds) for name, odds in FEATURES.items())


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3, 4))])
def test_a_random_equation_is_right(seed):
    changes = draw_disguise(seed, draw_kinds(seed))
    truth = RandomEquation(seed).truth().value * changes.get("y_unit", 1.0)
    result = to_tolerance(disguised(seed, **changes)).result
    assert result["converged"]
    assert covers(result["estimate"], truth, within=0.01)


def test_units_do_not_matter():
    kinds = PLAIN | {"terminal": "put", "jumps": "normal", "domain": "dated"}
    plain = solve(disguised(3, kinds), None, 30).result["estimate"]
    scaled = solve(disguised(3, kinds, x_unit=2.0**12, y_unit=2.0**-14, maturity=4.0), None, 30).result["estimate"]
    assert np.ravel(scaled["interval"]) * 2.0**14 == pytest.approx(np.ravel(plain["interval"]), rel=2e-3)
    assert scaled["warnings"] == plain["warnings"]


def test_a_subclass_with_its_own_coefficients_loses_the_inherited_reference():
    assert solve(hard.RisingVolatility(), steps=5).result["reference"] is None


class OnItsGrid(fl.Problem):
    def drift(self, t, x, y):
        return x

    def terminal(self, x):
        return x


def test_an_answer_of_the_grid_says_so():
    solution = solve(OnItsGrid(initial_state=1.0, time_steps=4, discrete=True), steps=5)
    assert miss(solution, [1.25**4]) < 1e-5
    assert "on its grid only" in repr(solution)
    assert "grid only" not in repr(solve(OnItsGrid(initial_state=1.0, time_steps=4), steps=5))


class OwnEuler(fl.Problem):
    """Its error has a term in dt², which must not be taken for one in √dt."""

    def drift(self, t, x, y):
        return x

    def diffusion(self, t, x, y):
        return torch.full_like(x, 0.01)

    def step(self, t, x, y, brownian, jumps):
        return x + x * self.dt + 0.01 * brownian

    def terminal(self, x):
        return x


def test_an_order_that_is_not_known_is_in_the_interval():
    assert covers(solve(OwnEuler(initial_state=1.0, time_steps=5), steps=40).result["estimate"], [math.e], within=0.01)


class SteeredStore(fl.Problem):
    """dS = -Y dt with no noise, so that no path shows u's slope in S. Y = (4 S - 1) / (5 - 4 t), with any boundary."""

    def __init__(self, **options):
        super().__init__(initial_state=[0.0, 0.0], brownian_dim=1, time_steps=12, **options)

    def drift(self, t, x, y):
        return torch.cat([0 * y, -y], 1)

    def diffusion(self, t, x, y):
        return x.new_tensor([[1.0], [0.0]]).expand(len(x), 2, 1)

    def terminal(self, x):
        return 4 * x[:, 1:] - 1


class StoppedStore(SteeredStore):
    def domain(self, t, x):
        return 1.5 - x[:, :1]

    def exit_value(self, t, x):
        return self.terminal(x) / (5 - 4 * t)


def test_a_steered_state_without_noise_is_corrected_or_its_doubt_is_shown():
    solution = solve(SteeredStore(), "SumMultiStep2", 15)
    assert miss(solution, [-0.2]) < 1e-3 < abs(solution.y0[0] / -0.2 - 1)
    assert covers(solve(StoppedStore(watch="continuous"), "SumMultiStep2", 30).result["estimate"], [-0.2], within=0.5)
