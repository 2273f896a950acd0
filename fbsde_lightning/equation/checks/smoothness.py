"""What is known of the order of the grid's error, and whether an own step agrees with the coefficients."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ...core.parts import is_shipped
from ...core.statistics import root_mean_square
from ...noise.source import Source
from ..closed_forms import owner
from ..coefficients import Point, overrides, takes
from ..dates.barrier import Barrier
from ..equation import Equation
from ..scheme.euler import diffuse
from .forms import UNKNOWNS, degree_in_the_mean
from .probe import OBJECTIONS, Coefficients, Probe
from .tracing import NONLINEAR

# Halving an interval this often shrinks a continuous change some hundredfold, and leaves a step as it is.
_HALVINGS = 9
_LEFT_AT_A_STEP = 0.05
# In standard deviations of X's noise. Some hundred of the pilot's points then lie this near a kink of g.
_NEAR = 0.01
# The step's noise may differ from the diffusion's by this share, on half of the rows.
_AGREEMENT = 0.2

# A component that takes more values than this is not a regime.
_MOST_REGIMES = 16
_COEFFICIENTS = ("drift", "diffusion", "driver", "jumps")

# "unsettled" is a half, but with a further error that no grid shows until it tells two near steps apart.
Order = Literal["one", "half", "unsettled", "unknown"]


def has_own_step(equation: Equation) -> bool:
    problem = equation.problem
    return overrides(problem, "step") and not is_shipped(owner(type(problem), "step"))


def order_of_error(probe: Probe) -> Order:
    """Euler's scheme has the order one for continuous coefficients and any g, and a half across a step in sigma."""
    equation = probe.equation
    uncounted = not all(source.law.counted for source in equation.sources)
    if in_diffusion := _steps(
        probe, _pairs(probe) if uncounted else _pairs_along_the_noise(probe), only_diffusion=True
    ):
        return "unsettled" if _has_a_step_beside(probe, in_diffusion) else "half"
    # A term in √dt needs noise of that size.
    noisy = equation.brownian_dim > 0 or uncounted
    own_scheme = has_own_step(equation) or moved_by_step_alone(probe).any()
    if (noisy and own_scheme) or (uncounted and equation.calendar.acts_continuously(Barrier)):
        return "unknown"
    # A step may lie where the probe has no points, so one that cannot be ruled out leaves the order open.
    regimes = _moved_by_jumps_alone(probe)
    traced = not any(probe.forms[name].opaque for name in _COEFFICIENTS)
    forms = probe.forms_beside(regimes) if traced and regimes.any() else probe.forms
    compares = any(forms[name].switches & {"x", *UNKNOWNS} for name in _COEFFICIENTS)
    if compares or _steps(probe, _agreeing_in(_pairs(probe), regimes), only_diffusion=False):
        return "unknown"
    return "one"


def _moved_by_jumps_alone(probe: Probe) -> Tensor:
    """(d,): the components that take few values and rest between jumps. No path lingers at a step along them."""
    equation = probe.equation
    if not equation.sources or has_own_step(equation) or not all(source.law.counted for source in equation.sources):
        return torch.zeros_like(probe.point.x[0], dtype=torch.bool)
    x = probe.point.x
    values = 1 + (x.sort(0).values.diff(dim=0) != 0).sum(0)
    return (equation.step(probe.point, probe.brownian(), probe.no_jumps()) == x).all(0) & (values <= _MOST_REGIMES)


def is_nonlinear_in_the_mean(probe: Probe) -> bool:
    """A kink in a mean field's mean leaves a bias of the order of the mean's noise, and not of its variance."""
    equation = probe.equation
    if equation.population is None:
        return False
    point = equation.completed("driver", probe.point.rows(slice(equation.population.size)))
    point = point._replace(mean=equation.mean(point))
    reading = [
        name
        for name in ("drift", "diffusion", "driver", "terminal", "statistics")
        if "mean" in takes(equation.problem, name)
    ]
    return any(degree_in_the_mean(equation.problem, name, point) == NONLINEAR for name in reading)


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
    return _steps(probe, _pairs(probe), only_diffusion=False) is not None


