"""The slopes that a solver has learned, and a sample of learned against exact values."""

from typing import NamedTuple

from torch import Tensor

from ..core.derivatives import differentiate, slopes
from ..equation.coefficients import Point, call
from ..equation.equation import Equation
from ..equation.scheme.euler import z_from_gradient
from ..model.fitted import FittedModel
from ..model.trajectory import Trajectory
from ..simulation.rollout import on_steps


def learned_slopes(
    model: FittedModel, equation: Equation, t: Tensor, x: Tensor, y: Tensor, *, partly: bool = False
) -> tuple[Tensor | None, Tensor | None]:
    """The gradient (n, k, d) and Z (n, k, m) that the martingale network holds. Either may be None.

    With `partly`, the gradient is given even if only some of its components mean anything.
    """
    martingale = model.martingale
    if martingale is None or not equation.brownian_dim:
        return None, None
    weights = model.hedge(equation, t, x)
    z, gradient = martingale.z(equation, Point(t, x, y), weights), martingale.gradient(weights)
    # The network hedges Y at the end of the step, and the slopes are wanted at its start.
    [jacobian] = slopes(lambda value: equation.driver(Point(t, x, value, z)), y)
    lengths = equation.times.diff()[(t >= equation.times[1:-1]).sum(1), None]
    discount = 1 / (1 - lengths * jacobian.diagonal(dim1=1, dim2=2)).unsqueeze(2)
    return gradient * discount if gradient is not None and (
        partly or model.hedges_with_gradient
    ) else None, z * discount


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


def sample_paths(model: FittedModel, path: Trajectory) -> PathSample:
    with model.evaluating():
        equation, exact = path.equation, model.exact_equation
        rows = [field.flatten(0, 1).clone() for field in (path.t[:-1], path.x[:-1], path.y)]
        found = learned_slopes(model, equation, *rows)
        gradient, z = (slope if slope is None else slope.cpu().double() for slope in found)
        t, x, y = (field.cpu().double() for field in rows)
        mean = equation.mean(on_steps(path.points, slice(None)))
        mean = None if mean is None else mean.cpu().double()
        exact_y, exact_gradient = differentiate(
            lambda at: call(exact.problem, "exact_value", Point(t, at, mean=mean)), x
        )
        exact_z = None
        if exact_gradient is not None and equation.brownian_dim:
            diffusion = equation.diffusion(Point(rows[0], rows[1], exact_y.to(rows[2]), path.z.flatten(0, 1)))
            exact_z = z_from_gradient(diffusion, exact_gradient.to(diffusion)).cpu().double()
    return PathSample(equation.steps, t, x, y, gradient, z, exact_y, exact_gradient, exact_z)
