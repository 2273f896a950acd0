"""The typical error of `predict` along paths, measured with no reference.

From a point of a path, the corrected value has the true u as its mean. Several independent paths from the same point
tell the square of that mean from their noise. They come in pairs with opposite first Brownian increments, whose
difference does the same for Z. Two grids remove the first order of the grid's error.

Most of the error tends to lie on the last dates and on far paths, so more points are taken there, and weighed down.
"""

from dataclasses import replace
from itertools import pairwise
from typing import TypedDict

import numpy as np
import torch
from torch import Tensor

from ..core.deterministic import running_sums
from ..core.statistics import Array
from ..equation.dates.operator import times_vector
from ..equation.equation import Equation
from ..model.fitted import FittedModel
from ..noise.poisson import Clock
from ..noise.source import Source
from ..simulation.noise_batch import ESTIMATE, Noise, coarsened, draw_noise
from .correction.adjoint import whitened
from .sampling.sampler import Sampler

_STRETCHES = 5
_POINTS, _PAIRS = 48, 4
# Of the answer's work. Beyond it no further round starts.
_EFFORT, _EFFORT_UNASKED = 0.15, 0.005
# The points on a date are chosen among this many times as many.
_CANDIDATES = 16
# The sampler uses those below.
_STREAM = 5
# Where a call cannot hold this many paths, as under the Monte Carlo compensator, this would cost more than the answer.
_FEWEST_IN_A_CALL = 16
# A square is known well enough once its standard error is under this share of it.
_PRECISION = 0.3


class FunctionError(TypedDict):
    """Root mean squares, each with k numbers."""

    y: list[float]
    z: list[float] | None
    size: list[float]
    """Of u itself."""


