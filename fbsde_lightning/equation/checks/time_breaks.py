"""Changes of the coefficients in time that a grid does not see, such as a single day of high volatility."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..coefficients import Point
from ..grid import Grid
from .forms import functions_of_the_time
from .probe import Probe

# Over ten years, this looks about twice a day.
_PROBES = 8192
# A change may act on some states only.
_ROWS = 64
# In one call, which keeps it to some tens of megabytes.
_NUMBERS = 2**22
# A change is abrupt if it is this many times the usual one. So many of those are tried on all the probe's rows.
_ABRUPT, _TRIED_BREAKS = 20, 16
# Each becomes a date, and so many double a usual grid.
_MOST_BREAKS = 64
# From the spacing of the probes, this reaches float32's precision in t.
_BISECTIONS = 16
# A coefficient that swings once in ten steps has this relative second difference over an eighth of a step.
_ON_DATES = 2e-3
# Well above what float32's rounding adds to such a difference.
_ROUNDING = 1e-5


class TimeBreaks(NamedTuple):
    share: float
    """Of a coefficient's integral over time, the largest share that the extrapolated grids get wrong."""
    breaks: list[float]
    """The times between dates at which a coefficient changes abruptly."""
    by_step: list[float]
    """Each step's part of that share."""


def find_time_breaks(probe: Probe, grid: Grid) -> TimeBreaks:
    """Compare each step's mean of the coefficients with what its halves and quarters extrapolate to.

    It takes as many of the probe's rows as time allows.
    """
    equation, x = probe.equation, probe.point.x
    if not any("t" in probe.forms[name].reads for name in ("drift", "diffusion", "driver", "jumps")):
        return TimeBreaks(0.0, [], [])
    numbers = equation.dim * (2 + equation.brownian_dim) + equation.value_dim
    rows = equation.population.size if equation.population else min(max(_NUMBERS // (_PROBES * numbers), 4), _ROWS)
    size, few = rows * numbers, _telling_rows(probe, rows)
    within = 4 * max(2, min(_PROBES, 16 * _NUMBERS // size) // (4 * grid.steps))

    def coefficients(times: Tensor) -> Tensor:
        pieces = [_coefficients(probe, part.float(), few) for part in times.split(max(1, _NUMBERS // size))]
        return torch.cat(pieces).double()

    dates = torch.tensor(grid.times, dtype=torch.float64)
    lengths = dates.diff()
    times = (dates[:-1, None] + lengths[:, None] * (torch.arange(within) + 0.5) / within).flatten()
    dense = coefficients(times).unflatten(0, (grid.steps, within))
    quarters = coefficients(grid.refined(4).tensor(x.device, x.dtype)[:-1]).unflatten(0, (grid.steps, 4))
    miss = (dense.mean(1) - 2 * quarters.mean(1) + quarters[:, ::2].mean(1)) * lengths[:, None]
    total = (dense.abs().mean(1) * lengths[:, None]).sum(0).clamp(min=1e-30)
    shares = miss.sum(0).abs() / total
    worst = int(shares.argmax())
    if shares[worst] < 1e-5:
        return TimeBreaks(0.0, [], [])

    values = dense.flatten(0, 1) / total
    changes = values.diff(dim=0).abs().amax(1)
    abrupt = (changes > _ABRUPT * changes.median()) & (changes * grid.longest > 1e-5)
    low, high = times[:-1][abrupt][:_MOST_BREAKS], times[1:][abrupt][:_MOST_BREAKS]
    breaks: list[float] = []
    if len(low):
        before, after = coefficients(low) / total, coefficients(high) / total
        for _ in range(_BISECTIONS):
            middle = coefficients((low + high) / 2) / total
            early = (middle - before).abs().amax(1) > (middle - after).abs().amax(1)
            low, high = torch.where(early, low, (low + high) / 2), torch.where(early, (low + high) / 2, high)
        sharp = ((coefficients(high) - coefficients(low)) / total).abs().amax(1) > (after - before).abs().amax(1) / 2
        breaks = [time for time in high[sharp].tolist() if min(abs(time - knot) for knot in grid.knots) > 1e-5 * time]
    return TimeBreaks(float(shares[worst]), breaks, (miss[:, worst].abs() / total[worst]).tolist())


def _telling_rows(probe: Probe, count: int) -> Point:
    """The probe's first rows, but for some on which the terms change most where a traced function of time is abrupt."""
    equation, point, times = probe.equation, probe.point, torch.linspace(0, probe.equation.maturity, _PROBES + 1)[:-1]
    if equation.population is not None or len(point.x) <= count:
        return point.rows(slice(count))
    stride = max(len(times) * equation.dim * equation.brownian_dim // _NUMBERS, 1)
    times = times[::stride]
    one = equation.completed("driver", point.rows(slice(1))).tiled(len(times))._replace(t=times[:, None])
    methods: list[tuple[str, dict[str, Any]]] = [(name, {}) for name in ("drift", "diffusion", "driver")]
    for kind in equation.sources:
        methods.append(("jump", {"mark": kind.rules.terms.nodes[-1:].expand(len(times), -1), "source": kind.label}))
        methods += [("intensity", {"source": kind.label})] * kind.law.state_dependent
    functions = [f for name, more in methods for f in functions_of_the_time(equation.problem, name, one, **more)]
    changes = torch.cat([one.t, *functions], 1).nan_to_num(0.0, 0.0, 0.0).diff(dim=0).abs()
    places = (changes > _ABRUPT * changes.mean(0)).any(1).nonzero()[:, 0]
    if not len(places):
        return point.rows(slice(count))
    places = places[torch.linspace(0, len(places) - 1, min(len(places), _TRIED_BREAKS)).long()]

    def terms(place: Tensor) -> Tensor:
        return torch.cat(probe.coefficients(point._replace(t=times[place].expand_as(point.t))), 1)

    moves = torch.stack([(terms(place + 1) - terms(place)).abs() for place in places])
    scores = (moves / moves.amax(1, keepdim=True).clamp(min=1e-30)).amax((0, 2))
    return point.rows(torch.cat([scores.topk(count // 4).indices, torch.arange(count - count // 4)]))


def acts_on_dates(probe: Probe) -> bool:
    """Whether a coefficient's value on a date is not its value just after, as for a dividend paid over one step."""
    dates, lengths = probe.equation.times[:-1], probe.equation.times.diff()
    on, after, later, last = (
        _coefficients(probe, dates + lengths * share, probe.point.rows(slice(_ROWS)))
        for share in (0, 1 / 16, 1 / 8, 3 / 16)
    )
    size, at_dates, beside = (lengths @ part.abs() for part in (on, on - 2 * after + later, after - 2 * later + last))
    # A smooth coefficient curves as much just beside a date as on it, so a small payment stands out too.
    return bool((at_dates > torch.minimum(_ON_DATES * size, 2 * beside + _ROUNDING * size)).any())


def _coefficients(probe: Probe, times: Tensor, few: Point) -> Tensor:
    """(times, terms): each coefficient, summed over the states."""
    point = few.tiled(len(times))
    point = point._replace(t=times.repeat_interleave(len(few.x))[:, None], z=probe.equation.zero_z(point.x) + 0.1)
    return torch.cat(probe.coefficients(point), 1).unflatten(0, (len(times), -1)).sum(1)
