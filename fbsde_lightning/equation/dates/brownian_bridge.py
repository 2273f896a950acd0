"""Whether and where a path has left a domain between two dates, where the domain is watched at all times."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ...core.derivatives import slopes
from ...noise.jumps import JumpStep
from ..coefficients import Point, call
from ..grid import JUST_BESIDE
from ..scheme.euler import z_from_gradient

if TYPE_CHECKING:
    from ..equation import Equation

# Newton's method finds the face. It is exact at once for a flat one.
_NEWTON_STEPS = 3
# The exit is put this share of the step's move beyond the face, so that both `x > 1` and `x >= 1` hold there.
_BEYOND = 1e-3
# A smaller chance of leaving is lost in float32's rounding, so no face is looked for.
_NEGLIGIBLE = 1e-7


class Passage(NamedTuple):
    """One step of n paths: where it starts, what steers it, and where it lands before any event acts."""

    segment: "Equation"
    start: Point
    jumps: tuple[JumpStep, ...]
    end_time: Tensor
    landed: Tensor


class Crossing(NamedTuple):
    inside: Tensor
    """(n, 1): the chance of having stayed inside."""
    time: Tensor
    state: Tensor
    """(n, 1) and (n, d): when and where the path counts as having left, if it has."""
    by_jump: Tensor
    """(n, 1), bool"""


def crossing(passage: Passage, place_matters: bool) -> Crossing:
    """A path diffuses out on a face, and jumps out to wherever it lands. The face is found if `place_matters`."""
    segment, point, jumps, end_time, landed = passage
    # The domain may change on a date, so the step is judged by the domain between its two dates.
    t, last, x = point.t * (1 + JUST_BESIDE), end_time * (1 - JUST_BESIDE), point.x
    problem, jumped = segment.problem, x
    for source, step in zip(segment.sources, jumps, strict=True):
        jumped = source.after(point.at(jumped), step)
    # Jumps that can be counted come first, as in the default step, and the bridge starts where they land.
    counted = all(source.law.counted for source in segment.sources)
    start = jumped if counted else x
    before, after = _domain(problem, t, start), _domain(problem, last, landed)
    by_jump = (_domain(problem, t, jumped) <= 0).any(1, keepdim=True)
    if not counted:
        by_jump &= (after <= 0).any(1, keepdim=True)
    chances = _bridge(before, after, _face_variance(segment, point.at(start)))
    inside, state = chances.prod(1, keepdim=True), torch.where(by_jump & counted, jumped, landed)
    if place_matters:
        diffused = ((inside < 1 - _NEGLIGIBLE) & ~by_jump)[:, 0]
        rows = diffused.nonzero()[:, 0] if x.is_cpu else torch.arange(len(x), device=x.device)
        if len(rows):
            face = chances[rows].argmin(1, keepdim=True)
            on_face = _on_face(problem, last[rows], start[rows], landed[rows], face)
            state = state.index_copy(0, rows, torch.where(diffused[rows, None], on_face, state[rows]))
    shut_out = (_domain(problem, end_time, landed) <= 0).any(1, keepdim=True) & (inside > 0)
    state = torch.where(shut_out, landed, state)
    return Crossing(inside * ~shut_out, torch.where(shut_out, end_time, last), state, by_jump)


def _domain(problem: object, t: Tensor, x: Tensor) -> Tensor:
    return call(problem, "domain", Point(t, x))


def _on_face(problem: object, t: Tensor, start: Tensor, landed: Tensor, face: Tensor) -> Tensor:
    """The point of this face (n, 1) next to where the step came closest to it."""

    def distance(state: Tensor) -> Tensor:
        return _domain(problem, t, state).gather(1, face)

    before, after = distance(start).abs(), distance(landed).abs()
    point = start.lerp(landed, (before / (before + after)).nan_to_num(0.5))
    # Each component moves in proportion to its own moves, so that its units do not matter.
    metric = (landed - start).square().mean(0)
    for _ in range(_NEWTON_STEPS):
        gradient = slopes(distance, point)[0][:, 0]
        rounding = 4 * torch.finfo(point.dtype).eps * (gradient * point).abs().sum(1, keepdim=True)
        direction = metric * gradient / (metric * gradient.square()).sum(1, keepdim=True)
        change = (distance(point) + _BEYOND * (before + after) + rounding) * direction
        point = point - change.nan_to_num(0.0, 0.0, 0.0)
    return point


def _face_variance(segment: "Equation", point: Point) -> Tensor:
    """(n, faces): the variance that the diffusion gives each of the domain's functions over a step."""
    if not segment.brownian_dim:
        return torch.zeros_like(call(segment.problem, "domain", point))
    [gradient] = slopes(lambda state: _domain(segment.problem, point.t, state), point.x)
    exposure = z_from_gradient(segment.diffusion(point), gradient)
    return (exposure if segment.mixing is None else exposure @ segment.mixing).square().sum(2) * segment.dt


def _bridge(before: Tensor, after: Tensor, variance: Tensor) -> Tensor:
    """The chance that a Brownian bridge between these values of a domain's function stays above zero.

    Watching at the dates alone would leave an error of order √dt. This restores the first order.
    """
    return -torch.expm1(-2 * before.relu() * after.relu() / variance.clamp(min=1e-30))


def stays_inside(before: Tensor, after: Tensor, variance: Tensor) -> Tensor:
    """(n, 1): the same for all the faces (n, faces) at once."""
    return _bridge(before, after, variance).prod(1, keepdim=True)
