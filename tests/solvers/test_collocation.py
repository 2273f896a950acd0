"""The solver without a grid. Its residual must vanish at a true solution, whatever terms the equation has."""

import math
from dataclasses import replace

import pytest
import torch
from helpers import LAST, SignalAt, covers, miss, same_weights, solve, without
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Normal
from user_equations import LQ, Bergman, Quadratic
from wider_equations import Andersson, DatedEarnings, ZInDiffusion, ZInDrift

import fbsde_lightning as fl
from fbsde_lightning.equation.coefficients import Point
from fbsde_lightning.estimation.sampling.sampler import Sampler
from fbsde_lightning.model import pde_residual
from fbsde_lightning.noise.source import Source
from fbsde_lightning.runs.choice import choose_solver


class Known(torch.nn.Module):
    """Stands in for the networks and their inputs."""

    scale = torch.ones(1)

    def __init__(self, value):
        super().__init__()
        self.value = value

    def forward(self, inputs, baseline):
        return self.value(inputs[:, :1], inputs[:, 1:])


def residuals(problem, value, unbiased=False):
    solver = fl.Collocation(problem, optimizer="soap").double()
    scheme, equation = solver.backward_scheme, solver.equation
    scheme.inputs, scheme.value = lambda view, t, x: torch.cat([t, x], 1), Known(value)
    x = equation.start + 0.1 * torch.randn(512, equation.dim, dtype=torch.float64)
    t, source = torch.full_like(x[:, :1], 0.2), Source(0, x.device, x.dtype)
    with torch.no_grad():
        return scheme.residual(equation, Point(t, x), equation.dt, source, unbiased)


def sine(t, x):
    return (t + x.sum(1, keepdim=True)).sin()


@pytest.mark.parametrize("make", [ZInDrift, ZInDiffusion])
def test_the_residual_vanishes_at_the_solution_and_not_beside_it(make):
    assert residuals(make(), sine).abs().max() < 3e-3
    assert residuals(make(), lambda t, x: 1.05 * sine(t, x)).abs().mean() > 0.02


@pytest.mark.parametrize("unbiased", [False, True])
def test_the_residual_holds_the_jumps(unbiased):
    problem, calm = fl.LinearQuadraticControl(3), fl.LinearQuadraticControl(3, jump_intensity=0)
    assert residuals(problem, problem.exact_value, unbiased).mean().abs() < 5e-3
    assert residuals(calm, problem.exact_value, unbiased).mean().abs() > 0.1


class Product(fl.Problem):
    """The driver gives the first component a drift of one."""

    def diffusion(self, t, x, y):
        return torch.ones_like(x)

    def driver(self, t, x, y, z, jump_term):
        return z[:, :, 0]

    def terminal(self, x):
        return x.prod(1, keepdim=True)


@settings(max_examples=5)
@given(st.floats(-0.9, 0.9))
def test_correlated_noise_reaches_the_generator_and_z(correlation):
    problem = Product(initial_state=[1.0, 2.0], correlation=[[1, correlation], [correlation, 1]], time_steps=10)

    def value(t, x):
        return (x[:, :1] + 1 - t) * x[:, 1:] + correlation * (1 - t)

    assert residuals(problem, value).abs().max() < 1e-5


class Drifting(ZInDrift):
    def drift(self, t, x, y, z):
        return super().drift(t, x, y, 0 * z)


