"""The second-order terms that a Newton step leaves: the equation's curvature, times the networks' errors squared.

The errors are not known, but their size is: the mismatch at maturity is about delta Z √T, and delta U for each jump.
So the terms are second differences, over a change of that size.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.deterministic import median
from ...equation.coefficients import Point
from ...equation.equation import Equation
from ...equation.scheme.euler import z_from_gradient
from ...model.fitted import FittedModel
from ...model.gradient import Gradient
from ...model.trajectory import Trajectory
from ...networks.martingale import integral
from ...noise.source import Source
from ...simulation.rollout import over_dates
from .adjoint import Rows
from .importance import boosted_paths

# Of what the hedge leaves. It stands for the errors of u that lie along none of the directions that are checked.
_UNSEEN_SHARE = 0.2


class Errors(NamedTuple):
    """The likely size of each path's errors, (batch, k), or (steps, batch, k)."""

    y: Tensor
    z: Tensor
    u: Tensor


def likely_errors(path: Trajectory, predictable: Tensor) -> Errors:
    """`predictable`, (k,), is the part of the errors along the paths that is not noise."""
    equation, mismatch = path.equation, path.errors()[0]
    if (boosted := boosted_paths(path)) is not None:
        mismatch = torch.where(boosted, median(mismatch.abs()), mismatch)
    counts = [step.count.sum(0) for source, step in zip(equation.sources, path.noise.jumps, strict=True)]
    count = sum(counts, torch.zeros_like(mismatch[:, :1]))
    of_brownian = of_jumps = torch.ones_like(mismatch[0])
    if equation.brownian_dim and count.std() > 0:
        # The squared mismatch grows by about delta U squared with each jump.
        squares, centred = mismatch.square(), count - count.mean()
        growth = (squares * centred).mean(0) / centred.square().mean()
        of_jumps = (growth * count.mean() / squares.mean(0).clamp(min=1e-30)).clamp(0.05, 0.95)
        of_brownian = 1 - of_jumps
    z = mismatch * (of_brownian / equation.grid.horizon).sqrt()
    # A carried Y gathers the whole mismatch as it goes. A value network's error is what can be predicted, and some of
    # what a hedge leaves.
    y = mismatch / 2**0.5
    if path.y_without_levels is not None:
        y = 2 * predictable + _UNSEEN_SHARE * (mismatch * of_brownian.sqrt()).abs() * path.martingale.any()
    return Errors(y, z, mismatch * (of_jumps / count.mean().clamp(min=0.05)).sqrt())


def second_differences(
    model: FittedModel, path: Trajectory, gradient_of_u: Gradient | None, errors: Errors, in_y: bool
) -> Tensor:
    """(steps, batch, k): half the second difference of each step's target, over the errors in Z and U, or in all."""
    pieces = []
    for steps, segment in path.equation.holding_means().segments:
        rows, dates = Rows.of(path, steps), steps.stop - steps.start
        sizes = Errors(*(size.expand_as(path.y)[steps].flatten(0, 1) for size in errors))
        pieces.append(_on_rows(model, segment, rows, gradient_of_u, sizes, in_y).unflatten(0, (dates, -1)) * segment.dt)
    return torch.cat(pieces)


def through_the_diffusion(path: Trajectory, errors: Errors) -> Tensor:
    """(steps, batch, k): the size of the term that is left where sigma reads Y.

    It is the error in sigma sigmaᵀ / 2 times that in ∇²u. By parts, that is |delta Z|² times sigma's relative slope in
    y. Before a step in g it does not vanish with the networks' error on their own grid, since sigma has that step too.
    """
    root_horizon = path.equation.grid.horizon**0.5

    def size(segment: Equation, point: Point, error: Tensor) -> Tensor:
        up, down = (segment.diffusion(point._replace(y=point.value + sign * root_horizon * error)) for sign in (1, -1))
        up, down = (field.reshape(*point.x.shape, -1) for field in (up, down))
        change = ((up - down).norm(dim=2) / (up.norm(dim=2) + down.norm(dim=2))).nan_to_num(0.0)
        return change.amax(1, keepdim=True) * error.abs() * (segment.dt / root_horizon)

    return over_dates(path.equation.holding_means(), size, path.points, errors.z.expand_as(path.y))


def _on_rows(
    model: FittedModel, segment: Equation, rows: Rows, gradient_of_u: Gradient | None, errors: Errors, in_y: bool
) -> Tensor:
    (point, _, noise), dependence = rows, model.structure.dependence
    t, x, y, z = point.t, point.x, point.value, point.z
    assert z is not None
    steered = dependence.forward_uses_z or (in_y and dependence.forward_uses_y)
    gradient = gradient_of_u.after_step(segment, t, x)[0] if gradient_of_u is not None and steered else None
    source = Source(noise.seed, x.device, x.dtype)
    change_z, change_gradient = segment.zero_z(x), x.new_zeros(())
    if dependence.forward_uses_z and gradient is not None:
        # In proportion to each slope. `ControlError` measures what that misses.
        direction = source.normal(*z.shape[:2], segment.dim) * (gradient.square().mean(0).sqrt() + 1e-20)
        change_z = z_from_gradient(segment.diffusion(point), direction)
        size = (errors.z / change_z.norm(dim=2).clamp(min=1e-30)).unsqueeze(2)
        change_z, change_gradient = change_z * size, direction * size
    elif dependence.driver_uses_z:
        # Errors lie partly along Z itself, and partly anywhere.
        direction = torch.nn.functional.normalize(z, dim=2) + source.normal(*z.shape) / segment.brownian_dim**0.5
        change_z = torch.nn.functional.normalize(direction, dim=2) * errors.z.unsqueeze(2)
    terms = _changed_jump_terms(model, segment, rows, errors.u) if dependence.driver_uses_jump_term else None

    def target(sign: int) -> Tensor:
        moved = point._replace(y=y + sign * errors.y if in_y else y, z=z + sign * change_z)
        value = segment.driver(moved._replace(jump_term=terms[sign]) if terms and sign else moved)
        if gradient is None:
            return value
        return value + ((gradient + sign * change_gradient) * segment.drift(moved).unsqueeze(1)).sum(2)

    curvature = (target(1) + target(-1)) / 2 - target(0)
    if in_y and dependence.diffusion_uses_z and gradient is not None:
        # With Z = gain sigma(0)ᵀ∇u, its error is `gain` times what the mismatch shows. The curvature of Z in ∇u, and
        # the shift's share of sigma, each add (gain - 1) times as much again. Their signs vary, so the size counts.
        direct = z_from_gradient(segment.diffusion(point._replace(z=None)), gradient)
        gain = (z.norm() / direct.norm().clamp(min=1e-30)).clamp(min=1)
        return curvature * gain**2 * (2 * gain - 1)
    return curvature


def _changed_jump_terms(model: FittedModel, segment: Equation, rows: Rows, change: Tensor) -> dict[int, Tensor]:
    """G, with the change added to U at every mark, and taken from it."""
    point, jump_term = rows.point, rows.point.jump_term
    assert jump_term is not None
    terms = {1: torch.zeros_like(jump_term), -1: torch.zeros_like(jump_term)}
    if segment.integrand_is_linear:
        for source in segment.sources:
            nodes, masses = source.rules.terms
            terms[1] += source.per_unit_time(point, change * (masses @ source.weight(nodes)))
        return {1: jump_term + terms[1], -1: jump_term - terms[1]}
    for source in segment.sources:
        jumps = model.jump_in_y(segment, source, point, source.rules.terms.nodes[:, None])
        for sign in terms:
            terms[sign] += integral(source, point, jumps + sign * change)
    return terms
