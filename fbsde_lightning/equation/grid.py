"""The time grid: equal steps between the dates that it must contain."""

import math
import numbers
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.errors import InputError, real, shown, whole

MAX_TIME_STEPS = 100_000
# Dates closer than this share of the horizon are one date, since float32 could not tell them apart.
SAME_DATE = 2e-6
# A time within this share of a step of a date is taken to be that date.
_NEAR_A_DATE = 1e-4
# A named date is moved up by this share, three roundings of float32, so that `t >= date` holds on the date.
_NUDGE = 3.6e-7
# Times this share before and after a date are on either side of anything that changes on it.
JUST_BESIDE = 1e-6

# Every time (the word is the caller's), a number of equal dates, or a list of times.
Schedule = str | int | Sequence[float]


class EqualSteps(NamedTuple):
    """Consecutive steps of one length."""

    steps: slice
    dt: float


@dataclass(frozen=True)
class Grid:
    """`counts[i]` equal steps lead from `knots[i]` to `knots[i + 1]`."""

    knots: tuple[float, ...]
    counts: tuple[int, ...]

    @classmethod
    def through(cls, maturity: float, steps: int, dates: Iterable[float] = ()) -> "Grid":
        """The grid that contains the dates, and has no step longer than maturity / steps."""
        knots = [0.0]
        for date in sorted(dates):
            if min(date - knots[-1], maturity - date) > SAME_DATE * maturity:
                knots.append(date)
        knots.append(maturity)
        counts = [max(1, math.ceil((end - start) / maturity * steps - 1e-6)) for start, end in pairwise(knots)]
        whole("the number of time steps", sum(counts), most=MAX_TIME_STEPS)
        return cls(tuple(knots), tuple(counts))

    def refined(self, factor: int) -> "Grid":
        return Grid(self.knots, tuple(count * factor for count in self.counts))

    def coarsened(self, factor: int) -> "Grid":
        return Grid(self.knots, tuple(math.ceil(count / factor) for count in self.counts))

    def refined_on(self, steps: slice, factor: int) -> "Grid":
        """With only these steps split."""
        edges = sorted({*map(self.index, self.knots), steps.start, steps.stop})
        counts = (
            (end - start) * (factor if steps.start <= start < steps.stop else 1) for start, end in pairwise(edges)
        )
        named = {self.index(knot): knot for knot in self.knots}
        return Grid(tuple(named.get(edge, self.times[edge]) for edge in edges), tuple(counts))

    def refined_where_worst(self, errors: Sequence[float], factor: int) -> "Grid":
        """With those steps split that hold a tenth of the largest error. The errors are those of the last steps."""
        grid, last, least = self, self.steps, max(errors) / 10
        for split, steps in groupby(error > least for error in reversed(errors)):
            first = last - len(list(steps))
            grid, last = grid.refined_on(slice(first, last), factor) if split else grid, first
        return grid

    def split_at(self, time: float) -> "Grid":
        """With the step that holds this time cut in two there. No other date moves."""
        if abs(self.times[self.index(time)] - time) <= _NEAR_A_DATE * self.longest:
            return self
        later = bisect_left(self.times, time)
        grid = self.refined_on(slice(later - 1, later), 1)
        place = bisect_left(grid.knots, time)
        knots = (*grid.knots[:place], time, *grid.knots[place:])
        return Grid(knots, (*grid.counts[:place], 1, *grid.counts[place:]))

    def squeezed(self, time: float, end: float) -> "Grid":
        """The steps that led from 0 to the knot `end` now start at `time`, and half as many lead there."""
        knots = [time + knot * (end - time) / end if knot < end else knot for knot in self.knots]
        return Grid((0.0, *knots), (math.ceil(self.index(end) / 2), *self.counts))

    def from_date(self, date: int, until: int | None = None) -> "Grid":
        """The rest of the grid, or its part up to a later date."""
        until = self.steps if until is None else until
        later = [*(knot for knot in self.knots if date < self.index(knot) < until), self.times[until]]
        edges = [date, *map(self.index, later)]
        return Grid((self.times[date], *later), tuple(end - start for start, end in pairwise(edges)))

    def stretched(self, old: "Grid", new: "Grid") -> "Grid":
        """This refinement of `old`, with as many steps, stretched so that it holds the dates of `new`."""
        if old.knots == new.knots:
            return self
        if len(old.knots) != len(new.knots):
            raise InputError("that changes the number of dates that the networks were built for")
        return Grid(tuple(np.interp(self.knots, old.knots, new.knots).tolist()), self.counts)

    @property
    def horizon(self) -> float:
        return self.knots[-1] - self.knots[0]

    def including(self, dates: Iterable[float]) -> "Grid":
        """No step gets longer, so that what was refined stays so."""
        knots = Grid.through(self.maturity, 1, [*self.knots, *dates]).knots
        lengths = [(end - start) / count for (start, end), count in zip(pairwise(self.knots), self.counts, strict=True)]
        spans = [
            (end - start, lengths[bisect_left(self.knots, (start + end) / 2) - 1]) for start, end in pairwise(knots)
        ]
        return Grid(knots, tuple(max(1, math.ceil(span / length - 1e-6)) for span, length in spans))

    @property
    def maturity(self) -> float:
        return self.knots[-1]

    @cached_property
    def steps(self) -> int:
        return sum(self.counts)

    @cached_property
    def segments(self) -> list[EqualSteps]:
        found: list[EqualSteps] = []
        for (start, end), count in zip(pairwise(self.knots), self.counts, strict=True):
            dt, first = (end - start) / count, found[-1].steps.stop if found else 0
            if found and math.isclose(dt, found[-1].dt, rel_tol=1e-9):
                found[-1] = EqualSteps(slice(found[-1].steps.start, first + count), found[-1].dt)
            else:
                found.append(EqualSteps(slice(first, first + count), dt))
        return found

    @property
    def longest(self) -> float:
        return max(segment.dt for segment in self.segments)

    @cached_property
    def times(self) -> list[float]:
        spans = zip(pairwise(self.knots), self.counts, strict=True)
        inner = [start + (end - start) * index / count for (start, end), count in spans for index in range(count)]
        return [*inner, self.maturity]

    def tensor(self, device: torch.device, dtype: torch.dtype) -> Tensor:
        """The times as the problem's methods get them, (steps + 1,)."""
        if len(self.counts) == 1 and self.knots[0] == 0:
            return torch.linspace(0, self.maturity, self.steps + 1, device=device, dtype=dtype)
        named = {self.index(knot) for knot in self.knots[:-1]}
        times = [time * (1 + _NUDGE * (index in named)) for index, time in enumerate(self.times)]
        return torch.tensor(times, dtype=torch.float64).to(device, dtype)

    def index(self, time: float) -> int:
        """The number of the nearest date."""
        later = min(max(bisect_left(self.times, time), 1), self.steps)
        return later - (time - self.times[later - 1] < self.times[later] - time)


