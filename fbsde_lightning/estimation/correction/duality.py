"""How far the learned decisions can be from the best ones, by a primal-dual method (Bender, Schweizer and Zhuo, 2017).

Write h for what a date does to Y, and M for any martingale. Along each path, the recursion θ = h(θ' - dM) decides
with foresight, and pays for that through M. If h is convex and increasing, the mean of θ is an upper bound, and the
value of the learned decisions is a lower one. If h is concave, the two change places. For early exercise this is the
dual of Rogers (2002) and of Haugh and Kogan (2004).

Each increment of M is the learned value on the next date with a decision, less its mean over fresh inner paths to
there. So the networks' errors in between hardly count. The inner noise has mean zero, and can only loosen the bound.
"""

from dataclasses import replace
from itertools import pairwise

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
from .adjoint import Adjoint, linearise

# Their noise only loosens the bound, so the limits trade its width against time.
_FEWEST_DRAWS, _MOST_DRAWS = 32, 4096
# Draws are enough once their noise makes up less than this share of the gap.
_SHARE_OF_THE_GAP = 0.25
# With fewer, a regression adds about as much noise as it takes out.
_ROWS_FOR_A_WEIGHT = 20
_POINTS_IN_A_BATCH, _NUMBERS_AT_ONCE, _PATHS_IN_A_CALL = 2**19, 2**19, 8192


def duality_gaps(
    model: FittedModel, equation: Equation, gradient_of_u: Gradient | None, seed: int, wanted_draws: float
) -> RunningMean:
    """Its quantities are how far θ lies above the value of the learned decisions on the same path, and below it."""
    draws = _allowed(wanted_draws)

    def draw(number: int) -> tuple[Tensor, float]:
        [gap] = _gaps(model, equation, gradient_of_u, seed, number, [draws])
        return by_sign(gap), len(gap) * draws * equation.steps

    return RunningMean(draw, 2)


