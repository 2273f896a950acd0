"""Early exercise: the holder may exchange Y for the obstacle."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..coefficients import Point, call
from ..grid import JUST_BESIDE
from .event import Arrivals, Decisions, Event
from .operator import Settlement, ValueMap

# Of the obstacle's mean size. One that is continuous in time moves far less in a moment.
_DROP = 1e-3


@dataclass(frozen=True)
class Stopping(ValueMap):
    """Y(t-) = max(obstacle, Y(t+))"""

    obstacle: Tensor
    """(..., 1): minus infinity where there is no right."""
    last_chance: Tensor | None = None
    """(..., 1), bool: where the obstacle drops on the date, so that it was higher a moment before."""

    def exercises(self, held: Tensor, floor: float = -torch.inf) -> Tensor:
        """(..., 1), bool: whether the obstacle beats the value of holding on."""
        return self.obstacle > held.clamp(min=floor)

    def apply(self, after: Tensor, floor: float = -torch.inf) -> Tensor:
        return torch.where(self.exercises(after, floor), self.obstacle, after)

    def tangent(self, after: Tensor, before: Tensor, floor: float) -> Settlement:
        exercised = self.exercises(after, floor)
        return Settlement((~exercised).to(after.dtype).unsqueeze(-1), torch.where(exercised, self.obstacle, 0))

    def only_where(self, offered: Tensor) -> "Stopping":
        return replace(self, obstacle=torch.where(offered, self.obstacle, -torch.inf))


class Exercise(Event):
    argument, methods, name = "exercise", ("obstacle",), "early exercise"
    ends_a_period = False

    def stopping(self, point: Point) -> Stopping:
        return Stopping(call(self.problem, "obstacle", point))

    def value_map(self, point: Point, acts: Tensor) -> Stopping:
        return self.stopping(point).only_where(acts)

    def after_steps(self, arrivals: Arrivals) -> ValueMap | None:
        """A right at all times can also be used a moment before a date."""
        if not self.continuous:
            return self._on_own_dates(arrivals)
        date, x = self.date_of_each_row(arrivals), arrivals.x.flatten(0, 1)
        on_it, before = (
            self.stopping(Point(self.times[date, None] * share, x)).obstacle for share in (1, 1 - JUST_BESIDE)
        )
        drops = before > on_it + _DROP * before.abs().nan_to_num(0.0, 0.0, 0.0).mean()
        stopping = Stopping(torch.where(drops, before, on_it), drops).only_where(self.falls_on(date))
        return stopping.mapped(lambda field: field.unflatten(0, arrivals.x.shape[:2]))

    def _on_own_dates(self, arrivals: Arrivals) -> Stopping:
        """They may be few, and an obstacle may be costly."""
        obstacle = torch.full_like(arrivals.x[..., :1], -torch.inf)
        if dates := [date for date in self.dates if date in arrivals.dates]:
            places, paths = [date - arrivals.dates.start for date in dates], obstacle.shape[1]
            point = Point(self.times[dates, None].repeat_interleave(paths, 0), arrivals.x[places].flatten(0, 1))
            obstacle[places] = self.stopping(point).obstacle.unflatten(0, (len(dates), paths))
        return Stopping(obstacle)

    def cash_flows(self, point: Point) -> list[Tensor]:
        return []

    def network_inputs(self, point: Point) -> list[Tensor]:
        return [self.stopping(point).obstacle]

    def decisions(self, arrived: Tensor, values: Tensor) -> Decisions:
        return Decisions(concave=False)
