"""An estimate, and whether it is good enough. No reference is read."""

from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..core.errors import real
from ..core.statistics import Array

# `converged` means this, unless the user asks for a tolerance.
USUAL_TOLERANCE = 0.01
# The interval is a 95% one, so aiming this far inside a tolerance makes a miss rare.
AIM = 0.75
# The share of a tolerance that the errors which more paths cannot reduce may take.
BIAS_SHARE = 0.6
# A value that cannot be told from zero is measured against this share of what a path pays, up or down.
_ZERO_SHARE = 0.1

# The parts of the error, each with what a user can do about it. The interval's half-width is their sum.
ADVICE = {
    "sampling": "a tighter tolerance would take more paths",
    "grid": "raise time_steps",
    "truncation": "a lower threshold reduces it, unless the marks' tail is too heavy",
    "training": "raise max_steps",
    "particles": "raise the mean field's particles",
}
# For a derivative or a point, where any other part calls for a better fit. Only a derivative has the part "step".
QUERY_ADVICE = {"sampling": "a tolerance takes more paths, as far as time allows", "step": "Y0 is not smooth there"}


class Answer(NamedTuple):
    """Each array is (k,)."""

    value: Array
    parts: dict[str, Array]
    size: Array
    """What relative errors are measured against."""
    slack: Array | float = 0.0
    """How much less than the half-width the interval reaches downward, or upward if this is negative."""

    @property
    def half_width(self) -> Array:
        return np.sum(list(self.parts.values()), 0)

    @property
    def interval(self) -> Array:
        """(k, 2)"""
        below, above = (self.half_width - np.maximum(side * self.slack, 0) for side in (1, -1))
        return np.stack([self.value - below, self.value + above], 1)

    @property
    def scale(self) -> Array:
        """The size, or the half-width where that is larger, so that it is never zero."""
        return np.maximum(self.size, self.half_width).clip(min=1e-300)

    def share(self, *names: str) -> float:
        """The relative error that these parts make up, or all of them."""
        return relative(np.sum([self.parts[name] for name in names or self.parts], 0), self.size)

    @property
    def bias(self) -> float:
        """The relative error that more paths cannot reduce."""
        return self.share(*(name for name in self.parts if name != "sampling"))

    @property
    def largest(self) -> str:
        return max(self.parts, key=lambda name: float(np.nan_to_num(self.parts[name] / self.scale, nan=np.inf).max()))

    def is_sharp(self, share: float) -> bool:
        """Whether the sampling error is under this share, or more paths would be wasted beside the rest."""
        sampling = self.share("sampling")
        return bool(not np.isfinite(self.half_width).all() or sampling <= share or sampling < self.bias / 4 < np.inf)


@dataclass
class Estimate:
    """What fresh paths say about a solver: the entry `estimate` of result.json. docs/results.md has each field."""

    corrected_y0: list[float]
    interval: list[list[float]]
    parts: dict[str, list[float]]
    largest_part: str
    relative_error: float
    tolerance: float
    continuous_time: bool
    terminal_mismatch: list[float]
    paths: int
    warnings: list[str]
    notes: list[str]
    further: dict[str, Any] = field(default_factory=dict)
    """Entries that only some runs have, such as bounds."""

    def as_dict(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if name != "further"} | self.further


def checked_tolerance(tolerance: object, name: str = "tolerance") -> float | None:
    return None if tolerance is None else real(f"{name}, a relative error,", tolerance, least=1e-7, below=1)


def sampling_goal(tolerance: float, bias: float, aim: float = AIM) -> float:
    """The relative sampling error to aim at, beside an error that more paths cannot reduce."""
    return max(aim * tolerance - bias, (tolerance - bias) / 2, tolerance / 8)


def yardstick(value: Array, half_width: Array, payoff_size: Array) -> Array:
    """(k,): what each component's error is measured against.

    That is the value's own size, less its error, so that a wide interval never helps. A value that cancels to zero
    has no relative error. It may be measured against what the paths pay, but only while zero is among its candidates.
    """
    size = (np.abs(value) - half_width).clip(min=0)
    return np.where(np.abs(value) <= 1.5 * half_width, np.maximum(size, _ZERO_SHARE * payoff_size), size)


def relative(error: Array, size: Array) -> float:
    """The worst over the components. A component that is exactly zero, and exactly known, has none."""
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.where(error == 0, 0, error / size), nan=np.inf, posinf=np.inf).max())


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.995 else "over 100%"


def headline(estimate: dict[str, Any]) -> tuple[str, str]:
    """From the entry `estimate` of a result: the answer with its error bar, and the largest part of that error."""
    values, intervals = estimate["corrected_y0"], estimate["interval"]
    answers = [with_error(value, _far_end(value, *ends)) for value, ends in zip(values[:4], intervals, strict=False)]
    largest = estimate["largest_part"]
    grid = "" if estimate["continuous_time"] else " on its grid only"
    return ", ".join(answers) + ", ..." * (len(values) > 4) + grid, f"largest error: {largest} ({ADVICE[largest]})"


def _far_end(value: float | None, low: float | None, high: float | None) -> float | None:
    """As if it were the upper one. A policy's loss lengthens one side only."""
    return high if value is None or low is None or high is None else max(high, 2 * value - low)


def with_error(value: float | None, high: float | None) -> str:
    """With the digits that the error leaves meaningful."""
    if value is None or high is None or not np.isfinite([value, high]).all():
        return "not finite"
    error = high - value
    if error <= 0 or not 1e-9 < max(abs(value), error) < 1e9:
        return f"{value:.7g} ± {error:.2g}"
    places = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{value:.{places}f} ± {error:.{places}f}"