def has_steps_along(probe: Probe, components: Tensor) -> bool:
    """Whether g or a coefficient is discontinuous in these components of X, which are flags (d,)."""

    def terms(x: Tensor) -> Tensor:
        return torch.cat([probe.equation.terminal(x), *probe.coefficients(probe.point._replace(x=x))], 1)

    x = probe.point.x
    try:
        return _bisected(terms, x, torch.where(components, x.roll(1, 0), x)) is not None
    except OBJECTIONS:
        return True


class _Pairs(NamedTuple):
    """Of points, each (n, d + k + k m): X, Y and Z in a row."""

    first: Tensor
    second: Tensor


def _pairs(probe: Probe) -> _Pairs:
    equation, x, y = probe.equation, probe.point.x, probe.point.value
    size = root_mean_square(y - y.mean(0))[:, None] / equation.maturity**0.5
    z = probe.source.normal(*equation.zero_z(x).shape) * size
    points = torch.cat([x, y, z.flatten(1)], 1)
    return _Pairs(points, points.roll(1, 0))


def _pairs_along_the_noise(probe: Probe) -> _Pairs:
    """They agree in the states that only drift or jump. A step along those is not crossed again and again."""
    pairs = _pairs(probe)
    try:
        return _agreeing_in(pairs, (_coefficients_at(probe, pairs.first).variance == 0).all(0))
    except OBJECTIONS:
        return pairs


def _agreeing_in(pairs: _Pairs, components: Tensor) -> _Pairs:
    flags = torch.nn.functional.pad(components, (0, pairs.first.shape[1] - len(components)))
    return pairs._replace(second=torch.where(flags, pairs.first, pairs.second))


def _coefficients_at(probe: Probe, rows: Tensor) -> Coefficients:
    zero_z = probe.equation.zero_z(probe.point.x)
    x, y, z = rows.split([probe.equation.dim, probe.equation.value_dim, zero_z[0].numel()], 1)
    return probe.coefficients(probe.point._replace(x=x, y=y, z=z.reshape(zero_z.shape)))


def _steps(probe: Probe, pairs: _Pairs, only_diffusion: bool) -> _Pairs | None:
    """The pairs, narrowed down to a step between their points, or else to one point. None if none holds a step."""

    def coefficients(rows: Tensor) -> Tensor:
        terms = _coefficients_at(probe, rows)
        return terms.variance if only_diffusion else torch.cat(terms, 1)

    try:
        return _bisected(coefficients, *pairs)
    except OBJECTIONS:
        # It objects to states between those that paths visit, so these form a lattice.
        return None


def _bisected(function: Callable[[Tensor], Tensor], first: Tensor, second: Tensor) -> _Pairs | None:
    """Toward the half over which the function changes most."""
    low, high = function(first), function(second)
    scale = (high - low).abs().amax(0) + 1e-3 * low.abs().amax(0) + 1e-30
    for _ in range(_HALVINGS):
        middle = (first + second) / 2
        value = function(middle)
        below, above = (((value - end).abs() / scale).amax(1, keepdim=True) for end in (low, high))
        lower = below > above
        first, low = torch.where(lower, first, middle), torch.where(lower, low, value)
        second, high = torch.where(lower, middle, second), torch.where(lower, value, high)
    found = ((high - low).abs() > _LEFT_AT_A_STEP * scale).any(1, keepdim=True)
    return _Pairs(first, torch.where(found, second, first)) if found.any() else None


def _has_a_step_beside(probe: Probe, in_diffusion: _Pairs) -> bool:
    """Whether a coefficient has a further step, within one time step's noise of the diffusion's.

    The density of X jumps at the diffusion's step, and the scheme smears that jump over such a distance. So it gives
    the strip between the two steps a wrong weight, on all grids alike.
    """
    first, second = in_diffusion
    noise = (_coefficients_at(probe, first).variance * probe.equation.dt).sqrt()
    gap = second - first
    width = (gap[:, : probe.equation.dim].abs() / noise).nan_to_num(0.0, 0.0).amax(1, keepdim=True)
    reach = (gap / width).nan_to_num(0.0, 0.0, 0.0)
    # One gap is left out, since a point may lie exactly on the diffusion's step.
    sides = _Pairs(first - gap - reach, first - gap), _Pairs(second + gap, second + gap + reach)
    return any(_steps(probe, side, only_diffusion=False) for side in sides)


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