def function_error(sampler: Sampler, refinable: bool, seed: int, work: float, asked: bool) -> FunctionError | None:
    """None where it cannot be measured. `work` is what the answer took. Unless it is `asked` for, it is rough."""
    model, equation = sampler.model, sampler.model.equation
    if not model.value.everywhere or equation.mean_field is not None:
        return None
    if model.sizes.evaluation_batch(equation, _FEWEST_IN_A_CALL) < _FEWEST_IN_A_CALL:
        return None
    dates = _stretches(equation.steps)
    # The equation for u has no grid, and each of its points costs as much as many of a path.
    refinable, points = refinable and model.follows_paths, _POINTS if model.follows_paths else _POINTS // 4
    points, candidates = (points, _CANDIDATES) if asked else (max(points // 3, 2), _CANDIDATES // 2)
    most_work = work * (_EFFORT if asked else _EFFORT_UNASKED)
    rounds: list[Tensor] = []
    work, pairs = 0.0, _PAIRS if model.follows_paths else 2
    with model.evaluating():
        while not rounds or (work < most_work and not _is_precise(rounds)):
            noise = draw_noise(equation, candidates * points, seed, _STREAM, len(rounds), ESTIMATE)
            starts = _starts(model, noise, dates, points)
            if not starts:
                return None
            squares = [
                weights * _squares(sampler, date, x, pairs, refinable, len(rounds)) for date, x, weights in starts
            ]
            rounds.append(torch.cat(squares))
            work += sum(2 * pairs * points * (equation.steps - date) for date in dates) * (3 if refinable else 1)
            pairs = min(4 * pairs, 16 * _PAIRS)
    (y, z, size), (y_noise, z_noise, _) = _mean_and_error(rounds)
    has_z = model.hedge is not None and equation.brownian_dim and (z > z_noise).all()
    # Where noise hides the error, its own size is the most that can be said.
    return {
        "y": np.sqrt(np.maximum(y, y_noise)).tolist(),
        "z": np.sqrt(z).tolist() if has_z else None,
        "size": np.sqrt(size).tolist(),
    }


def _stretches(steps: int) -> dict[int, int]:
    """The number of dates in each stretch of the grid, by its middle date. They grow shorter toward maturity."""
    from_the_end = {0, 1, *(round(steps * (number / _STRETCHES) ** 2) for number in range(1, _STRETCHES + 1))}
    ends = sorted(steps - count for count in from_the_end)
    return {(first + last) // 2: last - first for first, last in pairwise(ends)}


def _starts(model: FittedModel, noise: Noise, dates: dict[int, int], points: int) -> list[tuple[int, Tensor, Tensor]]:
    """On each date that paths reach: states (points, d) just before it, and weights (points, 1, 1) of mean about 1.

    A state is more likely to be chosen if its own path ended far from its value. Then either u is off there, or the
    measurement is noisy.
    """
    equation = model.equation
    batch, pieces, arrived = model.sizes.evaluation_batch(equation, len(noise.initial)), [], []
    for path in model.batches(equation, noise, batch, shifted=False):
        pieces.append(torch.stack([(path.errors() / model.spread).square().sum(2), path.reach()[..., 0]]))
        arrived.append(path.arrived)
    misses, reach = torch.cat(pieces, 2).double()
    before_dates, inside = torch.cat([noise.initial[None], torch.cat(arrived, 1)]), reach > 0.5
    reached = {date: length * int(inside[date].sum()) for date, length in dates.items() if inside[date].any()}
    source, starts = Source(noise.seed, misses.device, misses.dtype), []
    for date, count in reached.items():
        miss = misses[date, inside[date]].nan_to_num(0.0, 0.0, 0.0)
        chances = (1 + (miss / miss.mean()).nan_to_num(1.0)) / (2 * len(miss))
        quantiles = (torch.arange(points, device=miss.device) + source.uniform(1)) / points
        chosen = torch.searchsorted(running_sums(chances), quantiles).clamp(max=len(miss) - 1)
        weights = len(reached) * count / sum(reached.values()) / (len(miss) * chances[chosen])
        starts.append((date, before_dates[date, inside[date]][chosen], weights[:, None, None]))
    return starts


def _mean_and_error(rounds: list[Tensor]) -> tuple[Array, Array]:
    # Later rounds have more pairs, and so far less noise.
    squares = torch.cat(rounds[min(len(rounds) - 1, 2) :]).cpu().numpy()
    return squares.mean(0), squares.std(0) / len(squares) ** 0.5


def _is_precise(rounds: list[Tensor]) -> bool:
    mean, error = _mean_and_error(rounds)
    return not (error[0] > _PRECISION * mean[0]).any()


def _squares(sampler: Sampler, date: int, x: Tensor, pairs: int, refinable: bool, number: int) -> Tensor:
    """(points, 3, k): without bias, the squared errors of u and of Z at the states x just before a date, and u²."""
    model, state, factor = sampler.model, x[0].tolist(), 2 if refinable else 1
    coarse = model.equation.started_at(date, state)
    fine = model.on(model.grid.refined(2)).started_at(2 * date, state) if refinable else coarse
    fine = fine.with_exercise_dates_of(coarse)
    drawn = sampler.noise(fine, pairs * len(x), _STREAM + date, number, stratified=False)
    noise = _with_mirror(replace(drawn, initial=x.repeat(pairs, 1)), factor)
    batch = model.sizes.evaluation_batch(fine, 2048)
    values = sampler.values(fine, noise, batch)[:, 0]
    if refinable:
        noise = coarsened(coarse, noise)
        values = 2 * values - sampler.values(coarse, noise, batch)[:, 0]

    today = torch.zeros(len(x), dtype=torch.long, device=x.device)
    operator, after = coarse.calendar.on_first_date(x)
    learned = model.value.continuation(coarse, today, after)
    slope = operator.linearised(learned[None], model.structure.floor).slope[0]
    up, down = times_vector(slope, values.unflatten(0, (2, pairs, -1)) - learned)
    of_z = ((up - down) / 2).unsqueeze(3) * _first_score(coarse, noise, pairs).unsqueeze(2)
    sizes = operator.value(learned[None])[0].double().square()
    return torch.stack([_squared_mean((up + down) / 2), _squared_mean(of_z).sum(2), sizes], 1)


def _first_score(equation: Equation, noise: Noise, pairs: int) -> Tensor:
    """(pairs, points, m): the first increment over dt, whose covariance with a value is that value's Z."""
    segment = equation.by_step()[0]
    return (whitened(segment, noise.brownian[0]) / segment.dt).unflatten(0, (2, pairs, -1))[0]


def _squared_mean(samples: Tensor) -> Tensor:
    return samples.mean(0).square() - samples.var(0) / len(samples) if samples.numel() else samples.sum(0)


def _with_mirror(noise: Noise, steps: int) -> Noise:
    """The paths, and then the same again with the first steps' Brownian increments turned round."""
    both = noise.mapped(lambda field: torch.cat([field, field], 1))
    both.brownian[:steps, len(noise.initial) :] *= -1
    clocks = tuple(clock and Clock(*(torch.cat([field, field]) for field in clock)) for clock in noise.clocks)
    return replace(both, initial=noise.initial.repeat(2, 1), clocks=clocks)
