"""What happens at time 0. Paths estimate the value just after it, so it acts on their mean and not on each path."""

import numpy as np
import torch
from torch import Tensor

from ..core.statistics import Array
from ..equation.equation import Equation


class FirstDate:
    """Call it with Y just after the first date, (k,), for Y just before it.

    Attributes:
        least: What exercise on that date pays, or minus infinity.
    """

    def __init__(self, equation: Equation) -> None:
        calendar, self._start = equation.calendar, equation.start
        first = torch.zeros(1, dtype=torch.long, device=self._start.device)
        self._arrival, _ = calendar.at_points(first, self._start[None])
        self._has_event = 0 in calendar.event_dates
        self.least = float(self._arrival.obstacle)
        self.outside = not self._arrival.inside.all()

    @property
    def acts(self) -> bool:
        return self._has_event or self.outside or self.least > -np.inf

    def linearised(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The slope (k, k) and the offset (k,), in float64 on the CPU."""
        slope, paid, _ = self._arrival.linearised(value.to(self._start)[None, None], -np.inf)
        matrix = slope[0, 0] * torch.eye(len(value)).to(slope) if slope.shape[-1] == 1 else slope[0, 0]
        return matrix.cpu().double(), paid[0, 0].cpu().double()

    def __call__(self, value: Array) -> Array:
        if not (self._has_event or self.outside):
            # The mean has more digits than the solver's precision would keep.
            return np.maximum(value, self.least)
        return self._arrival.value(torch.from_numpy(value).to(self._start)[None, None])[0, 0].cpu().double().numpy()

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
