"""Learned values beside the problem's exact ones. Only what scores a run reads those."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.derivatives import differentiate
from ..equation.coefficients import Point, call
from ..equation.equation import Equation
from ..equation.scheme.euler import z_from_gradient
from ..model.fitted import FittedModel
from ..model.simulated_paths import lives_and_payments
from ..model.trajectory import Trajectory
from ..simulation.rollout import on_steps

# An exact value is often a quadrature, whose gradient keeps many numbers for each row.
_ROWS_AT_ONCE = 2048


class PathSample(NamedTuple):
    """Learned and exact values on the points of some paths: rows of float64 on the CPU, date after date."""

    steps: int
    t: Tensor
    x: Tensor
    y: Tensor
    gradient: Tensor | None
    z: Tensor | None
    exact_y: Tensor | None
    exact_gradient: Tensor | None
    exact_z: Tensor | None
    alive: Tensor
    """Whether the contract has not ended by then."""


def sample_paths(model: FittedModel, exact: Equation, path: Trajectory) -> PathSample:
    """`exact` is the equation in float64, on the CPU."""
    with model.evaluating():
        equation, point = path.equation, on_steps(path.points, slice(None)).mapped(torch.clone)
        found = model.gradient().of_hedge(equation, point._replace(z=None, jump_term=None))
        gradient, z = (slope if slope is None else slope.cpu().double() for slope in found)
        on_cpu = Point(point.t, point.x, point.y, mean=equation.mean(point)).mapped(lambda field: field.cpu().double())
        exact_y, exact_gradient = _exact_values(exact, on_cpu)
        exact_z = None
        if exact_y is not None and exact_gradient is not None and equation.brownian_dim:
            diffusion = equation.diffusion(point._replace(y=exact_y.to(point.x)))
            exact_z = z_from_gradient(diffusion, exact_gradient.to(diffusion)).cpu().double()
        alive = lives_and_payments(model, path)[0][:-1].flatten().cpu()
    exacts = exact_y, exact_gradient, exact_z
    return PathSample(equation.steps, on_cpu.t, on_cpu.x, on_cpu.value, gradient, z, *exacts, alive)


def _exact_values(exact: Equation, point: Point) -> tuple[Tensor | None, Tensor | None]:
    """u and its gradient, as far as they are known."""

    def on_rows(rows: Point) -> tuple[Tensor | None, Tensor | None]:
        return differentiate(lambda x: call(exact.problem, "exact_value", rows.at(x)), rows.x)

    starts = range(0, len(point.x), _ROWS_AT_ONCE)
    values, gradients = zip(*(on_rows(point.rows(slice(at, at + _ROWS_AT_ONCE))) for at in starts), strict=True)
    return _joined(values), _joined(gradients)


def _joined(pieces: Sequence[Tensor | None]) -> Tensor | None:
    known = [piece for piece in pieces if piece is not None]
    return torch.cat(known) if len(known) == len(pieces) else None
