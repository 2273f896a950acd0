"""One Newton step from the solver's values toward the scheme's true ones.

Let r be a step's residual on a fresh path, and delta the true Y less the solver's. To first order in the networks'
errors, delta = A E[(I + W)(delta' + r)], where

    A = (I - ∂/∂y (f dt + u(t + dt, step(x, y))))⁻¹

and W, of mean zero, holds the like derivatives in Z and U times the step's noise.
What the step leaves is of second order.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.derivatives import slopes
from ...equation.checks.dependence import Dependence
from ...equation.coefficients import Point
from ...equation.dates.operator import times_matrix
from ...equation.equation import Equation
from ...equation.scheme.euler import z_from_gradient
from ...equation.scheme.jump_source import JumpSource, occupied
from ...model.fitted import FittedModel
from ...model.gradient import Gradient
from ...model.riccati import linear_value
from ...model.trajectory import Trajectory
from ...noise.jumps import JumpStep
from ...simulation.noise_batch import StepNoise
from ...simulation.rollout import advance, on_steps

# Of Z = sigma(Z)ᵀ∇u, whose map is a contraction in a well-posed equation.
_ROUNDS = 8


class Rows(NamedTuple):
    """Some dates of a trajectory, one after the other."""

    point: Point
    shift: Tensor | None
    noise: StepNoise

    @classmethod
    def of(cls, path: Trajectory, steps: slice) -> "Rows":
        shift = None if path.shift is None else path.shift[steps].flatten(0, 1)
        return cls(on_steps(path.points, steps), shift, path.noise.on_dates(steps))


class Adjoint(NamedTuple):
    """Fields are (steps, batch, k, k)."""

    discount: Tensor
    """A."""
    factor: Tensor
    """A (I + W)."""
    crossed: Tensor | None
    """In a mean field: what a row's delta adds to the targets of its whole group."""

    def weighted(self, likelihood_ratios: Tensor | None) -> "Adjoint":
        """For paths that were drawn from another law, with each step's ratio (steps, batch, 1)."""
        return self if likelihood_ratios is None else self._replace(factor=self.factor * likelihood_ratios[..., None])

    def carry_back(self, path: Trajectory, now: Tensor, adapted: Tensor) -> tuple[Tensor, Tensor]:
        """Two sums at time 0, each (batch, k): of `now` under each step's own factor too, and of `adapted` without."""
        slope, group = None if path.settlement is None else path.settlement.slope, path.equation.population
        if now.shape[2] == 1 and self.crossed is None:
            carried = (self.factor if slope is None else self.factor * slope)[:-1, ..., 0].cumprod(0)
            before = torch.cat([torch.ones_like(now[:1]), carried])
            return (before * self.factor[..., 0] * now).double().sum(0), (before * adapted).double().sum(0)
        sums, zeros = now.new_zeros(*now.shape[1:], 2), torch.zeros_like(now)
        early, late = torch.stack([now, zeros], 3), torch.stack([zeros, adapted], 3)
        for date in reversed(range(len(now))):
            sums = times_matrix(
                self.factor[date], early[date] + (sums if slope is None else times_matrix(slope[date], sums))
            )
            if self.crossed is not None and group is not None:
                pushed = times_matrix(self.crossed[date], sums).unflatten(0, (-1, group.size)).mean(1)
                sums = sums + times_matrix(self.discount[date], group.to_all(pushed))
            sums = sums + late[date]
        return sums[..., 0].double(), sums[..., 1].double()


def linearise(model: FittedModel, path: Trajectory, gradient_of_u: Gradient | None) -> Adjoint:
    pieces = []
    for (steps, segment), (_, held) in zip(path.equation.segments, path.equation.holding_means().segments, strict=True):
        rows = Rows.of(path, steps)
        by_y, by_z, by_term = _jacobians(model, held, rows, gradient_of_u)
        discount = _inverse(torch.eye(segment.value_dim).to(by_y) - by_y)
        noise = torch.eye(segment.value_dim).to(by_y)
        if by_z is not None:
            noise = noise + (by_z * whitened(segment, rows.noise.brownian)[:, None, None]).sum(3) / segment.dt
        if by_term is not None:
            for source, jumps in zip(segment.sources, rows.noise.jumps, strict=True):
                noise = noise + by_term @ _jump_weights(model, segment, source, rows, jumps)
        piece = [discount, times_matrix(discount, noise) if noise.ndim == 3 else discount]
        if segment.mean_field is not None:
            piece.append(_jacobians(model, segment, rows, gradient_of_u)[0] - by_y)
        pieces.append([field.unflatten(0, (steps.stop - steps.start, -1)) for field in piece])
    discount, factor, *crossed = pieces[0] if len(pieces) == 1 else map(torch.cat, zip(*pieces, strict=True))
    return Adjoint(discount, factor, crossed[0] if crossed else None)


def _inverse(matrices: Tensor) -> Tensor:
    if matrices.shape[-1] == 1:
        return 1 / matrices
    diagonal = matrices.diagonal(dim1=1, dim2=2)
    if matrices.is_cpu and matrices.count_nonzero() == diagonal.count_nonzero():
        return (1 / diagonal).diag_embed()
    return torch.linalg.inv_ex(matrices).inverse


