"""Paths for users: the solver's values along them, where each one ends, and what it is paid."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..equation.coefficients import Point
from ..equation.dates.operator import Settlement, times_matrix, times_vector
from ..noise.source import Source, derive_seed
from ..simulation.noise_batch import SIMULATION, draw_noise
from ..simulation.rollout import on_steps
from .fitted import FittedModel
from .trajectory import Trajectory

_PATHS_IN_A_CALL = 2048


class _Numbers(NamedTuple):
    t: Tensor
    x: Tensor
    y: Tensor
    z: Tensor | None


class Paths(_Numbers):
    """What `simulate` returns. It unpacks into the first four.

    Attributes:
        t: (steps + 1,)
        x: (paths, steps + 1, d): X just after each date.
        y: (paths, steps + 1, k): Y just after each date, and last g(X(T)). It is 0 where the path is not alive.
        z: (paths, steps, k, m), also 0 there. None if the solver has no Z.
        alive: (paths, steps + 1): False from the date on which the path is knocked out, exercised or ended by an event.
        paid: (paths, steps + 1, k): what is paid on each date, with g on the last. It is not discounted, and leaves
            out the driver. Where events choose among components, each column follows one who starts in that component.
        control: (paths, steps, p): the control over each step, or 0 where the path is not alive. None without one.
        states: The components of X by name, each (paths, steps + 1).
    """

    alive: Tensor
    paid: Tensor
    control: Tensor | None = None
    states: dict[str, Tensor]


def independent_paths(model: FittedModel, count: int, seed: int, shifted: bool) -> Iterator[Trajectory]:
    """In batches. A mean field's hold whole groups, and so may have more paths than were asked for."""
    equation = model.equation
    batch = model.sizes.evaluation_batch(equation, _PATHS_IN_A_CALL)
    for index, done in enumerate(range(0, count, batch)):
        size = min(batch, count - done) if equation.population is None else batch
        yield model.paths(equation, draw_noise(equation, size, seed, 0, index, SIMULATION, stratified=False), shifted)


def simulate(model: FittedModel, count: int, seed: int) -> Paths:
    with model.evaluating():
        pieces = [_one_batch(model, path) for path in independent_paths(model, count, seed, shifted=False)]
    x, y, alive, paid, z, control = (
        None if field[0] is None else torch.cat(field, 1).transpose(0, 1)[:count] for field in zip(*pieces, strict=True)
    )
    assert x is not None and y is not None and alive is not None and paid is not None
    paths = Paths(model.equation.times, x, y, z)
    paths.alive, paths.paid, paths.control = alive, paid, control
    paths.states = model.problem.declarations.states.named(paths.t, x)
    return paths


def lives_and_payments(model: FittedModel, path: Trajectory) -> tuple[Tensor, Tensor]:
    """Whether each path is alive just after each date, (dates, batch), and what it is paid, (dates, batch, k)."""
    holding = torch.eye(path.y.shape[2]).to(path.y).expand(path.y.shape[1], -1, -1)
    alive, paid = [], []
    for settlement in _settlements(model, path):
        paid.append(times_vector(holding, settlement.cash_flow))
        holding = times_matrix(holding, settlement.slope)
        alive.append(holding.flatten(1).any(1))
    paid[-1] = paid[-1] + times_vector(holding, path.terminal)
    return torch.stack(alive), torch.stack(paid)


def _one_batch(model: FittedModel, path: Trajectory) -> list[Tensor | None]:
    """X, Y, whether alive, the payments, Z and the control. Each leads with (dates, batch)."""
    y, (living, paid) = torch.cat([path.y, path.terminal[None]]), lives_and_payments(model, path)
    rows = on_steps(Point(path.t[:-1], path.x[:-1], path.y, control=path.control), slice(None))
    if (z := model.gradient().of_hedge(path.equation, rows).z) is not None:
        z = torch.where(living[:-1, :, None, None], z.unflatten(0, path.y.shape[:2]), 0)
    control = None if path.control is None else torch.where(living[:-1, :, None], path.control, 0)
    return [path.x, torch.where(living[..., None], y, 0), living, paid, z, control]


def _settlements(model: FittedModel, path: Trajectory) -> list[Settlement]:
    """For each date, the first too. Whether a path has crossed a boundary between two dates is drawn by lot."""
    start, floor = path.noise.initial, model.structure.floor
    first = path.equation.calendar.on_first_date(start)[0].linearised(path.y[:1], floor).on_date(0)
    if path.operator is None:
        return [first, *[Settlement.identity(path.y[0])] * len(path.y)]
    lots = Source(derive_seed(path.noise.seed), start.device, start.dtype)
    later = path.settled(path.operator.drawn(lots), floor).settlement
    assert later is not None
    return [first, *map(later.on_date, range(len(path.y)))]
