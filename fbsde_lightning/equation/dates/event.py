"""The base of all that happens on dates."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..coefficients import Point
from ..declarations import Occasions
from ..grid import SAME_DATE, Grid
from .operator import ValueMap

if TYPE_CHECKING:
    from ..problem import Problem
    from .brownian_bridge import Passage
    from .exercise import Exercise


class Decisions(NamedTuple):
    """The shape of Y just before a date, as a function of Y just after it."""

    convex: bool = True
    concave: bool = True
    increasing: bool = True
    mixes: bool = False
    """Whether one component of Y reads another."""

    @property
    def present(self) -> bool:
        return not (self.convex and self.concave)

    @property
    def give_bounds(self) -> bool:
        """Whether the value of learned decisions and its dual are true bounds."""
        return self.increasing and (self.convex or self.concave)

    def joined(self, other: "Decisions") -> "Decisions":
        return Decisions(
            self.convex and other.convex,
            self.concave and other.concave,
            self.increasing and other.increasing,
            self.mixes or other.mixes,
        )


class Arrivals(NamedTuple):
    """Paths that arrive on consecutive dates."""

    dates: range
    x: Tensor
    """(dates, batch, d): before any event moves them."""
    passages: Callable[[], Iterable["Passage"]]
    """Gives the steps that lead there, date after date."""


class Event(ABC):
    """One kind of event of a problem, on one grid. Dates go by their numbers, from 0 to the number of steps.

    A subclass must give `value_map`. The other methods have defaults for an event that leaves X as it is and decides
    nothing.

    Attributes:
        argument: The argument of `Problem`, and the field of its declarations, that says when it acts.
        methods: The problem's methods that state it.
        name: For messages.
        dates: Sorted.
        continuous: Whether it acts at all times.
        standing_right: A right to exercise that holds at all times, and so also right beside this event.
    """

    argument: ClassVar[str]
    methods: ClassVar[tuple[str, ...]]
    name: ClassVar[str]
    changes_value = True
    moves_state = False
    standing_right: "Exercise | None" = None

    def __init__(self, problem: "Problem", grid: Grid, times: Tensor, occasions: Occasions) -> None:
        self.problem, self.grid, self.times = problem, grid, times
        first = grid.times[0] - SAME_DATE * grid.maturity
        self.dates = sorted({grid.index(time) for time in occasions.times if time >= first})
        self.continuous = occasions.continuous

    @abstractmethod
    def value_map(self, point: Point, acts: Tensor) -> ValueMap:
        """On the rows of a point. It must leave Y as it is where `acts`, (n, 1), does not hold."""

    def after_steps(self, arrivals: Arrivals) -> ValueMap | None:
        date = self.date_of_each_row(arrivals)
        on_rows = self.value_map(Point(self.times[date, None], arrivals.x.flatten(0, 1)), self.falls_on(date))
        return on_rows.mapped(lambda field: field.unflatten(0, arrivals.x.shape[:2]))

    def at_points(self, date: Tensor, x: Tensor, on_date: Tensor | None) -> ValueMap | None:
        on_rows = self.value_map(Point(self.times[date, None], x), self.acts_at(date, on_date))
        return on_rows.mapped(lambda field: field[None])

    def state_after(self, date: int, x: Tensor) -> Tensor:
        return x

    def states_after(self, date: Tensor, x: Tensor, on_date: Tensor | None) -> Tensor:
        """The same, with a date (n,) for each row."""
        return x

    def date_of_each_row(self, arrivals: Arrivals) -> Tensor:
        dates = torch.arange(arrivals.dates.start, arrivals.dates.stop, device=self.times.device)
        return dates.repeat_interleave(arrivals.x.shape[1])

    def falls_on(self, date: Tensor) -> Tensor:
        """(n, 1), bool, for dates (n,)."""
        own = set(self.dates)
        return torch.tensor([number in own for number in range(len(self.times))], device=self.times.device)[date, None]

    def acts_at(self, date: Tensor, on_date: Tensor | None) -> Tensor:
        """Where `on_date` (n, 1) does not hold, the date has just passed, and only what acts at all times counts."""
        acts = self.falls_on(date)
        return (acts if on_date is None else acts & on_date) | self.continuous

    # For the networks, the pilot and the checks

    def network_inputs(self, point: Point) -> list[Tensor]:
        """Columns (n, 1) along which it gives u a kink."""
        return []

    def decisions(self, arrived: Tensor, values: Tensor) -> Decisions:
        """From states just before each date, (steps + 1, paths, d), and plausible values, (steps + 1, paths, k)."""
        return Decisions()

    def cash_flows(self, point: Point) -> list[Tensor]:
        """What it may pay at these states whether the holder likes it or not."""
        return []

    def trial_points(self, point: Point) -> list[Point]:
        """Points like this one at which its methods may be called."""
        return [point]
