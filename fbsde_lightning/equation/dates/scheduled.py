"""A problem's own events: on listed dates `event_state` moves X, and `event_value` pays or decides."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...core.derivatives import slopes
from ...noise.source import Source
from ..checks.forms import form_of
from ..checks.tracing import NONLINEAR
from ..coefficients import Point, call, overrides
from ..declarations import Occasions
from ..grid import SAME_DATE, Grid
from .event import Arrivals, Decisions, Event
from .exercise import Stopping
from .operator import Settlement, ValueMap, times_vector

if TYPE_CHECKING:
    from ..problem import Problem

# A decision that shows on none of so many paths of a date gets no networks of its own.
_ROWS_ON_A_DATE = 512
# As a share of the sizes involved, well above float32's rounding.
_ROUNDING = 1e-5
# Each period between events is one more input of the networks. So many double the cost of the usual ones.
_MOST_PERIODS = 64


@dataclass(frozen=True)
class EventValue(ValueMap):
    """Y(t-) = event_value(t, x, Y(t+)). Its tensors lead with (places, batch)."""

    event: "ScheduledEvent"
    places: list[int]
    """Which of the operator's dates have the event."""
    t: Tensor
    x: Tensor
    acts: Tensor | None
    """If not on all the rows of those dates."""
    obstacle: Tensor | None
    """Of a right that can be used just after the event."""

    def _on_rows(self, after: Tensor) -> Tensor:
        held = after.to(self.x.dtype)
        if self.obstacle is not None:
            held = Stopping(self.obstacle.flatten(0, 1)).apply(held)
        before = self.event.value_before(Point(self.t.flatten(0, 1), self.x.flatten(0, 1), held)).to(after.dtype)
        return before if self.acts is None else torch.where(self.acts.flatten(0, 1), before, after)

    def apply(self, after: Tensor, floor: float) -> Tensor:
        before = after.clone()
        before[self.places] = self._on_rows(after[self.places].flatten(0, 1)).unflatten(0, (len(self.places), -1))
        return before

    def tangent(self, after: Tensor, before: Tensor, floor: float) -> Settlement:
        jacobian = torch.eye(after.shape[2], dtype=after.dtype, device=after.device).repeat(*after.shape[:2], 1, 1)
        [on_rows] = slopes(self._on_rows, after[self.places].flatten(0, 1))
        jacobian[self.places] = on_rows.unflatten(0, (len(self.places), -1))
        return Settlement(jacobian, before - times_vector(jacobian, after))

    def on_date(self, place: int) -> "EventValue | None":
        if place not in self.places:
            return None
        index = self.places.index(place)
        return replace(self.mapped(lambda field: field[index : index + 1]), places=[0])


