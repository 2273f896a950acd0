"""What happens on each date of the grid: the domain is watched, then exercise is offered, then the event acts.

The roll-out, the losses, the adjoint, the bounds and `predict` all ask the calendar, and know none of these kinds.
"""

import copy
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ..coefficients import overrides
from ..declarations import Occasions
from ..grid import SAME_DATE, Grid
from ..problem import Problem
from .brownian_bridge import Passage, crossing
from .operator import Arrival, Event


class Calendar:
    """Dates go by their numbers, from 0 to the number of steps.

    Attributes:
        exercise_dates, event_dates: Sorted.
        changes_value: Whether Y just before some date may differ from Y just after it.
    """

    def __init__(self, problem: Problem, grid: Grid, times: Tensor) -> None:
        declared = problem.declarations
        self._problem, self._grid, self._times = problem, grid, times
        self.has_exercise, self.has_domain = declared.exercise is not None, declared.watch is not None
        self.has_events = declared.events is not None
        self.always_offered = declared.exercise is not None and declared.exercise.continuous
        self.always_watched = declared.watch is not None and declared.watch.continuous
        self.exercise_dates, self._watch_dates = self._dates(declared.exercise), self._dates(declared.watch)
        self.event_dates = self._dates(declared.events)
        self._all_event_times = times.new_tensor(declared.events.times if declared.events else ())
        self.moves_state = self.has_events and overrides(problem, "event_state")
        self.has_event_value = self.has_events and overrides(problem, "event_value")
        self.changes_value = self.has_exercise or self.has_domain or self.has_event_value
        self.is_empty = not (self.has_exercise or self.has_domain or self.has_events)

    def _dates(self, occasions: Occasions | None) -> list[int]:
        first = self._grid.times[0] - SAME_DATE * self._grid.maturity
        return sorted({self._grid.index(time) for time in (occasions.times if occasions else ()) if time >= first})

    def _flags(self, dates: Sequence[int]) -> Tensor:
        """(steps + 1,), bool."""
        chosen = set(dates)
        return torch.tensor([date in chosen for date in range(len(self._times))], device=self._times.device)

    def with_rights_of(self, coarser: "Calendar | None") -> "Calendar":
        """Exercise is offered only on the dates of a coarser grid, or never."""
        other = copy.copy(self)
        times = () if coarser is None else coarser.exercise_times
        other.exercise_dates = sorted(set(map(self._grid.index, times)))
        other.always_offered &= coarser is not None
        return other

    @property
    def exercise_times(self) -> list[float]:
        return [self._grid.times[date] for date in self.exercise_dates]

    @property
    def steps_in_a_period(self) -> float:
        """On average, between the dates on which Y may jump."""
        watched = () if self.always_watched else self._watch_dates
        return self._grid.steps / len({*self.event_dates, *watched, self._grid.steps} - {0})

    def every_nth_date(self, count: int, paths: int) -> Tensor:
        """(steps, paths), for the ends of the steps.

        Exercise gathers around the start, the events and the maturity, so any odd gap falls halfway between two of
        those. What a gap loses grows with its square. So some paths get a long odd gap and the others a short one, in
        the proportion under which they lose as much as equal gaps would.
        """
        kept = torch.zeros(self._grid.steps + 1, paths, dtype=torch.bool, device=self._times.device)
        for first, last in pairwise(sorted({0, *self.event_dates, self._grid.steps})):
            gaps, rest = divmod(last - first, count)
            middle = first + gaps // 2 * count
            kept[first : middle + 1 : count] = kept[middle + rest : last + 1 : count] = True
            if gaps and rest:
                kept[middle + rest, : round(paths * (count - rest) / (2 * count))] = False
        return kept[1:]

    def event_time(self, date: int, rows: int) -> Tensor:
        """(rows, 1). It is the time as it was declared, so that `t == 0.5` holds on that date."""
        return self._times.new_full((rows, 1), self._grid.times[date])

    # X

    def state_after(self, date: int, x: Tensor) -> Tensor:
        if not self.moves_state or date not in self.event_dates:
            return x
        # The method may write into its argument.
        return self._problem.event_state(self.event_time(date, len(x)), x.clone())

    # Y

    def after_steps(
        self, first: int, runs: Sequence[tuple[slice, Any]], passages: Callable[[slice], Passage], arrived: Tensor
    ) -> Arrival:
        """For paths that arrive at `arrived`, (dates, batch, d), on the consecutive dates from `first` on.

        `runs` pairs slices of those dates with the equation of the steps that lead to them, and `passages` gives
        those steps' rows.
        """
        dates, lead = slice(first, first + len(arrived)), arrived.shape[:2]
        t, x = self._times[dates].repeat_interleave(lead[1])[:, None], arrived.flatten(0, 1)

        def on_rows(listed: list[int]) -> Tensor:
            return self._flags(listed)[dates].repeat_interleave(lead[1])[:, None]

        if self.always_watched:
            pieces = [crossing(segment, passages(steps)) for steps, segment in runs]
            inside, left_at, by_jump = (torch.cat(field) for field in zip(*pieces, strict=True))
            exit_value = self._problem.exit_value(t, left_at)
        else:
            inside, exit_value = self._watched(t, x, on_rows(self._watch_dates))
            left_at, by_jump = x, torch.zeros_like(t, dtype=torch.bool)
        if self.always_offered and self.has_domain:
            # Only a jump comes without warning. Before any other exit, a right that holds at all times can be used.
            exit_value = torch.maximum(exit_value, self._offered(t, left_at, ~by_jump))
        obstacle = self._offered(t, x, on_rows(self.exercise_dates))
        places, event = [date - first for date in self.event_dates if dates.start <= date < dates.stop], None
        if places:
            times = torch.cat([self.event_time(first + place, lead[1]) for place in places])
            event = Event(places, self._event(times, arrived[places].flatten(0, 1)))
        return Arrival(inside.unflatten(0, lead), exit_value.unflatten(0, lead), obstacle.unflatten(0, lead), event)

    def after_step(self, date: int, segment: Any, passage: Passage) -> Arrival:
        """The same for the one step that ends on this date."""
        return self.after_steps(date, [(slice(1), segment)], lambda _: passage, passage.landed[None])

    def on_date(self, arrival: Arrival, date: int, arrived: Tensor) -> Arrival:
        """One date of the arrival of whole paths, which get there at `arrived`, (batch, d)."""
        event = None
        if date in self.event_dates:
            event = Event([0], self._event(self.event_time(date, len(arrived)), arrived))
        return Arrival(*(field[date - 1 : date] for field in arrival[:3]), event)  # type: ignore[call-arg, arg-type]

    def at_points(self, date: Tensor, x: Tensor, on_date: Tensor | None = None) -> tuple[Arrival, Tensor]:
        """For states x (n, d) on dates (n,): their arrival, which leads with (1, n), and their states just after.

        Where `on_date` (n, 1) does not hold, the date has just passed, and only what applies at all times counts.
        """
        t = self._times[date, None]

        def applies(listed: list[int]) -> Tensor:
            flags = self._flags(listed)[date, None]
            return flags if on_date is None else flags & on_date

        inside, exit_value = self._watched(t, x, applies(self._watch_dates) | self.always_watched)
        obstacle = self._offered(t, x, applies(self.exercise_dates) | self.always_offered)
        event, after = None, x
        if self.event_dates:
            # A method may look its date up, so rows without an event are given the time of one, and then left out.
            acts = applies(self.event_dates)
            times = torch.where(acts, x.new_tensor(self._grid.times)[date, None], self._grid.times[self.event_dates[0]])
            function = self._event(times, x)
            event = Event([0], lambda y: torch.where(acts, function(y), y))
            after = torch.where(acts, self._problem.event_state(times, x.clone()), x)
        return Arrival(inside[None], exit_value[None], obstacle[None], event), after

    def _watched(self, t: Tensor, x: Tensor, applies: Tensor) -> tuple[Tensor, Tensor]:
        if not self.has_domain:
            return torch.ones_like(t), x.new_zeros(x.shape[0], self._problem.value_dim)
        inside = (self._problem.domain(t, x) > 0).all(1, keepdim=True) | ~applies
        return inside.to(x.dtype), self._problem.exit_value(t, x)

    def _offered(self, t: Tensor, x: Tensor, applies: Tensor) -> Tensor:
        if not self.has_exercise:
            return torch.full_like(t, -torch.inf)
        return torch.where(applies, self._problem.obstacle(t, x), -torch.inf)

    def _event(self, t: Tensor, x: Tensor) -> Callable[[Tensor], Tensor]:
        problem = self._problem
        if not self.always_offered:
            return lambda y: problem.event_value(t, x.clone(), y.clone())
        # A right that holds at all times also holds just after the event, unless that pays nothing.
        obstacle = problem.obstacle(t, problem.event_state(t, x.clone()))
        return lambda y: problem.event_value(t, x.clone(), torch.where((obstacle > y) & (obstacle != 0), obstacle, y))

    # For the networks

    def network_inputs(self, t: Tensor, x: Tensor) -> list[Tensor]:
        """Columns (n, 1) along which u has its kinks."""
        columns = [self._problem.obstacle(t, x)] if self.has_exercise else []
        if self.has_domain:
            columns.append(self._problem.domain(t, x).amin(1, keepdim=True).relu())
        return columns

    def periods(self, t: Tensor, ends: Tensor) -> tuple[Tensor, Tensor]:
        """For times (n, 1), the number of their period and the time left in it.

        The periods end at maturity, and at the events whose places among all events are `ends`.
        """
        maturity = self._grid.maturity
        limits = torch.cat([self._all_event_times[ends], t.new_full((1,), maturity)])
        number = (t + SAME_DATE * maturity >= limits[:-1]).sum(1, keepdim=True)
        return number, (limits[number] - t).abs()
