"""Learned values beside the problem's exact ones. Only what scores a run reads those."""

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
        exact_y, exact_gradient = differentiate(lambda x: call(exact.problem, "exact_value", on_cpu.at(x)), on_cpu.x)
        exact_z = None
        if exact_gradient is not None and equation.brownian_dim:
            diffusion = equation.diffusion(point._replace(y=exact_y.to(point.x)))
            exact_z = z_from_gradient(diffusion, exact_gradient.to(diffusion)).cpu().double()
        alive = lives_and_payments(model, path)[0][:-1].flatten().cpu()
    exacts = exact_y, exact_gradient, exact_z
    return PathSample(equation.steps, on_cpu.t, on_cpu.x, on_cpu.value, gradient, z, *exacts, alive)
