"""Parameters that change in time, and amounts that are due on dates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.errors import InputError, real, shown
from ...core.parts import Part
from ...equation.grid import SAME_DATE
from .terms import Dated, is_listed, per_asset


def is_dated(given: Any) -> bool:
    """Whether this is a list of [time, value] pairs or a mapping, and not a number or one number for each asset."""
    return isinstance(given, Mapping) or (is_listed(given) and len(given) > 0 and is_listed(given[0]))


def as_pairs(name: str, given: Dated) -> list[list[Any]]:
    """Sorted by time, as plain data."""
    listed = given.items() if isinstance(given, Mapping) else given.tolist() if hasattr(given, "tolist") else given
    if not is_dated(given) or not listed or not all(is_listed(pair) and len(pair) == 2 for pair in listed):
        raise InputError(f"{name} must be a list of [time, value] pairs, got {shown(given)}")
    pairs = [[real(f"each time in {name}", time, least=0), value] for time, value in listed]
    if len({time for time, _ in pairs}) < len(pairs):
        raise InputError(f"{name} has two values for one time")
    return sorted(pairs, key=lambda pair: pair[0])


class Schedule(Part):
    """Values on dates. Each is one number for all the assets, or one for each.

    Attributes:
        times: Sorted. Those after maturity are left out.
        values: (dates, 1 or assets)
    """

    def __init__(self, name: str, given: Dated, maturity: float, assets: int, **bounds: float) -> None:
        pairs = [pair for pair in as_pairs(name, given) if pair[0] <= maturity * (1 + SAME_DATE)]
        if any(is_listed(value) and len(value) != assets for _, value in pairs):
            raise InputError(f"each value in {name} must be a number" + f", or a list of {assets}" * (assets > 1))
        rows = [torch.as_tensor(per_asset(name, value, **bounds), dtype=torch.float64) for _, value in pairs]
        width = max((row.numel() for row in rows), default=1)
        self.times = [min(time, maturity) for time, _ in pairs]
        self.values = torch.stack([row.expand(width) for row in rows]) if rows else torch.zeros(0, 1).double()
        self._maturity = maturity

    def due(self, t: Tensor) -> Tensor:
        """For times (n, 1): the value on that date, or 0 if it is none of the dates."""
        return _matches(t, self.times, self._maturity).to(t.dtype) @ self.values.to(t)


class Curve(Schedule):
    """Each value holds from its time until the next."""

    def __init__(self, name: str, given: Dated, maturity: float, assets: int, **bounds: float) -> None:
        super().__init__(name, given, maturity, assets, **bounds)
        if not self.times or self.times[0] != 0:
            raise InputError(f"the curve {name} must start at time 0; each value holds from its time until the next")

    def __call__(self, t: Tensor) -> Tensor:
        return self.values.to(t)[(t + SAME_DATE * self._maturity >= t.new_tensor(self.times)).sum(1) - 1]

    def mean(self, power: int = 1) -> Any:
        """Over the horizon: a float, or a tensor (assets,). With power 2 it is the root mean square."""
        shares = torch.from_numpy(np.diff([*self.times, self._maturity]) / self._maturity)
        mean = (shares @ self.values.double().cpu() ** power) ** (1 / power)
        return float(mean) if len(mean) == 1 else mean


def _matches(t: Tensor, times: Sequence[float], maturity: float) -> Tensor:
    return (t - t.new_tensor(times)).abs() <= 2 * SAME_DATE * maturity


def is_on(t: Tensor, times: Sequence[float], maturity: float) -> Tensor:
    """(n, 1): whether each of the times (n, 1) is one of these dates."""
    return _matches(t, times, maturity).any(1, keepdim=True)