CASES = {
    "z_in_drift": (lambda: ZInDrift(2, 0.4, 10), lambda: Drifting(2, 0.4, 10), [math.sin(0.8)]),
    "integrand": (
        lambda: fl.EntropicRisk(time_steps=8),
        lambda: without(fl.EntropicRisk, "jump_integrand")(time_steps=8),
        [0.216986],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_it_has_no_error_from_a_coarse_grid(name):
    make, switched_off, truth = CASES[name]
    solution = solve(make(), "Collocation", 200, batch_size=16)
    assert miss(solution, truth) < 4e-3
    assert covers(solution.result["estimate"], truth, within=0.01)
    assert solution.y0 == pytest.approx(truth, rel=0.015)
    assert miss(solve(switched_off(), "Collocation", 100, batch_size=16), truth) > 0.02


@pytest.mark.slow
@pytest.mark.parametrize(("payoff", "truth"), [(torch.relu, 0.398942), (lambda x: (x > 0.3).float(), 0.382089)])
def test_a_kink_or_a_step_in_g_widens_the_interval_and_is_not_missed(payoff, truth):
    methods = {"diffusion": Product.diffusion, "terminal": lambda self, x: payoff(x)}
    solution = solve(type("Rough", (fl.Problem,), methods)(initial_state=0.0, time_steps=10), "Collocation", 40)
    assert covers(solution.result["estimate"], [truth], within=0.02 if truth > 0.39 else 0.5)


@pytest.mark.rough
def test_it_resumes_to_the_bit_and_predicts():
    problem = fl.LinearQuadraticControl(time_steps=4)
    solve(problem, "Collocation", 6, default_root_dir="whole")
    with pytest.raises(KeyboardInterrupt):
        solve(problem, "Collocation", 6, callbacks=[SignalAt(3)])
    fl.solve(problem, ckpt_path="last")
    assert same_weights(LAST, "whole" / LAST)
    solution, x = fl.load(LAST), problem.initial_state.float()
    found, moved = solution.predict(0.25, x), solution.predict(0.25, x + 0.01)
    assert (moved.y - found.y).item() == pytest.approx(0.005 * (found.gradient + moved.gradient).sum().item(), rel=0.01)
    point = torch.full((2, 1), 0.25), x.repeat(2, 1)
    assert torch.allclose(torch.export.export(solution.solver, point).module()(*point), found.y)
    assert solution.predict(0.5, x).y.item() == pytest.approx(problem.terminal(x[None]).item())


class Dividend(Product):
    def drift(self, t, x, y):
        return -0.1 / self.dt * torch.isclose(t, t.new_tensor(0.5)).expand_as(x)


class SmallDividend(Dividend):
    def drift(self, t, x, y):
        return 1 + 1e-3 * super().drift(t, x, y)


class ThroughNumpy(Product):
    def driver(self, t, x, y, z, jump_term):
        return torch.from_numpy(y.numpy() ** 2) / -10


class Stepping(Product):
    def step(self, t, x, y, brownian, jumps):
        return x + 2 * brownian


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: Dividend(initial_state=0.0, time_steps=4, dates=[0.5]), "terms that are tied to its dates"),
        (lambda: SmallDividend(initial_state=0.0, time_steps=4, dates=[0.5]), "terms that are tied to its dates"),
        (lambda: Product(initial_state=0.0, time_steps=4, discrete=True), "terms that are tied to its dates"),
        (lambda: ThroughNumpy(initial_state=0.0, time_steps=4), "terms that autograd cannot follow"),
        (lambda: Stepping(initial_state=0.0, time_steps=4), "a step of its own"),
        (lambda: Product(initial_state=0.0, jumps=fl.VarianceGammaJumps(0.3, 0.0, 0.2)), "infinitely many jumps"),
        (lambda: fl.PriceImpact(dim=1, time_steps=4), "a mean field"),
    ],
)
def test_what_the_generator_would_miss_is_refused(make, reason):
    with pytest.raises(fl.InputError, match=f"which has {reason}; use Global"):
        fl.Collocation(make())


@pytest.mark.slow
def test_named_dates_and_cox_jumps_are_taken():
    class Counting(Product):
        def intensity(self, t, x):
            return 4.0 * (t >= 0.3)

        def driver(self, t, x, y, z, jump_term):
            return 0 * y

        def terminal(self, x):
            return x**2

    fl.Collocation(DatedEarnings(steps=4))
    problem = Counting(initial_state=0.0, time_steps=4, dates=[0.3], jumps=fl.Cox(Normal(0.0, 0.5)))
    assert miss(solve(problem, "Collocation", 60), [1 + 4 * 0.7 * 0.25]) < 5e-3


def test_a_tolerance_takes_it_only_where_a_trial_does_well():
    assert choose_solver(Quadratic(3.0, 10), 1e-3) is fl.Collocation
    assert choose_solver(Quadratic(3.0, 10), 1e-3, ["compensator"]) is fl.SumMultiStep2
    for make in (Bergman, Andersson, lambda: ThroughNumpy(initial_state=0.0)):
        assert choose_solver(make(), 1e-3) is fl.SumMultiStep2


@pytest.mark.parametrize("make", [lambda: Quadratic(20.0), lambda: LQ(5, 5.0)])
def test_the_trial_follows_paths_that_its_own_steps_move_far(make):
    assert choose_solver(make(), 1e-3) is fl.Collocation


def estimated(solver, batches=4):
    """The corrected values of some paths, and the model that drew them."""
    model = solver.fitted()
    with model.evaluating():
        sampler = Sampler(model, 0)
        return torch.cat([sampler.on_trained_grid(number)[0][:, 0, 0] for number in range(batches)]), sampler.model


def test_some_dates_of_each_path_give_the_mean_of_all_even_on_an_uneven_grid(monkeypatch):
    solver = solve(Quadratic(0.5, 20), "Collocation", 1).solver
    solver.stage = replace(solver.stage, grid=solver.stage.grid.refined_on(slice(15, 20), 4))
    thinned, model = estimated(solver)
    monkeypatch.setattr(pde_residual, "_DATES_OF_A_PATH", 1000)
    whole, _ = estimated(solver)
    margin = 4 * (thinned - whole).std() / len(whole) ** 0.5
    assert 0 < margin < abs(whole.mean() - model.y0.item()) / 10 and abs((thinned - whole).mean()) < margin


class Rippled(Quadratic):
    """The shift is large, and turns round within a few steps."""

    def driver(self, t, x, y, z, jump_term):
        return 4 * (20 * t).cos() * z[..., 0]


def test_shifts_are_held_only_where_they_change_slowly(monkeypatch):
    solver = solve(Quadratic(3.0), "Collocation", 12).solver
    held, model = estimated(solver)
    assert model._scheme.holds_shifts and not solver.backward_scheme.holds_shifts
    assert not estimated(solve(Rippled(), "Collocation", 1).solver, 1)[1]._scheme.holds_shifts
    monkeypatch.setattr(pde_residual, "_MOST_MEAN_SQUARE", 0)
    change = held - estimated(solver)[0]
    assert 0 < abs(change.mean()) < 4 * change.std() / len(change) ** 0.5
