"""A reference that is worked out numerically checks itself, and is absent where it cannot be trusted."""

import math
from collections.abc import Callable

# Relative. The manual promises this.
ACCURACY = 3e-5
# Each method here is of second order or more, so a level's error is under half of its change from the level before.
# It gains at most about the second factor, so one that is further off than the levels left can mend is given up.
_LEAST_GAIN, _GAIN = 2.0, 8.0


def converged(
    at_level: Callable[[int], float], negligible: float = 0.0, accuracy: float = ACCURACY, levels: int = 1
) -> list[float] | None:
    """The first value that agrees with the level before. Level 0 is a coarse one, and each doubles the resolution."""
    before = at_level(0)
    for level in range(1, levels + 1):
        value = at_level(level)
        allowed = _LEAST_GAIN * (accuracy * abs(value) + negligible)
        if math.isfinite(value) and abs(value - before) <= allowed:
            return [value]
        if not abs(value - before) <= allowed * _GAIN ** (levels - level):
            break
        before = value
    return None