def enough_draws(
    model: FittedModel, equation: Equation, gradient_of_u: Gradient | None, seed: int, most: float, harmless: float
) -> float:
    """The fewest inner draws whose noise adds no more to the gap than is `harmless`, or than a share of the gap.

    What it adds falls at least as their root. So it is at most what a quarter of them add beyond it, on the same paths.
    """
    draws = _allowed(most / 64)
    while draws < _allowed(most):
        gaps = _gaps(model, equation, gradient_of_u, derive_seed(seed, draws), 0, [draws, draws // 4])
        of_all, of_a_quarter = (gap.abs().mean(0) for gap in gaps)
        if (of_a_quarter - of_all <= (_SHARE_OF_THE_GAP * of_all).clamp(min=harmless)).all():
            return draws
        draws *= 4
    return most


def _allowed(draws: float) -> int:
    return int(2 ** round(float(np.log2(np.clip(np.nan_to_num(draws), _FEWEST_DRAWS, _MOST_DRAWS)))))


def _gaps(
    model: FittedModel, equation: Equation, gradient_of_u: Gradient | None, seed: int, number: int, draws: list[int]
) -> list[Tensor]:
    """(paths, k) for each number of inner draws, on one batch of paths."""
    paths = max(8, _POINTS_IN_A_BATCH // (max(draws) * equation.steps))
    path = model.paths(equation, draw_noise(equation, paths, seed, 0, number, BOUNDS, fixed_start=True))
    discount, keys = linearise(model, path, gradient_of_u).discount, (seed, 1, number, BOUNDS)
    # No decision reads what comes before the first one.
    expected = path.y.new_zeros(len(draws), *path.y.shape)
    for first, last in pairwise(sorted({*equation.calendar.decision_dates, equation.steps})):
        if last == first + 1:
            [noise] = draw_noise(equation.one_step(first), max(draws), *keys, first, stratified=False).by_date()
            found = _over_one_step(model, path, first, noise) + (path.driver[first] - path.y[first])[:, None]
            found = times_vector(discount[first, :, None], found)
        else:
            found = _over_a_period(model, path, range(first, last), gradient_of_u, max(draws), (*keys, first))
        expected[:, first] = torch.stack([found[:, :count].mean(1) for count in draws])
    return [_gap(path, residuals, discount) for residuals in expected]


def by_sign(gap: Tensor) -> Tensor:
    return torch.stack([gap.relu(), (-gap).relu()], 1)


def gap_under_the_hedge(path: Trajectory, factor: Tensor, deciding: Tensor | None = None) -> Tensor:
    """(paths, k): the gap if M is the learned martingale. That is looser, but costs no inner draws.

    `factor` discounts each step and undoes any tilt. Only the points `deciding`, (steps + 1, paths, 1), get foresight.
    """
    return _gap(path, times_vector(factor, path.unweighted_residuals()), factor, deciding)


def _gap(path: Trajectory, residuals: Tensor, discount: Tensor, deciding: Tensor | None = None) -> Tensor:
    """The residuals, (steps, paths, k), are what M leaves of each step's, and are discounted to its start."""
    assert path.operator is not None and path.settlement is not None
    following, learned, foresight = path.following(), path.terminal, path.terminal
    for date in reversed(range(len(residuals))):
        settlement, best = path.settlement.on_date(date), path.operator.on_date(date).value(foresight[None])[0]
        best = best if deciding is None else torch.where(deciding[date + 1], best, settlement.settle(foresight))
        ends, own = (settlement.settle(learned), best), path.y[date] + residuals[date]
        learned, foresight = (own + times_vector(discount[date], end - following[date]) for end in ends)
    return foresight - learned


def _over_one_step(model: FittedModel, path: Trajectory, date: int, noise: StepNoise) -> Tensor:
    """(paths, draws, k): the learned value after the step from each path's state, with dM as a control variate."""
    segment, draws, hedge, values = path.equation.by_step()[date], len(noise.brownian), model.hedge, []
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
        values.append(value.unflatten(0, (-1, draws)))
    return torch.cat(values)


def _over_a_period(
    model: FittedModel, path: Trajectory, steps: range, gradient_of_u: Gradient | None, draws: int,
    keys: tuple[int, ...],
) -> Tensor:  # fmt: skip
    """(paths, draws, k): the discounted sum of these steps' residuals, on inner paths from each path's state."""
    equation, starts = path.equation, path.arrived[steps.start - 1]
    # With a step to spare, so that the period ends with the learned value, and not with g.
    period = equation.started_at(steps.start, starts[0].tolist(), min(steps.stop + 1, equation.steps))
    period = period.with_exercise_dates_of(equation)
    batch, sums = model.sizes.evaluation_batch(period, _PATHS_IN_A_CALL), []
    between_trained_dates = equation.steps > model.equation.steps
    for number, initial in enumerate(starts.repeat_interleave(draws, 0).split(batch)):
        noise = draw_noise(period, len(initial), *keys, number, fixed_start=True)
        inner = model.without_a_biased_hedge(model.paths(period, replace(noise, initial=initial)))
        residuals, discount = inner.unweighted_residuals(), linearise(model, inner, gradient_of_u).discount
        residuals[len(steps) :] = 0
        total = Adjoint(discount, discount, None).carry_back(inner, residuals, residuals)[0]
        sums.append(_hedged_anew(total, inner.martingale[: len(steps)]) if between_trained_dates else total)
    return torch.cat(sums).to(path.y).unflatten(0, (-1, draws))


def _hedged_anew(sums: Tensor, increments: Tensor) -> Tensor:
    """The sums (n, k), less their regression on each step's martingale (steps, n, k).

    Between its own dates the hedge may be far off, and its noise would pass for a loss of the decisions. Each half of
    the rows takes the other half's weights, so that the mean stays as it is.
    """
    if len(sums) < _ROWS_FOR_A_WEIGHT * len(increments):
        return sums
    controls = increments.double().permute(2, 1, 0).nan_to_num(0.0, 0.0, 0.0)
    even, odd, hedged = slice(0, None, 2), slice(1, None, 2), sums.clone()
    for fitted_on, used_on in ((even, odd), (odd, even)):
        own = controls[:, fitted_on]
        weights = torch.linalg.pinv(own.mT @ own, rtol=1e-9, hermitian=True) @ (own.mT @ sums[fitted_on].T[..., None])
        hedged[used_on] -= (controls[:, used_on] @ weights)[..., 0].T
    return hedged
