"""What happens at time 0. Paths estimate the value just after it, so it acts on their mean and not on each path."""

import numpy as np
import torch
from torch import Tensor

from ..core.statistics import Array
from ..equation.dates.barrier import starts_outside
from ..equation.dates.exercise import Stopping
from ..equation.equation import Equation


class FirstDate:
    """Call it with Y just after the first date, (k,), for Y just before it.

    Attributes:
        least: What exercise on that date pays, or minus infinity.
    """

    def __init__(self, equation: Equation) -> None:
        calendar, self._start = equation.calendar, equation.start
        self._operator, _ = calendar.on_first_date(self._start[None])
        self._has_event = 0 in calendar.period_ends
        stopping = self._operator.find(Stopping)
        self.least = -np.inf if stopping is None else float(stopping.obstacle)
        self.outside = starts_outside(self._operator)

    @property
    def acts(self) -> bool:
        return self._has_event or self.outside or self.least > -np.inf

    def linearised(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The slope (k, k) and the offset (k,), in float64 on the CPU."""
        slope, cash_flow = self._operator.linearised(value.to(self._start)[None, None])
        matrix = slope[0, 0] * torch.eye(len(value)).to(slope) if slope.shape[-1] == 1 else slope[0, 0]
        return matrix.cpu().double(), cash_flow[0, 0].cpu().double()

    def __call__(self, value: Array) -> Array:
        if not self.acts:
            return value
        # In float64, since the mean has more digits than the solver's precision would keep.
        return self._operator.value(torch.from_numpy(value).to(self._start.device)[None, None])[0, 0].cpu().numpy()

    def with_errors(self, value: Array, parts: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
        """Each component's error is carried over as far as a change of that size moves the result."""
        before, half_width = self(value), np.sum(list(parts.values()), 0)
        if not (self._has_event or self.outside or (value < self.least).all()):
            return value, parts
        gains = np.zeros((len(value), len(value)))
        for index, change in enumerate(np.diag(half_width)):
            if change[index] != 0:
                moves = np.abs([self(value + change) - before, self(value - change) - before])
                gains[:, index] = moves.max(0) / change[index]
        carried = {name: gains @ part for name, part in parts.items()}
        if self._has_event:
            carried["sampling"] += 2 * torch.finfo(self._start.dtype).eps * np.abs(before)
        return before, carried
