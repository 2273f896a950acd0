"""An option's terms beside its payoff, and the assets' own parameters."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.errors import InputError, real, shown, unknown, whole
from ...equation.problem import MAX_DIM

Exercise = int | Sequence[float] | str
Dates = int | Sequence[float] | None
# One number for all the assets, or one for each.
PerAsset = float | Sequence[float]


class Terms(NamedTuple):
    exercise: Exercise = "european"
    barrier_low: float | None = None
    barrier_high: float | None = None
    barrier_dates: Dates = None
    rebate: float = 0.0

    def checked(self, spots: Tensor) -> "Terms":
        if isinstance(self.exercise, str) and self.exercise not in ("european", "american"):
            raise unknown("exercise", self.exercise, ("european", "american", "a number of dates", "a list of times"))
        if self.barrier_low is not None and real("barrier_low", self.barrier_low, above=0) >= spots.min():
            raise InputError(f"barrier_low {self.barrier_low:g} must be below the spot, or the option is out already")
        if self.barrier_high is not None and real("barrier_high", self.barrier_high, above=0) <= spots.max():
            raise InputError(f"barrier_high {self.barrier_high:g} must be above the spot, or the option is out already")
        if (real("rebate", self.rebate) or self.barrier_dates is not None) and not self.has_barrier:
            raise InputError("rebate and barrier_dates need a barrier_low or a barrier_high")
        return self

    @property
    def has_barrier(self) -> bool:
        return self.barrier_low is not None or self.barrier_high is not None

    @property
    def early(self) -> Any:
        """The `exercise` of `Problem`."""
        return None if isinstance(self.exercise, str) and self.exercise == "european" else self.exercise

    @property
    def watch(self) -> Any:
        """The `watch` of `Problem`."""
        return None if not self.has_barrier else "continuous" if self.barrier_dates is None else self.barrier_dates

    @property
    def plain(self) -> bool:
        return self.early is None and not self.has_barrier


def is_listed(value: Any) -> bool:
    return isinstance(value, Sequence | np.ndarray | Tensor) and not isinstance(value, str) and np.ndim(value) > 0


def count_assets(dim: int, **parameters: Any) -> int:
    """`dim`, or where that was left at 1, the length of the parameters that are lists."""
    lengths = {name: len(value) for name, value in parameters.items() if is_listed(value)}
    count = whole("dim", dim, most=MAX_DIM)
    count = whole("dim", max(lengths.values()), most=MAX_DIM) if count == 1 and lengths else count
    for name, length in lengths.items():
        if length != count:
            raise InputError(f"{name} has {length} values, but there are {count} assets: {shown(parameters[name])}")
    return count


def per_asset(name: str, given: Any, **bounds: float) -> Any:
    """A float if all the assets share it, and else a tensor (assets,)."""
    if not is_listed(given):
        return real(name, given, **bounds)
    values = [real(name, value, **bounds) for value in (given.tolist() if hasattr(given, "tolist") else given)]
    return values[0] if len(set(values)) == 1 else torch.tensor(values, dtype=torch.float64)
