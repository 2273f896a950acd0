"""Terms at many times between the dates of a grid, and the times at which they change abruptly."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.deterministic import median
from ..coefficients import Point
from ..grid import Grid

# Over ten years, this looks about twice a day.
PROBED_TIMES = 8192
# This keeps a call to some tens of megabytes.
NUMBERS_IN_A_CALL = 2**22
# A change is abrupt if it is this many times the usual one.
ABRUPT = 20
# Each becomes a date, and so many double a usual grid.
_MOST_BREAKS = 64
# From the spacing of the probes, this reaches float32's precision in t.
_BISECTIONS = 16


class Scan(NamedTuple):
    """Terms, summed over some states, at many times in each step of a grid."""

    at: Callable[[Tensor], Tensor]
    """From times (n,) to terms (n, any)."""
    times: Tensor
    """(steps, within)"""
    values: Tensor
    """(steps, within, any)"""

    @classmethod
    def of(cls, terms: Callable[[Point], Tensor], few: Point, numbers: int, grid: Grid) -> "Scan":
        """`numbers` is about how many a call holds for each row."""
        size = numbers * len(few.x)

        def at(times: Tensor) -> Tensor:
            parts = times.float().split(max(1, NUMBERS_IN_A_CALL // size))
            return torch.cat([summed_over_states(terms, part, few) for part in parts]).double()

        within = 4 * max(2, min(PROBED_TIMES, 16 * NUMBERS_IN_A_CALL // size) // (4 * grid.steps))
        dates = torch.tensor(grid.times, dtype=torch.float64)
        times = dates[:-1, None] + dates.diff()[:, None] * (torch.arange(within) + 0.5) / within
        return cls(at, times, at(times.flatten()).unflatten(0, times.shape))

    def breaks(self, scale: Tensor, least: float) -> list[float]:
        """The times at which a term jumps by more than the share `least` of its `scale`."""
        times, changes = self.times.flatten(), (self.values.flatten(0, 1) / scale).diff(dim=0).abs()
        changes = torch.where(changes > ABRUPT * median(changes), changes, 0).amax(1)
        largest = changes.topk(min(_MOST_BREAKS, int((changes > least).sum()))).indices.sort().values
        if not len(largest):
            return []
        low, high = times[largest], times[largest + 1]
        before, after = self.at(low) / scale, self.at(high) / scale
        for _ in range(_BISECTIONS):
            middle = self.at((low + high) / 2) / scale
            early = (middle - before).abs().amax(1) > (middle - after).abs().amax(1)
            low, high = torch.where(early, low, (low + high) / 2), torch.where(early, (low + high) / 2, high)
        sharp = ((self.at(high) - self.at(low)) / scale).abs().amax(1) > (after - before).abs().amax(1) / 2
        return high[sharp].tolist()


def summed_over_states(terms: Callable[[Point], Tensor], times: Tensor, few: Point) -> Tensor:
    """(times, any): each term, summed over the states."""
    point = few.tiled(len(times))._replace(t=times.repeat_interleave(len(few.x))[:, None])
    return terms(point).unflatten(0, (len(times), -1)).sum(1)
