"""Many draws of the one step before a date, in the place of the path's own.

Where a payoff or an event has a step, most of a path's noise arises in the last move before that date, which no hedge
can follow. The correction needs only the mean of that move's residual, given the state from which it starts. So the
move is drawn many times, and the mean replaces the path's own residual. That adds a term of mean zero.

The Brownian draws are Sobol points, shifted by the path's own increment. So they need no random numbers, and all grids
and all sides of a difference share them as they share that increment.
"""

from functools import lru_cache

import torch
from torch import Tensor

from ...equation.coefficients import Point
from ...equation.dates.brownian_bridge import Passage
from ...equation.equation import Equation
from ...model.fitted import FittedModel
from ...model.trajectory import Trajectory
from ...simulation.noise_batch import ESTIMATE, StepNoise, draw_noise
from ...simulation.rollout import advance
from .importance import ratios_of_a_step

# A call takes so many numbers of X.
_NUMBERS_AT_ONCE = 2**17


def branched(
    model: FittedModel, path: Trajectory, counts: dict[int, int], ratios: Tensor | None, slots: int | None
) -> Tensor:
    """(2, steps, batch, k): what the mean over the draws adds to each step's residual, and to its martingale.

    `counts` has the number of draws for some steps. With a number of `slots` for them, the jumps are drawn anew too.
    Otherwise each draw has the path's own.
    """
    own = own_terms(path) if ratios is None else own_terms(path) * ratios
    added = torch.zeros_like(own)
    goes_on, segments = going_on(path), path.equation.by_step()
    for step, count in counts.items():
        noise = path.noise.on_dates(slice(step, step + 1))
        fresh = None if slots is None else _fresh_jumps(path, step, count, slots)
        most_rows = max(_NUMBERS_AT_ONCE // (count * max(path.equation.dim, 4)), 1)
        for rows in goes_on[step].nonzero()[:, 0].split(most_rows) if goes_on[step].any() else ():
            copies = rows.repeat_interleave(count)
            draws = (rows[:, None] * count + torch.arange(count, device=rows.device)).flatten()
            jumps = noise.rows(copies).jumps if fresh is None else fresh.rows(draws).jumps
            drawn = StepNoise(_brownian_draws(path, segments[step], step, rows, count), jumps, noise.seed)
            added[:, step, rows] = _mean_over_draws(model, path, step, rows, drawn) - own[:, step, rows]
    return added


def own_terms(path: Trajectory) -> Tensor:
    """(2, steps, batch, k): the part of each step's residual that depends on its noise, and its martingale."""
    return torch.stack([path.following() - path.y - path.martingale, path.martingale])


def going_on(path: Trajectory) -> Tensor:
    """(steps, batch), bool: whether the step still counts for Y0."""
    found = torch.ones_like(path.y[..., 0], dtype=torch.bool)
    if path.settlement is not None:
        found[1:] = (path.settlement.slope[:-1] != 0).flatten(2).any(2).cummin(0).values
    return found


def _fresh_jumps(path: Trajectory, step: int, count: int, slots: int) -> StepNoise:
    """For all the paths, so that a path's draws do not depend on which others have ended."""
    one_step, paths = path.equation.one_step(step), count * path.y.shape[1]
    noise = draw_noise(one_step, paths, path.noise.seed, step, ESTIMATE, fixed_start=True, least_slots=slots)
    return noise.by_date()[0]


@lru_cache(maxsize=32)
def sobol_net(count: int, dim: int) -> Tensor:
    return torch.quasirandom.SobolEngine(dim).draw(count, dtype=torch.float64)


def _brownian_draws(path: Trajectory, segment: Equation, step: int, rows: Tensor, count: int) -> Tensor:
    """(rows * count, m). Noise that is shared with a finer grid is drawn anew over that grid's last step only."""
    noise, mixing = path.noise, segment.mixing
    whole = noise.brownian[step, rows]
    if not segment.brownian_dim:
        return whole.repeat_interleave(count, 0)
    last, deviation = whole if noise.last is None else noise.last[step, rows], (segment.dt / noise.parts) ** 0.5
    independent = last.double() if mixing is None else last.double() @ torch.linalg.inv(mixing.double())
    shifts = sobol_net(count, last.shape[1]).to(last.device)
    quantiles = (torch.special.ndtr(independent / deviation)[:, None] + shifts) % 1
    draws = torch.special.ndtri(quantiles.clamp(1e-12, 1 - 1e-12)).to(last) * deviation
    return ((whole - last)[:, None] + (draws if mixing is None else draws @ mixing)).flatten(0, 1)


def _mean_over_draws(model: FittedModel, path: Trajectory, step: int, rows: Tensor, noise: StepNoise) -> Tensor:
    """(2, rows, k): of the part of the residual that depends on the draw, and of the martingale."""
    segment, count = path.equation.by_step()[step], len(noise.brownian) // len(rows)
    start = path.points.mapped(lambda field: field[step, rows])
    point = Point(start.t, start.x, start.y, start.z).mapped(lambda field: field.repeat_interleave(count, 0))
    shift = None if path.shift is None else path.shift[step, rows].repeat_interleave(count, 0)
    landed, end_time = advance(segment, point, shift, noise), path.t[step + 1, :1].expand_as(point.t)
    value = model.value.on_arrival(path.equation, step + 1, Passage(segment, point, noise.jumps, end_time, landed))
    martingale = torch.zeros_like(value)
    if (hedge := model.hedge) is not None and hedge.martingale.centred:
        weights = hedge.weights(segment, start.t, start.x).repeat_interleave(count, 0)
        martingale = hedge.martingale(segment, point, weights, noise).martingale
    found = torch.stack([value - point.value - martingale, martingale])
    if any(segment.tilts):
        found = found * ratios_of_a_step(segment, noise.jumps)
    # The draws are as likely as the path's own increment, from which they are made.
    ratios = 1 if path.noise.ratios is None else path.noise.ratios[step, rows]
    return found.unflatten(1, (len(rows), count)).mean(2) * ratios
