"""From three grids to continuous time."""

from typing import NamedTuple

import numpy as np

from ..core.statistics import Array
from .tally import Mean, Tally

# The weights of the values on the trained grid, and with two and four times its steps.
TO_THE_LIMIT = (-1.0, -1.0, 2.0)
_FIRST, _SECOND, _BEND = (-1.0, 1.0, 0.0), (0.0, -1.0, 1.0), (1.0, -3.0, 2.0)
_SLOWEST = 0.85


class Extrapolation(NamedTuple):
    change: Mean
    """From the trained grid to continuous time."""
    error: Array
    """What that may still miss."""
    settles: bool
    """Whether each halving of the step changes the value by less than the one before."""


def extrapolate(grids: Tally) -> Extrapolation:
    """Richardson's, for an error of first order. Under that order the second change is half the first.

    If it is `ratio` times the first, the changes still to come add up to ratio / (1 - ratio) times the bend, which is
    twice the second change less the first. That is the error. A term in dt² would leave a third of the bend,
    which is added.
    """
    limit, first, second, bend = (grids.mean(*weights) for weights in (TO_THE_LIMIT, _FIRST, _SECOND, _BEND))
    with np.errstate(all="ignore"):
        real_bend = np.sign(bend.value) * np.sqrt((bend.value**2 - (bend.margin / 2) ** 2).clip(min=0))
        clear = np.abs(second.value) > 2 * second.margin
        # The smallest ratio that the margins allow, so that noise is not taken for slow convergence.
        ratio = np.sign(first.value * second.value) * (np.abs(second.value) - second.margin)
        ratio = np.where(clear, ratio / (np.abs(first.value) + first.margin), 0.5)
        slowness = np.where(ratio > 0, ratio.clip(1 / 3, _SLOWEST), 0.5)
    error = np.abs(real_bend) * slowness / (1 - slowness)
    return Extrapolation(Mean(limit.value + real_bend / 3, limit.margin), error, not (ratio > _SLOWEST).any())
