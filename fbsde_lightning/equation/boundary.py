"""Whether a path has left a domain between two dates, where the domain is watched at all times."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.derivatives import slopes
from ..noise.jumps import JumpStep
from .stepping import z_from_gradient


class Passage(NamedTuple):
    """One step of n paths: where it starts, what steers it, and where it lands before any event acts."""

    t: Tensor
    x: Tensor
    y: Tensor
    z: Tensor
    jumps: tuple[JumpStep, ...]
    end_time: Tensor
    landed: Tensor


def crossing(view: Any, passage: Passage) -> tuple[Tensor, Tensor]:
    """The chance (n, 1) of having stayed inside, and Y (n, k) if not. `view` is the step's `Equation`."""
    t, x, y, z, _, end_time, landed = passage
    problem = view.problem
    inside = stays_inside(problem.domain(t, x), problem.domain(end_time, landed), _face_variance(view, t, x, y, z))
    return inside, problem.exit_value(end_time, landed)


def _face_variance(view: Any, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    """(n, faces): the variance that the diffusion gives each of the domain's functions over a step."""
    if not view.brownian_dim:
        return torch.zeros_like(view.problem.domain(t, x))
    [gradient] = slopes(lambda state: view.problem.domain(t, state), x)
    exposure = z_from_gradient(view.diffusion(t, x, y, z), gradient)
    return (exposure if view.mixing is None else exposure @ view.mixing).square().sum(2) * view.dt


def stays_inside(before: Tensor, after: Tensor, variance: Tensor) -> Tensor:
    """(n, 1): the chance that a Brownian bridge between these values of the domain's functions stays above zero.

    Watching at the dates alone would leave an error of order √dt. This restores the first order.
    """
    return (-torch.expm1(-2 * before.relu() * after.relu() / variance.clamp(min=1e-30))).prod(-1, keepdim=True)