def listed_dates(name: str, dates: Any, maturity: float) -> tuple[float, ...]:
    """A user's list of times, checked against the horizon and sorted."""
    dates = dates.tolist() if hasattr(dates, "tolist") else dates
    if isinstance(dates, str) or not isinstance(dates, Iterable):
        raise InputError(f"{name} must be a list of times, got {shown(dates)}")
    times = sorted(real(f"each time in {name}", date) for date in dates)
    for time in times:
        if not 0 <= time <= maturity * (1 + SAME_DATE):
            raise InputError(f"{name} has the time {time:g}, outside the horizon from 0 to {maturity:g}")
    return tuple(min(time, maturity) for time in times)


def scheduled_dates(name: str, schedule: Schedule, always: str | None, maturity: float) -> tuple[float, ...] | None:
    """The times of a schedule, or None for the word `always`."""
    if isinstance(schedule, str):
        if schedule != always:
            word = f"'{always}', " if always else ""
            raise InputError(f"{name} must be {word}a number of dates or a list of times, got {shown(schedule)}")
        return None
    if isinstance(schedule, numbers.Real):
        count = whole(name, schedule, most=MAX_TIME_STEPS)
        return tuple(maturity * (index + 1) / count for index in range(count))
    if not (dates := listed_dates(name, schedule, maturity)):
        raise InputError(f"{name} is an empty list")
    return dates
