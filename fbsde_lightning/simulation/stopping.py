"""Where a path's equation ends early: on leaving the domain, or by exercise."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.derivatives import slopes
from ..equation.declarations import Occasions
from ..equation.equation import Equation
from ..equation.stepping import z_from_gradient
from .rollout import over_dates


class Stops(NamedTuple):
    """What happens at the end of each step. Fields lead with (steps, batch), or with n rows for a single step."""

    inside: Tensor
    """(..., 1): the chance of having stayed in the domain."""
    exit_value: Tensor
    """(..., k)"""
    obstacle: Tensor
    """(..., 1): minus infinity where there is no right to exercise."""
    exercised: Tensor
    """(..., 1), bool"""

    @property
    def going_on(self) -> Tensor:
        return self.inside * ~self.exercised

    @property
    def paid(self) -> Tensor:
        return (1 - self.inside) * self.exit_value + self.inside * torch.where(self.exercised, self.obstacle, 0)

    def settle(self, continuation: Tensor) -> Tensor:
        """Y at the end of the step, from what it is worth to go on from there."""
        return self.going_on * continuation + self.paid


def on_dates(equation: Equation, occasions: Occasions | None) -> list[bool]:
    """For each date of the grid, whether it is one of the occasions."""
    chosen = set() if occasions is None else {equation.grid.index(time) for time in occasions.times}
    return [date in chosen for date in range(equation.steps + 1)]


def exercises(obstacle: Tensor, continuation: Tensor, floor: float) -> Tensor:
    """The stopping rule. `floor` is a value that going on is known to reach, whatever the network says."""
    return obstacle > continuation.clamp(min=floor)


def face_variance(view: Equation, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    """(n, faces): the variance that the diffusion gives each of the domain's functions over a step."""
    if not view.brownian_dim:
        return torch.zeros_like(view.problem.domain(t, x))
    [gradient] = slopes(lambda state: view.problem.domain(t, state), x)
    exposure = z_from_gradient(view.diffusion(t, x, y, z), gradient)
    return (exposure if view.mixing is None else exposure @ view.mixing).square().sum(2) * view.dt


def stays_inside(before: Tensor, after: Tensor, variance: Tensor) -> Tensor:
    """(..., 1): the chance that a Brownian bridge between these values of the domain's functions stays above zero.

    Watching at the dates alone would leave an error of order √dt. This restores the first order.
    """
    return (-torch.expm1(-2 * before.relu() * after.relu() / variance.clamp(min=1e-30))).prod(-1, keepdim=True)


def find_stops(equation: Equation, x: Tensor, y: Tensor, z: Tensor, following: Tensor, floor: float) -> Stops | None:
    """On paths x (steps + 1, batch, d), where `following` (steps, batch, k) is the continuation after each step."""
    if equation.exercise is None and equation.watch is None:
        return None
    problem, t = equation.problem, equation.dates(x.shape[1])

    def on_paths(method: Callable[[Tensor, Tensor], Tensor], first: int = 1) -> Tensor:
        return method(t[first:].flatten(0, 1), x[first:].flatten(0, 1)).unflatten(0, (-1, x.shape[1]))

    def chosen(occasions: Occasions) -> Tensor:
        return torch.tensor(on_dates(equation, occasions)[1:], device=x.device).view(-1, 1, 1)

    inside, exit_value = torch.ones_like(following[..., :1]), torch.zeros_like(following)
    if equation.watch is not None:
        faces, exit_value = on_paths(problem.domain, 0), on_paths(problem.exit_value)
        if equation.watch.continuous:
            inside = stays_inside(faces[:-1], faces[1:], over_dates(equation, face_variance, t[:-1], x[:-1], y, z))
        else:
            inside = ((faces[1:] > 0).all(2, keepdim=True) | ~chosen(equation.watch)).to(x.dtype)
    obstacle = torch.full_like(inside, -torch.inf)
    if equation.exercise is not None:
        obstacle = torch.where(chosen(equation.exercise), on_paths(problem.obstacle), obstacle)
    return Stops(inside, exit_value, obstacle, exercises(obstacle, following[..., :1], floor))
