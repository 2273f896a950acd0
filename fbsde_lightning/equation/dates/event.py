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

    A kind says what it does to Y in `value_map`, and to X in `moved`. The other methods apply those two to paths and
    to points, and need overriding only for speed, or for what happens between dates.

    Attributes:
        argument: The argument of `Problem`, and the field of its declarations, that says when it acts.
        methods: The problem's methods that state it.
        name: For messages.
        ends_a_period: Whether u jumps in time on its dates, and not only where a choice or an exit is made.
        may_decide: Whether somebody may have a choice on its dates.
        changes_value, moves_state: Whether it changes Y, and X, in this problem.
        dates: Sorted.
        continuous: Whether it acts at all times.
        standing_right: A right to exercise that holds at all times, and so also right beside this event.
    """

    argument: ClassVar[str]
    methods: ClassVar[tuple[str, ...]]
    name: ClassVar[str]
    ends_a_period: ClassVar[bool] = True
    may_decide: ClassVar[bool] = True
    works_in_a_mean_field: ClassVar[bool] = False
    standing_right: "Exercise | None" = None

    def __init__(self, problem: "Problem", grid: Grid, times: Tensor, occasions: Occasions) -> None:
        self.problem, self.grid, self.times = problem, grid, times
        self.dates = self.dates_at(occasions.times)
        self.continuous = occasions.continuous
        if self.continuous:
            self.dates = list(range(grid.steps + 1))
        self.changes_value, self.moves_state = True, type(self).moved is not Event.moved

    # What a kind defines

    @abstractmethod
    def value_map(self, point: Point, acts: Tensor) -> ValueMap:
        """At states just before it. The map must leave Y as it is on the rows where `acts`, (n, 1), does not hold."""

    def moved(self, point: Point) -> Tensor:
        """X just after it, (n, d)."""
        return point.x

    @abstractmethod
    def decisions(self, arrived: Tensor, values: Tensor) -> Decisions:
        """As far as they show at these states just before each date, (steps + 1, paths, d), and values."""

    def is_affine(self, point: Point) -> bool:
        """Whether it leaves nobody a choice, at any state. The point has a y."""
        return not (self.may_decide and self.changes_value)

    @abstractmethod
    def cash_flows(self, point: Point) -> list[Tensor]:
        """What it may pay at these states, whether the holder likes it or not."""

    def network_inputs(self, point: Point) -> list[Tensor]:
        """Columns (n, 1) along which it gives u a kink."""
        return []

    def trial_points(self, point: Point) -> list[Point]:
        """Points like this one at which its methods may be called."""
        return [point]

    # On paths

    def after_steps(self, arrivals: Arrivals) -> ValueMap | None:
        """The map for all those dates, which leads with (dates, batch). None if it acts on none of them."""
        date = self.date_of_each_row(arrivals)
        on_rows = self.value_map(Point(self.times[date, None], arrivals.x.flatten(0, 1)), self.falls_on(date))
        return on_rows.mapped(lambda field: field.unflatten(0, arrivals.x.shape[:2]))

    def state_after(self, date: int, x: Tensor) -> Tensor:
        """X just after this date, from states (n, d) just before it."""
        return self.moved(Point(self.time_of(date, len(x)), x)) if self.moves_state and date in self.dates else x

    # At points, each with a date (n,) of its own. Where `on_date` (n, 1) does not hold, that date has just passed.

    def at_points(self, date: Tensor, x: Tensor, on_date: Tensor | None) -> ValueMap | None:
        """The map, which leads with (1, n)."""
        on_rows = self.value_map(Point(self.times[date, None], x), self.acts_at(date, on_date))
        return on_rows.mapped(lambda field: field[None])

    def states_after(self, date: Tensor, x: Tensor, on_date: Tensor | None) -> Tensor:
        if not (self.moves_state and self.dates):
            return x
        acts = self.acts_at(date, on_date)
        return torch.where(acts, self.moved(Point(self.times_of(date, acts), x)), x)

    def acts_at(self, date: Tensor, on_date: Tensor | None) -> Tensor:
        acts = self.falls_on(date)
        return (acts if on_date is None else acts & on_date) | self.continuous

    # Dates and their times

    def dates_at(self, times: Iterable[float]) -> list[int]:
        """Of those times that lie on its grid."""
        grid = self.grid
        first, last = grid.times[0] - SAME_DATE * grid.maturity, grid.maturity * (1 + SAME_DATE)
        return sorted({grid.index(time) for time in times if first <= time <= last})

    def date_of_each_row(self, arrivals: Arrivals) -> Tensor:
        dates = torch.arange(arrivals.dates.start, arrivals.dates.stop, device=self.times.device)
        return dates.repeat_interleave(arrivals.x.shape[1])

    def falls_on(self, date: Tensor) -> Tensor:
        """(n, 1), bool, for dates (n,)."""
        own = set(self.dates)
        return torch.tensor([number in own for number in range(len(self.times))], device=self.times.device)[date, None]

    def time_of(self, date: int, rows: int) -> Tensor:
        """(rows, 1): the time as it was declared, so that `t == 0.5` holds on that date."""
        return self.times.new_full((rows, 1), self.grid.times[date])

    def times_of(self, date: Tensor, acts: Tensor) -> Tensor:
        """That time for each row. A method may look its date up, so rows where it does not act get one of its times."""
        return torch.where(acts, self.times.new_tensor(self.grid.times)[date, None], self.grid.times[self.dates[0]])
