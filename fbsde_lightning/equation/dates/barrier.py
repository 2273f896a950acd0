"""A barrier: a path that leaves the domain ends, and gets the exit value."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...noise.source import Source
from ..coefficients import Point, call, overrides
from .brownian_bridge import crossing
from .event import Arrivals, Decisions, Event
from .operator import DateOperator, Settlement, ValueMap


@dataclass(frozen=True)
class KnockOut(ValueMap):
    """Y(t-) = inside * Y(t+) + (1 - inside) * exit_value"""

    inside: Tensor
    """(..., 1): the chance of having stayed in the domain since the date before."""
    exit_value: Tensor
    """(..., k)"""
    between_dates: bool = False
    """Whether a path may have left at any time during the step."""
    left_at: Tensor | None = None
    by_jump: Tensor | None = None
    """For such a path, where it left, (..., d), and whether it jumped there, (..., 1)."""

    def apply(self, after: Tensor, floor: float) -> Tensor:
        return torch.where(self.inside == 1, after, self.inside * after + (1 - self.inside) * self.exit_value)

    def tangent(self, after: Tensor, before: Tensor, floor: float) -> Settlement:
        return Settlement(self.inside.unsqueeze(-1), (1 - self.inside) * self.exit_value)

    @property
    def survival(self) -> Tensor:
        return self.inside

    def accrued(self, gains: Tensor) -> Tensor:
        # A path that leaves during a step has spent about half of it inside.
        return gains * (1 + self.inside) / 2 if self.between_dates else gains

    def drawn(self, source: Source) -> "KnockOut":
        return replace(self, inside=(source.uniform(*self.inside.shape) < self.inside).to(self.inside.dtype))


class Barrier(Event):
    argument, methods, name = "watch", ("domain", "exit_value"), "a boundary"
    ends_a_period = may_decide = False

    def value_map(self, point: Point, acts: Tensor) -> KnockOut:
        inside = (call(self.problem, "domain", point) > 0).all(1, keepdim=True) | ~acts
        return KnockOut(inside.to(point.x.dtype), call(self.problem, "exit_value", point))

    def after_steps(self, arrivals: Arrivals) -> ValueMap:
        date = self.date_of_each_row(arrivals)
        point = Point(self.times[date, None], arrivals.x.flatten(0, 1))
        if self.continuous:
            place_matters = overrides(self.problem, "exit_value") or self.standing_right is not None
            place_matters |= self.problem.declarations.control is not None
            crossings = [crossing(passage, place_matters) for passage in arrivals.passages()]
            inside, time, left_at, by_jump = (torch.cat(field) for field in zip(*crossings, strict=True))
            point = Point(time, left_at)
            knock_out = KnockOut(inside, call(self.problem, "exit_value", point), True, left_at, by_jump)
        else:
            knock_out, by_jump = self.value_map(point, self.falls_on(date)), torch.zeros_like(point.t, dtype=torch.bool)
        if self.standing_right is not None:
            # Only a jump comes without warning. Before any other exit, the right can be used.
            stopping = self.standing_right.value_map(point, ~by_jump)
            knock_out = replace(knock_out, exit_value=stopping.apply(knock_out.exit_value))
        return knock_out.mapped(lambda field: field.unflatten(0, arrivals.x.shape[:2]))

    def decisions(self, arrived: Tensor, values: Tensor) -> Decisions:
        return Decisions()

    def network_inputs(self, point: Point) -> list[Tensor]:
        return [call(self.problem, "domain", point).amin(1, keepdim=True).relu()]

    def cash_flows(self, point: Point) -> list[Tensor]:
        return [call(self.problem, "exit_value", point)]


def starts_outside(first_date: DateOperator) -> bool:
    return (knock_out := first_date.find(KnockOut)) is not None and not knock_out.inside.all()
