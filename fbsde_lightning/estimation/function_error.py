"""The typical error of `predict` along paths, measured with no reference.

From a point of a path, the corrected value has the true u as its mean. Several independent paths from the same point
tell the square of that mean from their noise. They come in pairs with opposite first Brownian increments, whose
difference does the same for Z. Two grids remove the first order of the grid's error.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.statistics import Array
from ..equation.arrival import times_vector
from ..equation.equation import Equation
from ..noise.poisson import Clock
from ..simulation.batches import ESTIMATE, Noise, coarsened, draw_noise
from ..solvers.values import continuation
from .adjoint import whitened
from .sampling import Sampler

_SHARES_OF_HORIZON = (1 / 6, 1 / 2, 5 / 6)
_POINTS, _PAIRS = 64, 4
_STREAM = 5
# Where a call cannot hold this many paths, as under the Monte Carlo compensator, this would cost more than the answer.
_FEWEST_IN_A_CALL = 16
# A square is known well enough once its standard error is under this share of it.
_PRECISION = 0.3


def function_error(sampler: Sampler, refinable: bool, seed: int, most_work: float) -> dict[str, Any] | None:
    """Root mean squares, each (k,): the errors of `y` and `z`, and `size`, that of u. None if not measured."""
    model, equation = sampler.model, sampler.model.equation
    if not model.has_function or equation.mean_field is not None:
        return None
    if model.sizes.evaluation_batch(equation, _FEWEST_IN_A_CALL) < _FEWEST_IN_A_CALL:
        return None
    dates = sorted({int(share * equation.steps) for share in _SHARES_OF_HORIZON})
    # The equation for u has no grid, and each of its points costs as much as many of a path.
    refinable, points = refinable and model.follows_paths, _POINTS if model.follows_paths else _POINTS // 4
    rounds: list[Tensor] = []
    work, pairs = 0.0, _PAIRS if model.follows_paths else 2
    with model.evaluating():
        while not rounds or (work < most_work and not _is_precise(rounds)):
            path = model.paths(equation, draw_noise(equation, points, seed, _STREAM, len(rounds), ESTIMATE), False)
            before_dates, inside = torch.cat([path.noise.initial[None], path.arrived]), path.reach()[..., 0] > 0.5
            starts = [(date, before_dates[date, inside[date]]) for date in dates if inside[date].any()]
            if not starts:
                return None
            rounds.append(torch.cat([_squares(sampler, *start, pairs, refinable, len(rounds)) for start in starts]))
            work += sum(2 * pairs * points * (equation.steps - date) for date in dates) * (3 if refinable else 1)
            pairs = min(4 * pairs, 16 * _PAIRS)
    (y, z, size), (y_noise, z_noise, _) = _mean_and_error(rounds)
    has_z = model.martingale is not None and equation.brownian_dim and (z > z_noise).all()
    # Where noise hides the error, its own size is the most that can be said.
    return {
        "y": np.sqrt(np.maximum(y, y_noise)).tolist(),
        "z": np.sqrt(z).tolist() if has_z else None,
        "size": np.sqrt(size).tolist(),
    }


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
    fine.calendar = fine.calendar.with_rights_of(coarse.calendar)
    drawn = sampler.noise(fine, pairs * len(x), _STREAM + date, number, stratified=False)
    noise = _with_mirror(replace(drawn, initial=x.repeat(pairs, 1)), factor)
    batch = model.sizes.evaluation_batch(fine, 2048)
    values = sampler.values(fine, noise, batch)[:, 0]
    if refinable:
        noise = coarsened(coarse, noise)
        values = 2 * values - sampler.values(coarse, noise, batch)[:, 0]

    today = torch.zeros(len(x), dtype=torch.long, device=x.device)
    arrival, after = coarse.calendar.at_points(today, x)
    learned = continuation(model.tracer, coarse, today, after)
    slope = arrival.linearised(learned[None], model.tracer.floor).slope[0]
    up, down = times_vector(slope, values.unflatten(0, (2, pairs, -1)) - learned)
    of_z = ((up - down) / 2).unsqueeze(3) * _first_score(coarse, noise, pairs).unsqueeze(2)
    sizes = arrival.value(learned[None])[0].double().square()
    return torch.stack([_squared_mean((up + down) / 2), _squared_mean(of_z).sum(2), sizes], 1)


def _first_score(equation: Equation, noise: Noise, pairs: int) -> Tensor:
    """(pairs, points, m): the first increment over dt, whose covariance with a value is that value's Z."""
    view = equation.by_step()[0]
    return (whitened(view, noise.brownian[0]) / view.dt).unflatten(0, (2, pairs, -1))[0]


def _squared_mean(samples: Tensor) -> Tensor:
    return samples.mean(0).square() - samples.var(0) / len(samples) if samples.numel() else samples.sum(0)


def _with_mirror(noise: Noise, steps: int) -> Noise:
    """The paths, and then the same again with the first steps' Brownian increments turned round."""
    both = noise.mapped(lambda field: torch.cat([field, field], 1))
    both.brownian[:steps, len(noise.initial) :] *= -1
    clocks = tuple(clock and Clock(*(torch.cat([field, field]) for field in clock)) for clock in noise.clocks)
    return replace(both, initial=noise.initial.repeat(2, 1), clocks=clocks)
