"""How far the learned decisions can be from the best ones, by a primal-dual method (Bender, Schweizer and Zhuo, 2017).

Write h for what a date does to Y, and M for any martingale. Along each path, the recursion θ = h(θ' - dM) decides
with foresight, and pays for that through M. If h is convex and increasing, the mean of θ is an upper bound, and the
value of the learned decisions is a lower one. If h is concave, the two change places. For early exercise this is the
dual of Rogers (2002) and of Haugh and Kogan (2004).

Each increment of M is the learned value after the step, less its mean over fresh inner draws of that one step. Their
noise has mean zero, so it can only loosen the bound.
"""

import numpy as np
import torch
from torch import Tensor

from ...equation.coefficients import Point
from ...equation.dates.brownian_bridge import Passage
from ...equation.dates.operator import times_vector
from ...equation.equation import Equation
from ...model.fitted import FittedModel
from ...model.gradient import Gradient
from ...model.trajectory import Trajectory
from ...noise.source import derive_seed
from ...simulation.noise_batch import BOUNDS, StepNoise, draw_noise
from ...simulation.rollout import advance, cox_streams, with_counts
from ..sampling.running_mean import RunningMean
from .adjoint import linearise

# Their noise only loosens the bound, so the limits trade its width against time.
FEWEST_DRAWS, MOST_DRAWS = 32, 4096
_POINTS_IN_A_BATCH, _NUMBERS_AT_ONCE = 2**19, 2**19


def duality_gaps(
    model: FittedModel, equation: Equation, gradient_of_u: Gradient | None, seed: int, wanted_draws: float
) -> RunningMean:
    """Its quantities are how far θ lies above the value of the learned decisions on the same path, and below it."""
    draws = 2 ** round(float(np.log2(np.clip(np.nan_to_num(wanted_draws), FEWEST_DRAWS, MOST_DRAWS))))
    paths = max(8, _POINTS_IN_A_BATCH // (draws * equation.steps))

    def draw(number: int) -> tuple[Tensor, float]:
        path = model.paths(equation, draw_noise(equation, paths, seed, 0, number, BOUNDS, fixed_start=True))
        inner = draw_noise(equation, draws, seed, 1, number, BOUNDS, stratified=False).by_date()
        means = [
            _inner_mean(model, path, date, *step)
            for date, step in enumerate(zip(equation.by_step(), inner, strict=True))
        ]
        discount = linearise(model, path, gradient_of_u).discount
        return by_sign(_gap(path, torch.stack(means), discount)), paths * draws * equation.steps

    return RunningMean(draw, 2)


def by_sign(gap: Tensor) -> Tensor:
    return torch.stack([gap.relu(), (-gap).relu()], 1)


def gap_under_the_hedge(path: Trajectory, factor: Tensor, deciding: Tensor | None = None) -> Tensor:
    """(paths, k): the gap if M is the learned martingale. That is looser, but costs no inner draws.

    `factor` discounts each step and undoes any tilt. Only the points `deciding`, (steps + 1, paths, 1), get foresight.
    """
    return _gap(path, path.following() - path.martingale, factor, deciding)


def _gap(path: Trajectory, inner_means: Tensor, discount: Tensor, deciding: Tensor | None = None) -> Tensor:
    assert path.operator is not None and path.settlement is not None
    residuals = inner_means - path.following() + path.driver - path.y
    learned = foresight = path.terminal
    for date in reversed(range(len(residuals))):
        settlement, best = path.settlement.on_date(date), path.operator.on_date(date).value(foresight[None])[0]
        best = best if deciding is None else torch.where(deciding[date + 1], best, settlement.settle(foresight))
        ends = settlement.settle(learned), best
        learned, foresight = (path.y[date] + times_vector(discount[date], end + residuals[date]) for end in ends)
    return foresight - learned


def _inner_mean(model: FittedModel, path: Trajectory, date: int, segment: Equation, noise: StepNoise) -> Tensor:
    """(paths, k): the mean learned value after the step from each path's state, with dM as a control variate."""
    draws, hedge, means = len(noise.brownian), model.hedge, []
    given = [path.t[date], path.x[date], path.y[date], path.z[date]]
    given.append(torch.zeros_like(path.noise.brownian[date]) if path.shift is None else path.shift[date])
    if hedge is not None and hedge.martingale.centred:
        given.append(hedge.weights(segment, given[0], given[1]))
    chunk = max(1, _NUMBERS_AT_ONCE // (draws * max(segment.dim, 8)))
    for index, fields in enumerate(zip(*(field.split(chunk) for field in given), strict=True)):
        t, x, y, z, shift, *weights = (field.repeat_interleave(draws, 0) for field in fields)
        step = noise.rows(torch.arange(draws, device=x.device).repeat(len(fields[0])))
        point = Point(t, x, y, z)
        step = with_counts(segment, point, step, cox_streams(segment, derive_seed(noise.seed, index)))
        landed = advance(segment, point, None if path.shift is None else shift, step)
        end_time = path.t[date + 1, :1].expand_as(t)
        value = model.value.on_arrival(path.equation, date + 1, Passage(segment, point, step.jumps, end_time, landed))
        if hedge is not None and weights:
            value = value - hedge.martingale(segment, point, weights[0], step).martingale
        means.append(value.unflatten(0, (-1, draws)).mean(1))
    return torch.cat(means)