def whitened(segment: Equation, brownian: Tensor) -> Tensor:
    """The increment whose covariance with Z dW is Z dt."""
    return (
        brownian if segment.mixing is None else brownian @ torch.linalg.pinv(segment.mixing @ segment.mixing, rtol=1e-5)
    )


def _in_y_and_z(function: Callable[[Point], Tensor], point: Point, with_z: bool) -> list[Tensor]:
    if not with_z or point.z is None:
        return slopes(lambda y: function(point._replace(y=y)), point.value)
    return slopes(lambda y, z: function(point._replace(y=y, z=z)), point.value, point.z)


def _probes(segment: Equation, noise: StepNoise, dependence: Dependence) -> list[StepNoise]:
    """Steps over which to average a move's value. Opposite ones keep the term in u's curvature and drop the noise."""
    if not (dependence.diffusion_uses_y or dependence.diffusion_uses_z):
        return [noise]
    increments, count = [noise.brownian], segment.brownian_dim
    # The derivative in Z is multiplied by the step's own dW, and so must not depend on it.
    if dependence.diffusion_uses_z:
        axes = torch.eye(count).to(noise.brownian) if segment.mixing is None else segment.mixing
        increments = [axis.expand_as(noise.brownian) for axis in axes * (count * segment.dt) ** 0.5]
    return [noise._replace(brownian=sign * increment) for increment in increments for sign in (1, -1)]


def _jacobians(
    model: FittedModel, segment: Equation, rows: Rows, gradient_of_u: Gradient | None
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """Of a step's target in y (n, k, k) and in z (n, k, k, m), and of the driver in G (n, k, r), where they count."""
    (point, shift, noise), dependence = rows, model.structure.dependence
    found, by_term = _in_y_and_z(lambda at: segment.driver(at) * segment.dt, point, dependence.needs_z), None
    if dependence.driver_uses_jump_term and point.jump_term is not None:
        [by_term] = slopes(lambda term: segment.driver(point._replace(jump_term=term)), point.jump_term)
    if shift is not None:
        found[1] = found[1] - torch.eye(segment.value_dim).to(shift)[:, :, None] * shift[:, None, None] * segment.dt
    if gradient_of_u is None:
        return found[0], found[1] if dependence.needs_z else None, by_term

    probes, here = _probes(segment, noise, dependence), gradient_of_u.after_step(segment, point.t, point.x)
    noisy = len(probes) > 1
    for step in probes:
        there = here
        if noisy:
            later = (point.t + segment.dt).clamp(max=segment.maturity - segment.dt)
            there = gradient_of_u.after_step(segment, later, advance(segment, point, shift, step))
        through_x = _in_y_and_z(partial(_value_of_step, segment, there, shift, step), point, dependence.forward_uses_z)
        for index, jacobian in enumerate(through_x):
            found[index] = found[index] + jacobian / len(probes)
    if not dependence.needs_z:
        return found[0], None, by_term
    by_y, by_z = found
    # A steered diffusion also changes Z = sigmaᵀ∇u.
    for _ in range(_ROUNDS if dependence.diffusion_uses_z else int(noisy)):

        def through_z(at: Point, weights: Tensor = by_z) -> Tensor:
            return (weights * z_from_gradient(segment.diffusion(at), here[0]).unsqueeze(1)).sum((2, 3))

        more = _in_y_and_z(through_z, point, True)
        by_y, by_z = found[0] + more[0], found[1] + more[1]
    return by_y, by_z, by_term


def _value_of_step(
    segment: Equation, gradient: tuple[Tensor, Tensor | None], shift: Tensor | None, step: StepNoise, point: Point
) -> Tensor:
    return linear_value(segment, *gradient, advance(segment, point, shift, step))


def _jump_weights(model: FittedModel, segment: Equation, source: JumpSource, rows: Rows, jumps: JumpStep) -> Tensor:
    """(n, r, k): the sum of ∂h/∂u over the step's jumps, less its mean."""
    point, x = rows.point.for_jumps(), rows.point.x
    (nodes, masses), (hit, slots) = source.rules.terms, occupied(jumps.weights)
    marks, counts = jumps.marks[hit, slots], jumps.weights[hit, slots, None, None]
    if segment.integrand_is_linear:
        identity = torch.eye(segment.value_dim).to(x)
        actual = source.weight(marks).unsqueeze(2) * identity
        mean = ((masses @ source.weight(nodes)) * identity).expand(len(x), -1, -1)
    else:

        def slope(chosen: Tensor | slice, marks: Tensor) -> Tensor:
            jump = model.jump_in_y(segment, source, point.rows(chosen), marks)
            copies = point.rows(chosen).tiled(len(marks))
            flat = marks.expand(-1, jump.shape[1], -1).flatten(0, 1)
            [found] = slopes(lambda u: source.integrand(copies, flat, u), jump.flatten(0, 1))
            return found.unflatten(0, jump.shape[:2])

        mean = torch.tensordot(masses, slope(slice(None), nodes[:, None]), 1)
        actual = slope(hit, marks[None])[0] if len(hit) else mean[:0]
    return (source.per_unit_time(point, mean) * -segment.dt).index_add(0, hit, actual * counts)
