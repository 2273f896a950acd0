"""What the networks of a control problem see: t, the root of the time left in its period, g, and the state."""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.columns import joined
from ..core.statistics import spread
from ..equation.checks.smoothness import is_smooth
from ..equation.coefficients import Point, call
from ..equation.equation import Equation
from ..equation.grid import SAME_DATE
from ..simulation.pilot.pilot import Pilot
from .inputs import Inputs

# Each period between dates gets a flag of its own, up to so many. Beyond, the period's number must do.
_MOST_FLAGS = 24
# In spreads of g. A utility may be a thousand times its usual size on a far path.
_LARGEST_TERMINAL = 4.0


def period_ends(equation: Equation) -> list[float]:
    """The times at which u may jump: those of events, those on which a boundary is watched, and the maturity."""
    declared, maturity = equation.problem.declarations, equation.maturity
    times = {time for kind in (declared.events, declared.watch) if kind is not None for time in kind.times}
    return [*sorted(time for time in times if SAME_DATE < time / maturity < 1 - SAME_DATE), maturity]


def _period(equation: Equation, t: Tensor, ends: Tensor) -> Tensor:
    return (t + SAME_DATE * equation.maturity >= ends[:-1]).sum(1, keepdim=True)


def period_end(equation: Equation, t: Tensor) -> Tensor:
    """For each time (n, 1), the end of its period."""
    ends = t.new_tensor(period_ends(equation))
    return ends[_period(equation, t, ends)]


class SmoothInputs(Inputs):
    """Inputs without a kink in x, since the generator would see each as a spike.

    Attributes:
        sharpens: Whether u may have a kink at the end of a period, from g or from an event.
        like_g: Whether u is built on g, which is then one of the inputs.
        anchored: Whether u tends to g at every state by its very form.
    """

    def __init__(self, pilot: Pilot) -> None:
        equation = pilot.equation
        smooth = is_smooth(equation, pilot.x, spread(pilot.x), pilot.value_scale)
        self.sharpens = not smooth or bool(equation.calendar.events)
        # Where paths cross from one hill of g to another, u looks nothing like g.
        self.like_g = smooth and not pilot.beyond_a_valley
        self.anchored = self.like_g and not self.sharpens
        super().__init__(replace(pilot, period_ends=[]), plain=False, anchored=True)

    def root_of_time_left(self, inputs: Tensor) -> Tensor:
        """In the period, as it was before scaling."""
        return (inputs[:, 1:2] - self.shift[1]) / self.gain[1]

    def _raw(self, equation: Equation, t: Tensor, x: Tensor, others: Tensor | None = None) -> Tensor:
        point, ends = Point(t, x), t.new_tensor(period_ends(equation))
        period = _period(equation, t, ends)
        # A kink is smoothed over a width that grows as the root of the time left.
        root = (ends[period] - t).abs().sqrt() if self.sharpens else torch.zeros_like(t)
        columns = [t, root, equation.terminal(x) if self.like_g else torch.zeros_like(t)]
        if len(ends) > 1:
            flags = period == torch.arange(len(ends), device=t.device)
            columns.append((flags if len(ends) <= _MOST_FLAGS else period).to(t.dtype))
        if equation.problem.declarations.watch is not None:
            columns.append(call(equation.problem, "domain", point))
        return joined([*columns, equation.features(point)])


def tamed(inputs: Tensor) -> Tensor:
    """For a network: finite, and with a bounded g."""
    inputs = inputs.nan_to_num(0.0, 0.0, 0.0)
    terminal = _LARGEST_TERMINAL * (inputs[:, 2:3] / _LARGEST_TERMINAL).tanh()
    return torch.cat([inputs[:, :2], terminal, inputs[:, 3:]], 1)
