"""The slopes of u from the equation's own Jacobians, for a solver whose networks cannot give them."""

from functools import partial

import torch
from torch import Tensor

from ..core.derivatives import slopes
from ..equation.coefficients import Point
from ..equation.equation import Equation
from ..simulation.noise_batch import StepNoise
from ..simulation.rollout import on_steps
from .trajectory import Trajectory


def linear_value(equation: Equation, own: Tensor, of_mean: Tensor | None, x: Tensor) -> Tensor:
    """(n, k): the linear function of x with these slopes (n, k, d), in x itself and in its group's mean."""
    value = (own * x.unsqueeze(1)).sum(2)
    if of_mean is None or equation.population is None:
        return value
    return value + (of_mean * equation.population.average(x).unsqueeze(1)).sum(2)


def riccati_slopes(path: Trajectory) -> Tensor:
    """(2, steps + 1, k, d): the slopes of u if the equation were linear, with each date's mean Jacobians.

    The first is for a move of one player, and the second for a move of all. Without a mean field they are the same.
    """
    views = [path.equation.holding_means(), path.equation][: 1 + (path.equation.mean_field is not None)]
    found = [torch.stack([slopes(segment.terminal, path.x[-1])[0].mean(0) for segment in views])]
    steps = list(zip(path.noise.by_date(), *(segment.by_step() for segment in views), strict=True))
    for date, (noise, *on_step) in reversed(list(enumerate(steps))):
        point, own = on_steps(path.points, slice(date, date + 1)), found[-1][0]
        of_mean, earlier = found[-1][-1] - own, []
        if date + 1 in path.equation.calendar.period_ends:
            own, of_mean = _before_event(path, date + 1, own, of_mean)
        for segment in on_step:
            target = partial(_target, segment, point, noise, own, of_mean)
            by_x, by_y = (jacobian.mean(0) for jacobian in slopes(target, path.x[date], path.y[date]))
            earlier.append(torch.linalg.solve(torch.eye(len(by_y)).to(by_y) - by_y, by_x))
        found.append(torch.stack(earlier))
    return torch.stack(found[::-1], 1).expand(2, -1, -1, -1)


def _target(
    segment: Equation, point: Point, noise: StepNoise, own: Tensor, of_mean: Tensor, x: Tensor, y: Tensor
) -> Tensor:
    """What a step leads to from (x, y), if u is linear after it."""
    point = point._replace(x=x, y=y)
    landed = segment.step(point, noise.brownian, noise.jumps)
    return linear_value(segment, own, of_mean, landed) + segment.driver(point) * segment.dt


def _before_event(path: Trajectory, date: int, own: Tensor, of_mean: Tensor) -> tuple[Tensor, Tensor]:
    """The slopes (k, d) of u just before a date, from those just after it."""
    calendar, x = path.equation.calendar, path.arrived[date - 1]
    dates, y = torch.full((len(x),), date, device=x.device), path.terminal if date == len(path.y) else path.y[date]

    def value_before(x: Tensor, y: Tensor) -> Tensor:
        return calendar.at_points(dates, x)[0].value(y[None])[0]

    moved = slopes(lambda state: calendar.state_after(date, state), x)[0].mean(0)
    by_x, by_y = (part.mean(0) for part in slopes(value_before, x, y))
    return by_x + by_y @ own @ moved, by_y @ of_mean @ moved