class ScheduledEvent(Event):
    """Its methods get each time as it was declared, so that `t == 0.5` holds on that date."""

    argument, methods, name = "events", ("event_state", "event_value"), "events"
    works_in_a_mean_field = True

    def __init__(self, problem: "Problem", grid: Grid, times: Tensor, occasions: Occasions) -> None:
        super().__init__(problem, grid, times, occasions)
        self.moves_state, self.changes_value = overrides(problem, "event_state"), overrides(problem, "event_value")
        self._listed_times, self._all_times = occasions.times, times.new_tensor(occasions.times)

    # Both methods may write into their arguments.

    def moved(self, point: Point) -> Tensor:
        return call(self.problem, "event_state", point.mapped(torch.clone))

    def value_before(self, point: Point) -> Tensor:
        return call(self.problem, "event_value", point.mapped(torch.clone))

    def value_map(self, point: Point, acts: Tensor | None) -> EventValue:
        obstacle = None
        if self.standing_right is not None:
            # The right also holds just after the event, unless it pays nothing there.
            stopping = self.standing_right.stopping(point.at(self.moved(point)))
            obstacle = stopping.only_where(stopping.obstacle != 0).obstacle
        return EventValue(self, [0], point.t, point.x, acts, obstacle)

    def after_steps(self, arrivals: Arrivals) -> ValueMap | None:
        dates, batch = [date for date in self.dates if date in arrivals.dates], arrivals.x.shape[1]
        if not dates:
            return None
        places = [arrivals.dates.index(date) for date in dates]
        point = Point(torch.cat([self.time_of(date, batch) for date in dates]), arrivals.x[places].flatten(0, 1))
        on_rows = self.value_map(point, None)
        return replace(on_rows.mapped(lambda field: field.unflatten(0, (len(places), batch))), places=places)

    def at_points(self, date: Tensor, x: Tensor, on_date: Tensor | None) -> ValueMap | None:
        if not self.dates:
            return None
        acts = self.acts_at(date, on_date)
        return self.value_map(Point(self.times_of(date, acts), x), acts).mapped(lambda field: field[None])

    def trial_points(self, point: Point) -> list[Point]:
        return [point._replace(t=self.time_of(date, len(point.x))) for date in self.dates]

    def cash_flows(self, point: Point) -> list[Tensor]:
        worthless = point._replace(y=point.x.new_zeros(len(point.x), self.problem.value_dim))
        return [self.value_before(dated) for dated in self.trial_points(worthless)]

    def is_affine(self, point: Point) -> bool:
        dated = self.trial_points(Point(point.t, point.x, point.y))[:1]
        return all(form_of(self.problem, "event_value", on_date).degree < NONLINEAR for on_date in dated)

    def decisions(self, arrived: Tensor, values: Tensor) -> Decisions:
        """A convex function lies above each of its tangents, which is tried over changes of every size."""
        if not self.changes_value:
            return Decisions()
        source, rows = Source(0, values.device, values.dtype), min(_ROWS_ON_A_DATE, values.shape[1])
        t = torch.cat([self.time_of(date, rows) for date in self.dates])
        x, y = (field[self.dates, :rows].flatten(0, 1) for field in (arrived, values))
        size = values.abs().amax((0, 1))
        size = torch.where(size > 0, size, size.max().clamp(min=1e-30))

        def value(after: Tensor) -> Tensor:
            return self.value_before(Point(t, x, after))

        def nearby() -> Tensor:
            return y + size * 10 ** (5 * source.uniform(len(y), 1) - 3) * source.normal(*y.shape)

        here, there = nearby(), nearby()
        [jacobian], start, end = slopes(value, here), value(here), value(there)
        above_tangent = (end - start - times_vector(jacobian, there - here)).nan_to_num(0.0)
        slack = _ROUNDING * (start.abs() + end.abs() + times_vector(jacobian.abs(), here.abs() + there.abs()))
        return Decisions(
            convex=not (above_tangent < -slack).any(),
            concave=not (above_tangent > slack).any(),
            increasing=bool((jacobian >= 0).all()),
            mixes=bool((jacobian * (1 - torch.eye(y.shape[1]))).any()),
        )

    # At an event u jumps in time, so the networks are told which period a time lies in.

    def period_ends(self, arrived: Tensor, values: Tensor) -> list[int]:
        """The events that end a period, as indices into the declared times.

        They are all those inside the horizon. If that is too many, they are those that change Y, and else none.
        """
        index_of = {self.grid.index(time): index for index, time in enumerate(self._listed_times)}
        inner = [date for date in index_of if 0 < date < self.grid.steps]

        def changes_y(date: int) -> bool:
            point = Point(self.time_of(date, arrived.shape[1]), arrived[date], values[date])
            return not torch.equal(self.value_before(point), values[date])

        if len(inner) > _MOST_PERIODS:
            inner = list(filter(changes_y, inner))
        return [index_of[date] for date in inner] if len(inner) <= _MOST_PERIODS else []

    def periods(self, t: Tensor, ends: Tensor) -> tuple[Tensor, Tensor]:
        """For times (n, 1), the number of their period and the time left in it. The last period ends at maturity."""
        maturity = self.problem.maturity
        limits = torch.cat([self._all_times[ends], t.new_full((1,), maturity)])
        number = (t + SAME_DATE * maturity >= limits[:-1]).sum(1, keepdim=True)
        return number, (limits[number] - t).abs()
