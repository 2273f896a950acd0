"""Early exercise: the holder may exchange Y for the obstacle."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..coefficients import Point, call
from .event import Decisions, Event
from .operator import Settlement, ValueMap


@dataclass(frozen=True)
class Stopping(ValueMap):
    """Y(t-) = max(obstacle, Y(t+))"""

    obstacle: Tensor
    """(..., 1): minus infinity where there is no right."""

    def exercises(self, held: Tensor, floor: float = -torch.inf) -> Tensor:
        """(..., 1), bool: whether the obstacle beats the value of holding on."""
        return self.obstacle > held.clamp(min=floor)

    def apply(self, after: Tensor, floor: float = -torch.inf) -> Tensor:
        return torch.where(self.exercises(after, floor), self.obstacle, after)

    def tangent(self, after: Tensor, before: Tensor, floor: float) -> Settlement:
        exercised = self.exercises(after, floor)
        return Settlement((~exercised).to(after.dtype).unsqueeze(-1), torch.where(exercised, self.obstacle, 0))

    def only_where(self, offered: Tensor) -> "Stopping":
        return Stopping(torch.where(offered, self.obstacle, -torch.inf))


class Exercise(Event):
    argument, methods, name = "exercise", ("obstacle",), "early exercise"
    ends_a_period = False

    def stopping(self, point: Point) -> Stopping:
        return Stopping(call(self.problem, "obstacle", point))

    def value_map(self, point: Point, acts: Tensor) -> Stopping:
        return self.stopping(point).only_where(acts)

    def cash_flows(self, point: Point) -> list[Tensor]:
        return []

    def network_inputs(self, point: Point) -> list[Tensor]:
        return [self.stopping(point).obstacle]

    def decisions(self, arrived: Tensor, values: Tensor) -> Decisions:
        return Decisions(concave=False)
