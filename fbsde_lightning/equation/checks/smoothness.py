"""What is known of the order of the grid's error, and whether an own step agrees with the coefficients."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from ...core.parts import is_shipped
from ...core.statistics import root_mean_square
from ...noise.source import Source
from ..closed_forms import owner
from ..coefficients import Point, overrides
from ..dates.barrier import Barrier
from ..equation import Equation
from ..scheme.euler import diffuse
from .forms import UNKNOWNS
from .probe import OBJECTIONS, Probe

# Halving an interval this often shrinks a continuous change some hundredfold, and leaves a step as it is.
_HALVINGS = 9
_LEFT_AT_A_STEP = 0.05
# In standard deviations of X's noise. Some hundred of the pilot's points then lie this near a kink of g.
_NEAR = 0.01
# The step's noise may differ from the diffusion's by this share, on half of the rows.
_AGREEMENT = 0.2

_COEFFICIENTS = ("drift", "diffusion", "driver", "jumps")

Order = Literal["one", "half", "unknown"]


def has_own_step(equation: Equation) -> bool:
    problem = equation.problem
    return overrides(problem, "step") and not is_shipped(owner(type(problem), "step"))


def order_of_error(probe: Probe) -> Order:
    """Euler's scheme has the order one for continuous coefficients and any g, and a half across a step in sigma."""
    equation = probe.equation
    if _switches(probe, "diffusion") and _shows_a_step(probe, only_diffusion=True):
        return "half"
    uncounted = not all(source.law.counted for source in equation.sources)
    # A term in √dt needs noise of that size.
    noisy = equation.brownian_dim > 0 or uncounted
    own_scheme = has_own_step(equation) or moved_by_step_alone(probe).any()
    if (noisy and own_scheme) or (uncounted and equation.calendar.acts_continuously(Barrier)):
        return "unknown"
    # A step may lie where the probe has no points, so one that cannot be ruled out leaves the order open.
    return "unknown" if _switches(probe, *_COEFFICIENTS) else "one"


def _switches(probe: Probe, *names: str) -> bool:
    return any(probe.forms[name].switches & {"x", *UNKNOWNS} for name in names)


def moved_by_step_alone(probe: Probe) -> Tensor:
    """(d,): the components that `step` moves though no coefficient does, as a running maximum."""
    equation, point = probe.equation, probe.point
    if not overrides(equation.problem, "step"):
        return torch.zeros(equation.dim, dtype=torch.bool)
    brownian, stated = probe.brownian(), equation.drift(point) != 0
    if equation.brownian_dim:
        stated |= diffuse(equation.diffusion(point), brownian) != 0
    for kind in equation.sources:
        stated |= kind.compensator(point) != 0
    return (equation.step(point, brownian, probe.no_jumps()) != point.x).any(0) & ~stated.any(0)


def reflected_by_step(probe: Probe) -> Tensor:
    """(d,): the components that an own step reflects or absorbs. Half the noise leaves a quarter of a smooth bend."""
    equation, point = probe.equation, probe.point
    if not has_own_step(equation):
        return torch.zeros(equation.dim, dtype=torch.bool)
    brownian, jumps = probe.brownian(), probe.no_jumps()
    up, half_up, still, half_down, down = (equation.step(point, s * brownian, jumps) for s in (1, 0.5, 0, -0.5, -1))
    whole, half = (up + down - 2 * still).abs(), (half_up + half_down - 2 * still).abs()
    return (whole > 16 * half + 1e-5 * (up.abs() + down.abs())).any(0)


def has_steps(probe: Probe) -> bool:
    """Whether a coefficient is discontinuous in X, Y or Z, between some two of the probe's points."""
    return _switches(probe, *_COEFFICIENTS) and _shows_a_step(probe, only_diffusion=False)


def _shows_a_step(probe: Probe, only_diffusion: bool) -> bool:
    equation, x, y = probe.equation, probe.point.x, probe.point.value
    size = root_mean_square(y - y.mean(0))[:, None] / equation.maturity**0.5
    z = probe.source.normal(*equation.zero_z(x).shape) * size
    points, widths = torch.cat([x, y, z.flatten(1)], 1), [x.shape[1], y.shape[1], z[0].numel()]

    def coefficients(rows: Tensor) -> Tensor:
        state, value, slope = rows.split(widths, 1)
        terms = probe.coefficients(probe.point._replace(x=state, y=value, z=slope.reshape(z.shape)))
        return terms.variance if only_diffusion else torch.cat(terms, 1)

    try:
        return _is_discontinuous(coefficients, points, points.roll(1, 0))
    except OBJECTIONS:
        # It objects to states between those that paths visit, so these form a lattice.
        return False


def _is_discontinuous(function: Callable[[Tensor], Tensor], first: Tensor, second: Tensor) -> bool:
    """By bisection toward the half over which the function changes most."""
    low, high = function(first), function(second)
    scale = (high - low).abs().amax(0) + 1e-3 * low.abs().amax(0) + 1e-30
    for _ in range(_HALVINGS):
        middle = (first + second) / 2
        value = function(middle)
        lower = ((value - low).abs() / scale).amax(1, keepdim=True) > ((high - value).abs() / scale).amax(
            1, keepdim=True
        )
        first, low = torch.where(lower, first, middle), torch.where(lower, low, value)
        second, high = torch.where(lower, middle, second), torch.where(lower, value, high)
    return bool(((high - low).abs() > _LEFT_AT_A_STEP * scale).any())


def is_smooth(equation: Equation, x: Tensor, move_scale: Tensor, value_scale: Tensor) -> bool:
    """Whether g has no kink and the features do not change in time, so that a network of both is smooth.

    Over a quarter of the distance, the mean square of g's second derivative is the same, or four times at a kink.
    """
    move, t = Source(0, x.device, x.dtype).normal(*x.shape) * move_scale, torch.zeros_like(x[:, :1])

    def curvature(size: float) -> Tensor:
        second = equation.terminal(x + size * move) - 2 * equation.terminal(x) + equation.terminal(x - size * move)
        return (second / size**2 / value_scale).square().nanmean(0)

    later = torch.linspace(0, equation.maturity, len(x))[:, None]
    timeless = torch.equal(equation.features(Point(t, x)), equation.features(Point(later, x)))
    # A kink that matters gives some tens, and rounding far under the margin.
    return timeless and not (curvature(_NEAR) > 2 * curvature(4 * _NEAR) + 0.01).any()


def step_ignores_diffusion(probe: Probe) -> bool:
    """On a fine grid, the part of any right step that is odd in dW is diffusion * dW."""
    fine, sample, (t, x, *_) = probe.equation, probe.point, probe.point
    if not has_own_step(fine) or not fine.brownian_dim or not overrides(fine.problem, "diffusion"):
        return False
    brownian, jumps = probe.brownian(), probe.no_jumps()
    odd = (fine.step(sample, brownian, jumps) - fine.step(sample, -brownian, jumps)) / 2
    stated = diffuse(fine.diffusion(sample), brownian)
    differs = ((odd - stated).abs() > _AGREEMENT * stated.abs() + 1e-6 * x.abs()) & (stated != 0)
    # A reflecting or absorbing step differs near its boundary, so the rows of one date are judged together.
    dates = t[:, 0].unique(return_inverse=True)[1]
    counts = torch.bincount(dates)[:, None]
    shares = torch.zeros(len(counts), x.shape[1]).index_add(0, dates, differs.float()) / counts
    return bool((((shares > 0.9) * counts).sum(0) > 0.15 * len(x)).any())
