"""How far the learned stopping rule can be from the best one, by the dual of optimal stopping.

For any martingale M, E max over dates of (payoff - M) is an upper bound (Rogers, 2002; Haugh and Kogan, 2004). Here
each increment of M is the learned value after the step, less its mean over fresh inner draws of that one step. Their
noise has mean zero, so it can only loosen the bound.
"""

import numpy as np
import torch
from torch import Tensor

from ..equation.equation import Equation
from ..equation.stepping import TimedJumps, timed
from ..noise.jumps import map_jumps
from ..noise.source import derive_seed
from ..simulation.batches import BOUNDS, StepNoise, draw_noise
from ..simulation.rollout import Control, advance, cox_streams, with_counts
from ..simulation.stopping import Stops, exercises, face_variance, on_dates, stays_inside
from ..solvers.base import Solver
from ..solvers.trajectory import Trajectory
from .adjoint import linearise
from .sampling import Sampler
from .tally import Tally

_FEWEST_DRAWS, _MOST_DRAWS = 64, 4096
# The inner means' noise along a whole path is kept under this share of the value, as far as those limits allow.
_INNER_NOISE = 1e-3
_POINTS_IN_A_BATCH, _NUMBERS_AT_ONCE = 2**19, 2**19


def duality_gaps(solver: Solver, sampler: Sampler, seed: int, relative_mismatch: float) -> Tally:
    """Its quantity is the dual's value less the stopping rule's, on the same path. That is never negative."""
    equation = sampler.equation
    wanted = np.clip(np.nan_to_num(relative_mismatch / _INNER_NOISE), _FEWEST_DRAWS**0.5, _MOST_DRAWS**0.5)
    draws = 2 ** round(2 * float(np.log2(wanted)))
    paths = max(8, _POINTS_IN_A_BATCH // (draws * equation.steps))

    def draw(number: int) -> tuple[Tensor, float]:
        path = solver.tracer(equation, draw_noise(equation, paths, seed, 0, number, BOUNDS, fixed_start=True))
        inner = draw_noise(equation, draws, seed, 1, number, BOUNDS, stratified=False).by_date()
        means = [
            _inner_mean(solver, path, date, *step)
            for date, step in enumerate(zip(equation.by_step(), inner, strict=True))
        ]
        discount = linearise(solver, path, sampler.critic).discount[..., 0]
        return _gap(path, torch.stack(means), discount)[:, None], paths * draws * equation.steps

    return Tally(draw, 1)


def _gap(path: Trajectory, inner_means: Tensor, discount: Tensor) -> Tensor:
    stops = path.stops
    assert stops is not None
    residuals = inner_means - path.following() + path.driver - path.y
    lower = upper = path.terminal
    for date in reversed(range(len(residuals))):
        end = Stops(*(field[date] for field in stops))
        with_foresight = end._replace(exercised=end.obstacle > upper)
        lower = path.y[date] + discount[date] * (end.settle(lower) + residuals[date])
        upper = path.y[date] + discount[date] * (with_foresight.settle(upper) + residuals[date])
    return upper - lower


def _inner_mean(solver: Solver, path: Trajectory, date: int, view: Equation, noise: StepNoise) -> Tensor:
    """(paths, 1): the mean learned value after the step from each path's state, with dM as a control variate."""
    draws, martingale, means = len(noise.brownian), solver.martingale, []
    given = [path.t[date], path.x[date], path.y[date], path.z[date]]
    given.append(torch.zeros_like(path.noise.brownian[date]) if path.shift is None else path.shift[date])
    if martingale is not None and martingale.centred:
        given.append(martingale.weights(view, given[0], given[1], solver.inputs(view, given[0], given[1])))
    chunk = max(1, _NUMBERS_AT_ONCE // (draws * max(view.dim, 8)))
    for index, fields in enumerate(zip(*(field.split(chunk) for field in given), strict=True)):
        t, x, y, z, shift, *weights = (field.repeat_interleave(draws, 0) for field in fields)
        step = _tiled(noise, len(fields[0]))
        step = with_counts(view, t, x, step, cox_streams(view, derive_seed(noise.seed, index)))
        landed = advance(view, t, x, Control(y, z, None if path.shift is None else shift), step)
        value = _settled(solver, path.equation, date + 1, view, (t, x, y, z), landed)
        if martingale is not None and weights:
            value = value - martingale(view, t, x, y, weights[0], step).martingale
        means.append(value.view(-1, draws, 1).mean(1))
    return torch.cat(means)


def _tiled(noise: StepNoise, times: int) -> StepNoise:
    def tile(field: Tensor) -> Tensor:
        return field.expand(times, *field.shape).flatten(0, 1)

    jumps = [
        timed(map_jumps(tile, step), tile(step.arrivals)) if isinstance(step, TimedJumps) else map_jumps(tile, step)
        for step in noise.jumps
    ]
    return StepNoise(tile(noise.brownian), tuple(jumps), noise.seed)


def _settled(
    solver: Solver, equation: Equation, date: int, view: Equation, start: tuple[Tensor, ...], landed: Tensor
) -> Tensor:
    """Y on a date, after the domain and the stopping rule have had their say."""
    problem, t = equation.problem, equation.times[date].expand(len(landed), 1)
    value = _continuation(solver, equation, date, landed)
    inside, exit_value, obstacle = torch.ones_like(value), torch.zeros_like(value), torch.full_like(value, -torch.inf)
    if equation.watch is not None:
        faces, exit_value = problem.domain(t, landed), problem.exit_value(t, landed)
        if equation.watch.continuous:
            inside = stays_inside(problem.domain(*start[:2]), faces, face_variance(view, *start))
        elif on_dates(equation, equation.watch)[date]:
            inside = (faces > 0).all(1, keepdim=True).to(value.dtype)
    if on_dates(equation, equation.exercise)[date]:
        obstacle = problem.obstacle(t, landed)
    return Stops(inside, exit_value, obstacle, exercises(obstacle, value, solver.tracer.floor)).settle(value)


def _continuation(solver: Solver, equation: Equation, date: int, x: Tensor) -> Tensor:
    if date == equation.steps:
        return equation.terminal(x)
    inputs = solver.inputs(equation, equation.times[date].expand(len(x), 1), x)
    return solver.value(inputs, solver.value.baseline(equation)[date])
