"""An option's terms beside its payoff, and the assets' own parameters."""

from collections.abc import Mapping, Sequence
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
# [time, value] pairs.
Dated = Sequence[Sequence[Any]] | Mapping[float, Any]


class Terms(NamedTuple):
    exercise: Exercise = "european"
    barrier_low: float | None = None
    barrier_high: float | None = None
    barrier_dates: Dates = None
    rebate: float = 0.0
    knock_in: bool = False
    cash_dividends: Dated | None = None
    knocked_in: bool = False

    def checked(self, spots: Tensor) -> "Terms":
        """Those that still hold. Once an option is knocked in, its barriers no longer matter."""
        if isinstance(self.exercise, str) and self.exercise not in ("european", "american"):
            raise unknown("exercise", self.exercise, ("european", "american", "a number of dates", "a list of times"))
        today = self.barrier_dates is None or (is_listed(self.barrier_dates) and 0 in list(self.barrier_dates))  # type: ignore[arg-type]
        today = today and not self.knocked_in
        already = "or the option is " + ("in already: then set knocked_in" if self.knock_in else "out already")
        if self.barrier_low is not None and real("barrier_low", self.barrier_low, above=0) >= spots.min() and today:
            raise InputError(f"barrier_low {self.barrier_low:g} must be below the spot, {already}")
        if self.barrier_high is not None and real("barrier_high", self.barrier_high, above=0) <= spots.max() and today:
            raise InputError(f"barrier_high {self.barrier_high:g} must be above the spot, {already}")
        if (self.barrier_low or 0) >= (self.barrier_high or np.inf):
            raise InputError("barrier_low must be below barrier_high")
        if (real("rebate", self.rebate) or self.barrier_dates is not None or self.knock_in) and not self.has_barrier:
            raise InputError("rebate and barrier_dates need a barrier_low or a barrier_high, and so does knock_in")
        if self.knock_in and self.early is not None:
            raise InputError("a knock-in option is exercised at maturity only")
        if self.knocked_in and not self.knock_in:
            raise InputError("knocked_in is for a knock-in option, which has a barrier and knock_in")
        return Terms(cash_dividends=self.cash_dividends) if self.knocked_in else self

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
        if not self.has_barrier or self.knock_in:
            return None
        return "continuous" if self.barrier_dates is None else self.barrier_dates

    @property
    def plain(self) -> bool:
        return self.early is None and not self.has_barrier and self.cash_dividends is None


def is_listed(value: Any) -> bool:
    return (
        value.ndim > 0
        if isinstance(value, np.ndarray | Tensor)
        else isinstance(value, Sequence) and not isinstance(value, str)
    )


def count_assets(dim: int, **parameters: Any) -> int:
    """`dim`, or where that was left at 1, the length of the parameters that are lists."""
    # A curve's values stand for it.
    parameters = {name: _a_value(given) for name, given in parameters.items()}
    lengths = {name: len(value) for name, value in parameters.items() if is_listed(value)}
    count = whole("dim", dim, most=MAX_DIM)
    count = whole("dim", max(lengths.values()), most=MAX_DIM) if count == 1 and lengths else count
    for name, length in lengths.items():
        if length != count:
            raise InputError(f"{name} has {length} values, but there are {count} assets: {shown(parameters[name])}")
    return count


def _a_value(given: Any) -> Any:
    pairs = list(given.items()) if isinstance(given, Mapping) else given
    if not is_listed(pairs) or not any(map(is_listed, pairs)):
        return given
    return next((pair[1] for pair in pairs if is_listed(pair) and len(pair) == 2 and is_listed(pair[1])), None)


def per_asset(name: str, given: Any, **bounds: float) -> Any:
    """A float if all the assets share it, and else a tensor (assets,)."""
    if not is_listed(given):
        return real(name, given, **bounds)
    values = [real(name, value, **bounds) for value in (given.tolist() if hasattr(given, "tolist") else given)]
    return values[0] if len(set(values)) == 1 else torch.tensor(values, dtype=torch.float64)
