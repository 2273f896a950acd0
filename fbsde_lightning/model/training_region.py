"""Where training saw paths."""

import math

import torch
from torch import Tensor

from ..core.deterministic import median


class TrainingRegion:
    """On each date, the range over x (steps + 1, paths, d) of each component, and of the distance from the mean."""

    def __init__(self, x: Tensor) -> None:
        centre, spread = x.mean(1, keepdim=True), x.std(1, keepdim=True)
        spread = torch.where(spread > 1e-5 * centre.abs(), spread, torch.inf).nan_to_num(posinf=1e30)
        measured = _measured(x, centre, spread)
        (low, high), middle = measured.aminmax(dim=1), median(measured.transpose(0, 1))
        # With many components, an ordinary point sets a new record in some of them.
        margin = 0.01 + 0.04 * math.log(x.shape[2])
        rounding = 1e-5 * middle.abs() + 1e-20
        low, high = low - margin * (middle - low) - rounding, high + margin * (high - middle) + rounding
        low[:, -1] = 0
        self._bounds = low, high, centre[:, 0], spread[:, 0]

    def outside(self, earlier: Tensor, later: Tensor, share: Tensor, x: Tensor) -> Tensor:
        """(n,), for states x (n, d) at that share (n,) of the way between two dates."""
        low, high, centre, spread = (bound[earlier].lerp(bound[later], share[:, None]) for bound in self._bounds)
        measured = _measured(x, centre, spread)
        return ((measured < low) | (measured > high)).any(1)


def _measured(x: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
    return torch.cat([x, ((x - centre) / spread).norm(dim=-1, keepdim=True)], -1)
