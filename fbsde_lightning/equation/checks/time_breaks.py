"""Changes of the terms in time that a grid does not see, such as a single day of high volatility."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core.columns import matrix_times_vector
from ...core.deterministic import running_sums
from ...noise.source import Source
from ..coefficients import Point, call
from ..grid import Grid
from .forms import form_of, functions_of_the_time
from .probe import Probe
from .time_scan import ABRUPT, NUMBERS_IN_A_CALL, PROBED_TIMES, Scan, summed_over_states

# A change may act on some states only.
_ROWS = 64
# So many abrupt changes are tried on all the probe's rows.
_TRIED_BREAKS = 16
# A coefficient that swings once in ten steps has this relative second difference over an eighth of a step.
_ON_DATES = 2e-3
# Well above what float32's rounding adds to such a difference.
_ROUNDING = 1e-5


class TimeBreaks(NamedTuple):
    share: float
    """The largest share of a term that the grids get wrong."""
    breaks: list[float]
    """The times between dates at which a coefficient changes abruptly."""
    by_step: list[float]
    """Each step's part of that share."""


def _apart_from(dates: Sequence[float], times: list[float]) -> list[float]:
    return [time for time in times if min(abs(time - date) for date in dates) > 1e-5 * time]


def find_time_breaks(probe: Probe, grid: Grid) -> TimeBreaks:
    """Of the coefficients' integrals. Each step's mean is compared with what its halves and quarters extrapolate to."""
    equation, x = probe.equation, probe.point.x
    if not any("t" in form.reads for name, form in probe.forms.items() if name != "step"):
        return TimeBreaks(0.0, [], [])
    numbers = equation.dim * (2 + equation.brownian_dim) + equation.value_dim
    rows = (
        equation.population.size
        if equation.population
        else min(max(NUMBERS_IN_A_CALL // (PROBED_TIMES * numbers), 4), _ROWS)
    )
    scan = Scan.of(partial(_all_coefficients, probe), _telling_rows(probe, rows), numbers, grid)
    lengths = torch.tensor(grid.times, dtype=torch.float64).diff()[:, None]
    points = scan.at(grid.refined(4).tensor(x.device, x.dtype)[:-1]).unflatten(0, (grid.steps, 4))
    whole, halves, quarters = (points[:, ::stride].mean(1) for stride in (4, 2, 1))
    miss = (scan.values.mean(1) - 2 * quarters + halves) * lengths
    total = (scan.values.abs().mean(1) * lengths).sum(0).clamp(min=1e-30)
    # What is missed on one day may be made up on another, and still count in between. Smooth terms are left out here.
    meanwhile = running_sums(miss - (2 * quarters - 3 * halves + whole) / 3 * lengths).abs().amax(0)
    shares = torch.maximum(miss.sum(0).abs(), meanwhile) / total
    worst = int(shares.argmax())
    if shares[worst] < _ROUNDING:
        return TimeBreaks(0.0, [], [])
    breaks = _apart_from(grid.knots, scan.breaks(total, _ROUNDING / grid.longest))
    return TimeBreaks(float(shares[worst]), breaks, (miss[:, worst].abs() / total[worst]).tolist())


def find_boundary_breaks(probe: Probe, grid: Grid) -> TimeBreaks:
    """Of what acts at all times, as a barrier or an American right does.

    One moment may decide the value there. So the share is the farthest that such a term strays from the line between
    two dates, beside its spread over the states.
    """
    problem, few = probe.equation.problem, probe.point.rows(slice(_ROWS))
    methods = [name for event in probe.equation.calendar.events if event.continuous for name in event.methods]
    if not (methods := [name for name in methods if "t" in form_of(problem, name, few.rows(slice(4))).reads]):
        return TimeBreaks(0.0, [], [])

    def terms(point: Point) -> Tensor:
        return torch.cat([call(problem, name, point) for name in methods], 1).nan_to_num(0.0, 0.0, 0.0)

    scan = Scan.of(terms, few, probe.equation.dim, grid)
    spread = len(few.x) * terms(probe.point).double().std(0)
    scale = (spread + scan.values.flatten(0, 1).std(0) + 1e-3 * scan.values.abs().mean((0, 1))).clamp(min=1e-30)
    line = scan.values[:, :1].lerp(scan.values[:, -1:], torch.linspace(0, 1, scan.times.shape[1]).double()[:, None])
    strays = ((scan.values - line).abs() / scale).amax((1, 2))
    return TimeBreaks(float(strays.max()), _apart_from(grid.times, scan.breaks(scale, _ON_DATES)), strays.tolist())


def _all_coefficients(probe: Probe, point: Point) -> Tensor:
    """With a Z and a G of Y's size, and with what the variances do not show: correlations, and the jumps' signs."""
    equation, forms, y = probe.equation, probe.forms, probe.point.value
    size = float(y.std(0).nan_to_num(0.0).mean() + 0.01 * y.abs().mean()) or 1.0
    point = point._replace(
        z=equation.zero_z(point.x) + size / (equation.maturity * max(equation.brownian_dim, 1)) ** 0.5,
        jump_term=equation.zero_jump_term(point.x) + size / equation.maturity,
    )
    terms = list(probe.coefficients(point))
    if "t" in forms["diffusion"].reads and equation.dim > 1:
        diffusion, mix = equation.diffusion(point), 1 + Source(0, y.device, y.dtype).uniform(equation.dim)
        if diffusion.ndim == 3:
            directions = torch.nn.functional.normalize(diffusion, dim=2)
            terms.append(matrix_times_vector(directions, mix @ directions))
        elif equation.mixing is not None:
            terms.append(diffusion.sign())
    for kind in equation.sources:
        nodes = kind.rules.terms.nodes
        mark = nodes[3 * len(nodes) // 4].expand(len(point.x), -1)
        if "t" in forms["jumps"].reads:
            terms.append(kind.jump(point, mark))
        if "t" in forms["jump_integrand"].reads:
            terms.append(kind.integrand(point, mark, torch.full_like(point.value, size)))
    return torch.cat(terms, 1).nan_to_num(0.0, 0.0, 0.0)


def _telling_rows(probe: Probe, count: int) -> Point:
    """The probe's first rows, but for some on which the terms change most where a traced function of time is abrupt."""
    equation, point, times = (
        probe.equation,
        probe.point,
        torch.linspace(0, probe.equation.maturity, PROBED_TIMES + 1)[:-1],
    )
    if equation.population is not None or len(point.x) <= count:
        return point.rows(slice(count))
    stride = max(len(times) * equation.dim * equation.brownian_dim // NUMBERS_IN_A_CALL, 1)
    times = times[::stride]
    one = equation.completed("driver", point.rows(slice(1))).tiled(len(times))._replace(t=times[:, None])
    methods: list[tuple[str, dict[str, Any]]] = [(name, {}) for name in ("drift", "diffusion", "driver")]
    for kind in equation.sources:
        methods.append(("jump", {"mark": kind.rules.terms.nodes[-1:].expand(len(times), -1), "source": kind.label}))
        methods += [("intensity", {"source": kind.label})] * kind.law.state_dependent
    functions = [f for name, more in methods for f in functions_of_the_time(equation.problem, name, one, **more)]
    changes = torch.cat([one.t, *functions], 1).nan_to_num(0.0, 0.0, 0.0).diff(dim=0).abs()
    places = (changes > ABRUPT * changes.mean(0)).any(1).nonzero()[:, 0]
    if not len(places):
        return point.rows(slice(count))
    places = places[torch.linspace(0, len(places) - 1, min(len(places), _TRIED_BREAKS)).long()]

    def terms(place: Tensor) -> Tensor:
        return _all_coefficients(probe, point._replace(t=times[place].expand_as(point.t)))

    moves = torch.stack([(terms(place + 1) - terms(place)).abs() for place in places])
    scores = (moves / moves.amax(1, keepdim=True).clamp(min=1e-30)).amax((0, 2))
    return point.rows(torch.cat([scores.topk(count // 4).indices, torch.arange(count - count // 4)]))


def acts_on_dates(probe: Probe) -> bool:
    """Whether a coefficient's value on a date is not its value just after, as for a dividend paid over one step."""
    dates, lengths = probe.equation.times[:-1], probe.equation.times.diff()

    def terms(point: Point) -> Tensor:
        return torch.cat(probe.coefficients(point._replace(z=probe.equation.zero_z(point.x) + 0.1)), 1)

    few = probe.point.rows(slice(_ROWS))
    on, after, later, last = (
        summed_over_states(terms, dates + lengths * share, few) for share in (0, 1 / 16, 1 / 8, 3 / 16)
    )
    size, at_dates, beside = (lengths @ part.abs() for part in (on, on - 2 * after + later, after - 2 * later + last))
    # A smooth coefficient curves as much just beside a date as on it, so a small payment stands out too.
    return bool((at_dates > torch.minimum(_ON_DATES * size, 2 * beside + _ROUNDING * size)).any())
