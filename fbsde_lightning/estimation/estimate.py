"""What a trained solver says beyond Y0, and how far it can be trusted."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import torch
from scipy import special
from torch import Tensor

from ..core.derivatives import differentiate
from ..equation.problem import Problem, z_from_gradient
from ..simulation.data import ESTIMATE, draw_noise
from ..solvers.base import Solver, Trajectory

_REPLICATES, _PATHS = 16, 1024
# A run has converged if, beyond their noise, fresh paths move Y0 by less than this share of it,
_Y0_TOLERANCE = 0.005
# and what is left to learn along them is less than this share of Y's spread.
_PATH_TOLERANCE = 0.03


def step_discount(problem: Problem, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor) -> Tensor:
    """1 / (1 - dt ∂f/∂y), (n, k): what an error in Y at the end of a step is worth at its start."""
    with torch.inference_mode(False):
        t, x, z, jump_term = (tensor.clone() for tensor in (t, x, z, jump_term))
    _, jacobian = differentiate(lambda value: problem.driver(t, x, value, z, jump_term), y)
    return torch.ones_like(y) if jacobian is None else 1 / (1 - problem.dt * jacobian.diagonal(dim1=1, dim2=2))


def learned_slopes(solver: Solver, t: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor | None, Tensor | None]:
    """The gradient (n, k, d) and Z (n, k, m) that the martingale network holds. Either may be None."""
    problem, martingale = solver._equation, solver.martingale
    if martingale is None or not problem.brownian_dim:
        return None, None
    weights = martingale.weights(problem, t, x, solver.inputs(problem, t, x))
    z, gradient = martingale.z(weights, problem.diffusion(t, x, y)), martingale.gradient(weights)
    # The network hedges Y at the end of the step, and the slopes are wanted at its start.
    discount = step_discount(problem, t, x, y, z, torch.zeros_like(y)).unsqueeze(2)
    return gradient * discount if gradient is not None and solver._gradient_known else None, z * discount


def exact_problem(solver: Solver) -> Problem:
    """The problem as its reference is computed: in float64, on the CPU."""
    return solver._problem_in(torch.device("cpu"), torch.float64)


class PathSample(NamedTuple):
    """Learned and exact values on the points of some paths: rows of float64 on the CPU, date after date."""

    t: Tensor
    x: Tensor
    y: Tensor
    gradient: Tensor | None
    z: Tensor | None
    exact_y: Tensor | None
    exact_gradient: Tensor | None
    exact_z: Tensor | None


@torch.no_grad()
def sample_paths(solver: Solver, trajectory: Trajectory) -> PathSample:
    rows = [field.flatten(0, 1) for field in (trajectory.t[:-1], trajectory.x[:-1], trajectory.y)]
    gradient, z = (slope if slope is None else slope.cpu().double() for slope in learned_slopes(solver, *rows))
    problem = exact_problem(solver)
    with torch.inference_mode(False):
        t, x, y = (field.cpu().double().clone() for field in rows)
    exact_y, exact_gradient = differentiate(lambda state: problem.exact_value(t, state), x)
    exact_z = None
    if exact_gradient is not None and problem.brownian_dim:
        diffusion = solver._equation.diffusion(rows[0], rows[1], exact_y.to(rows[2]))
        exact_z = z_from_gradient(diffusion, exact_gradient.to(diffusion)).cpu().double()
    return PathSample(t, x, y, gradient, z, exact_y, exact_gradient, exact_z)


@dataclass
class Estimate:
    """What fresh paths say about a solver. It uses no reference."""

    corrected_y0: list[float]
    interval: list[list[float]]
    """For each component, the 95% interval [low, high] of the Monte Carlo error in `corrected_y0`."""
    terminal_mismatch: list[float]
    """The root mean square of Y0 - Σ f dt + Σ martingale - g(X(T))."""
    paths: int
    warnings: list[str]
    """Why the run has not converged. Empty if it has."""

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


@torch.no_grad()
def estimate(solver: Solver, seed: int) -> Estimate:
    """Correct Y0 by the mean of the scheme's residuals on fresh paths, with the martingale as a control variate.

    Each residual is discounted by ∂f/∂y, so that for a driver that is linear in Y the learned values drop out of
    the mean. The interval is Student's, over independent batches.
    """
    problem, batch = solver._equation, solver._evaluation_batch_size(_PATHS)
    measured = [
        _measure(solver, solver._trajectory(draw_noise(problem, batch, seed, 0, index, ESTIMATE, fixed_start=True)))
        for index in range(_REPLICATES)
    ]
    corrections, squares, leftovers = (torch.stack(field).cpu().double() for field in zip(*measured, strict=True))
    y0, scale = torch.tensor(solver.y0, dtype=torch.float64), solver.value.spread.cpu().double()
    student = special.stdtrit(_REPLICATES - 1, 0.975) / _REPLICATES**0.5
    correction, margin = corrections.mean(0), student * corrections.std(0)

    warnings = []
    size = torch.maximum(y0.abs(), scale / 10)
    # Half as wide again as the interval, so that noise alone seldom raises a warning.
    if not (correction.abs() - 1.5 * margin <= _Y0_TOLERANCE * size).all():
        warnings.append(f"fresh paths move Y0 by {(correction.abs() / size).max():.1%}")
    leftover = (leftovers.mean(0).abs() - 1.5 * student * leftovers.std(0)) / scale
    if not (leftover <= _PATH_TOLERANCE).all():
        warnings.append(f"the errors along paths can still be predicted, to {leftover.max():.0%} of Y's spread")
    corrected = y0 + correction
    interval = torch.stack([corrected - margin, corrected + margin], 1)
    return Estimate(
        corrected.tolist(), interval.tolist(), squares.mean(0).sqrt().tolist(), _REPLICATES * batch, warnings
    )


def _measure(solver: Solver, path: Trajectory) -> tuple[Tensor, Tensor, Tensor]:
    """One batch's correction to Y0, its mean squared mismatch, and its errors' parts along a few directions."""
    problem, increment = solver._equation, path.increment
    fields = (path.t[:-1], path.x[:-1], path.y, increment.z, increment.jump_term)
    discount = step_discount(problem, *(field.flatten(0, 1) for field in fields)).view_as(path.y).cumprod(0)
    # A learned compensator leaves the martingale with a mean, so it cannot serve as a control variate.
    control = 0 if solver._learns_compensator else increment.martingale
    residuals = torch.cat([path.y[1:], path.terminal[None]]) - path.y + path.driver - control

    # Once training has converged, the errors are orthogonal to the value, to g and to the martingale to come.
    errors = path.realised() - path.y
    predictors = [path.y, _payoff_so_far(solver, path)]
    # In variant 1 the jump term is not fitted, and the noise of its compensator is in the errors too.
    if problem.jumps is None or solver._treatment != "difference":
        predictors.append(increment.martingale.flip(0).cumsum(0).flip(0))
    directions = torch.stack(predictors)
    directions = directions - directions.mean(2, keepdim=True)
    norms = directions.square().mean((1, 2)).sqrt().clamp(min=1e-5 * solver.value.spread)
    parts = (directions * errors).mean((1, 2)) / norms
    return (discount * residuals).double().sum(0).mean(0), errors[0].square().mean(0), parts


def _payoff_so_far(solver: Solver, path: Trajectory) -> Tensor:
    """g(X(t)) on each date but the last, (steps, batch, k), or its hedgeable part Σ ∇g (dX - b dt).

    Global's Y carries what earlier dates could not hedge, and g reveals that however long it trains. So Global is
    held to the whole of g only where those errors steer X.
    """
    problem = solver._equation
    t, x, y = (field.flatten(0, 1) for field in (path.t[:-1], path.x[:-1], path.y))
    if not solver._has_value_network and not solver._dependence.coupled:
        _, gradient = differentiate(problem.terminal, x)
        if gradient is not None:
            move = path.x[1:].flatten(0, 1) - x - problem.drift(t, x, y) * problem.dt
            gains = (gradient.nan_to_num(0.0, 0.0, 0.0) * move.unsqueeze(1)).sum(2).view_as(path.y)
            return gains.cumsum(0) - gains
    return problem.terminal(x).view_as(path.y)
