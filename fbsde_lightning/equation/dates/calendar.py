"""A problem's events on one grid, and the operator that they make together."""

import copy
import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor

from ..coefficients import Point
from ..grid import Grid
from .barrier import Barrier
from .brownian_bridge import Passage
from .event import Arrivals, Decisions, Event
from .exercise import Exercise
from .operator import DateOperator
from .scheduled import ScheduledEvent

if TYPE_CHECKING:
    from ..problem import Problem

# On a shared date they act in this order.
EVENT_KINDS: tuple[type[Event], ...] = (Barrier, Exercise, ScheduledEvent)
_Kind = TypeVar("_Kind", bound=Event)


class Calendar:
    """Dates go by their numbers, from 0 to the number of steps.

    Attributes:
        events: In the order in which they act.
        changes_value: Whether Y just before some date may differ from Y just after it.
        moves_state: The same for X.
        period_ends: The dates on which u jumps in time.
    """

    def __init__(self, events: Iterable[Event]) -> None:
        self.events = [copy.copy(event) for event in events]
        exercise = self.find(Exercise)
        for event in self.events:
            event.standing_right = exercise if exercise and exercise.continuous and event is not exercise else None
        self.changes_value = any(event.changes_value for event in self.events)
        self.moves_state = any(event.moves_state for event in self.events)
        self.period_ends = sorted({date for event in self.events if event.ends_a_period for date in event.dates})

    @classmethod
    def of(cls, problem: "Problem", grid: Grid, times: Tensor) -> "Calendar":
        declared = ((kind, getattr(problem.declarations, kind.argument)) for kind in EVENT_KINDS)
        return cls(kind(problem, grid, times, occasions) for kind, occasions in declared if occasions is not None)

    def find(self, kind: type[_Kind]) -> _Kind | None:
        return next((event for event in self.events if isinstance(event, kind)), None)

    def acts_continuously(self, kind: type[Event]) -> bool:
        return any(isinstance(event, kind) and event.continuous for event in self.events)

    def with_exercise_dates_of(self, coarser: "Calendar | None") -> "Calendar":
        if coarser is None:
            return Calendar(event for event in self.events if not isinstance(event, Exercise))
        other = Calendar(self.events)
        if (own := other.find(Exercise)) and (theirs := coarser.find(Exercise)):
            own.dates = own.dates_at(theirs.grid.times[date] for date in theirs.dates)
        return other

    def state_after(self, date: int, x: Tensor) -> Tensor:
        for event in self.events:
            x = event.state_after(date, x)
        return x

    def after_steps(self, arrivals: Arrivals) -> DateOperator:
        """The operator for paths that arrive on consecutive dates. Each event sees X as the earlier ones left it."""
        maps = []
        for event in self.events:
            maps.append(event.after_steps(arrivals))
            if event.moves_state and event is not self.events[-1]:
                arrivals = arrivals._replace(x=torch.stack(list(map(event.state_after, arrivals.dates, arrivals.x))))
        return DateOperator(maps)

    def after_step(self, date: int, passage: Passage) -> DateOperator:
        """The operator for the one step that ends on this date."""
        return self.after_steps(Arrivals(range(date, date + 1), passage.landed[None], lambda: [passage]))

    def at_points(self, date: Tensor, x: Tensor, on_date: Tensor | None = None) -> tuple[DateOperator, Tensor]:
        """For states x (n, d) on dates (n,): their operator, which leads with (1, n), and their states just after.

        Where `on_date` (n, 1) does not hold, the date has just passed, and only what acts at all times counts.
        """
        maps = []
        for event in self.events:
            maps.append(event.at_points(date, x, on_date))
            x = event.states_after(date, x, on_date)
        return DateOperator(maps), x

    def on_first_date(self, x: Tensor) -> tuple[DateOperator, Tensor]:
        return self.at_points(torch.zeros(len(x), dtype=torch.long, device=x.device), x)

    def network_inputs(self, point: Point) -> list[Tensor]:
        """Columns (n, 1) along which u has its kinks. Checkpoints rely on their order."""
        return [column for event in reversed(self.events) for column in event.network_inputs(point)]

    def decisions(self, arrived: Tensor, values: Tensor) -> Decisions:
        """As far as they show at these states just before each date, (steps + 1, paths, d), and values."""
        each = (event.decisions(arrived, values) for event in self.events)
        return functools.reduce(Decisions.joined, each, Decisions())

    def is_affine(self, point: Point) -> bool:
        return all(event.is_affine(point) for event in self.events)

    @property
    def decision_dates(self) -> set[int]:
        """Those after the first on which somebody may have a choice."""
        choosing = (event for event in self.events if event.changes_value and event.may_decide)
        return {date for event in choosing for date in event.dates} - {0}
