"""Whether the dates decide anything, and whether the two estimates of their value are then true bounds."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.derivatives import slopes
from ...noise.source import Source
from ..equation import Equation
from .operator import times_vector

_ROWS_ON_A_DATE = 512
# As a share of the sizes involved, well above float32's rounding.
_ROUNDING = 1e-5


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
        return self.increasing and (self.convex or self.concave)


def find_decisions(equation: Equation, arrived: Tensor, values: Tensor) -> Decisions:
    """From states just before each date, (steps + 1, paths, d), and plausible values there, (steps + 1, paths, k).

    A convex function lies above each of its tangents, which is tried over changes of every size.
    """
    calendar, source = equation.calendar, Source(0, values.device, values.dtype)
    if not calendar.has_event_value:
        return Decisions(concave=not calendar.has_exercise)
    dates, rows = calendar.event_dates, min(_ROWS_ON_A_DATE, values.shape[1])
    t = torch.cat([calendar.event_time(date, rows) for date in dates])
    x, y = (field[dates, :rows].flatten(0, 1) for field in (arrived, values))
    size = values.abs().amax((0, 1))
    size = torch.where(size > 0, size, size.max().clamp(min=1e-30))

    def value(after: Tensor) -> Tensor:
        return equation.problem.event_value(t, x.clone(), after.clone())

    def nearby() -> Tensor:
        return y + size * 10 ** (5 * source.uniform(len(y), 1) - 3) * source.normal(*y.shape)

    here, there = nearby(), nearby()
    [jacobian], start, end = slopes(value, here), value(here), value(there)
    above_tangent = (end - start - times_vector(jacobian, there - here)).nan_to_num(0.0)
    slack = _ROUNDING * (start.abs() + end.abs() + times_vector(jacobian.abs(), here.abs() + there.abs()))
    return Decisions(
        convex=not (above_tangent < -slack).any(),
        concave=not (above_tangent > slack).any() and not calendar.has_exercise,
        increasing=bool((jacobian >= 0).all()),
        mixes=bool((jacobian * (1 - torch.eye(y.shape[1]))).any()),
    )
