"""Richardson extrapolation, from three grids to continuous time.

Each grid has r times the steps of the one before. The defect is r times the second change less the first, which is
zero under an error of first order. A further term in √h, or one in h², then adds a known multiple of the defect to the
limit from the two finest grids. For r = 2 those multiples are 1 + √2 and a third.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core.statistics import Array
from ...equation.checks.smoothness import Order
from ...equation.grid import MAX_TIME_STEPS
from .running_mean import Mean, RunningMean

# The weights of the values on the three grids, from the coarsest to the finest.
_FIRST, _SECOND, _BOTH = (-1.0, 1.0, 0.0), (0.0, -1.0, 1.0), (-1.0, 0.0, 1.0)
# How many defects a term in √h adds to the limit, where each grid halves the step.
ROOT_MULTIPLE = 1 + 2**0.5
# The change to the limit, in changes over both halvings, under an error in h alone and in √h alone.
_BY_ORDER_ONE, _BY_ORDER_HALF = 4 / 3, 2.0
# A defect that noise hides is taken to move the limit by at most the first share of the change. The terms beyond the
# first order grow as a step fills its period between two dates, up to the second share.
_HIDDEN_DEFECT, _IN_ONE_STEP = 0.05, 0.5
# The terms after those in √h and h are taken to be at most this share of the one in √h.
FURTHER_TERMS = 0.1
# A defect of up to this share of the change may come from a term in h², as it does under a rate of up to 0.25 / h.
_SMOOTH_DEFECT = 0.1
# Between two near steps the error is at most the finest grid's term in √h from both, which others may partly cancel.
_UNSETTLED = 1.5
# Changes that shrink more slowly than this, each time that the step is halved, do not settle.
_SLOWEST = 0.85


class Limit(NamedTuple):
    """The limit is the running mean under `weights`, plus `extra`, within `error` and that mean's own margin."""

    weights: tuple[float, ...]
    extra: Array | float
    error: Array
    settles: bool = True


def grid_ratio(order: Order, steps: int) -> int:
    """Telling a term in √h from one in h multiplies the noise, and far less so on grids that lie wide apart."""
    return 4 if order in ("half", "unsettled") and 16 * steps <= MAX_TIME_STEPS else 2


class _Changes(NamedTuple):
    """From one grid to the next. Each array is (k,)."""

    both: Mean
    defect: Mean
    clear_defect: Array
    """The defect, shrunk toward zero by its margin."""
    geometric: Array
    """If the changes go on shrinking as they have, those still to come add this many defects."""
    settles: bool

    @classmethod
    def of(cls, grids: RunningMean, ratio: int) -> "_Changes":
        first, second, both = (grids.mean(*weights) for weights in (_FIRST, _SECOND, _BOTH))
        defect, halvings = grids.mean(1.0, -1.0 - ratio, ratio), ratio // 2
        with np.errstate(all="ignore"):
            # The fastest shrinking that the margins allow, so that noise is not taken for slow convergence.
            least = np.sign(first.value * second.value) * (np.abs(second.value) - second.margin)
            measured = np.abs(second.value) > 2 * second.margin
            shrinking = np.where(measured, least / (np.abs(first.value) + first.margin), 1 / ratio)
            settles = not (shrinking > _SLOWEST**halvings).any()
            shrinking = np.where(shrinking > 0, shrinking.clip(3.0**-halvings, _SLOWEST**halvings), 1 / ratio)
            clear_defect = np.sign(defect.value) * np.sqrt((defect.value**2 - defect.margin**2).clip(min=0))
        return cls(both, defect, clear_defect, shrinking / (1 - shrinking) / (ratio - 1), settles)

    def smooth_part(self, ratio: int) -> Array:
        """Three grids cannot tell this much of the defect from a term in h²."""
        most = _SMOOTH_DEFECT * ratio / 2 * np.abs(self.both.value)
        return np.asarray(np.minimum(self.clear_defect * np.sign(self.both.value), most).clip(min=0))


def _defects_to_come(ratio: int) -> tuple[float, float]:
    """How many defects a term in √h adds to the limit from the two finest grids, and how many a term in h² adds."""
    root = ratio**0.5
    return 1 / ((root + 1) * (root - 1) ** 2), 1 / ((ratio**2 - 1) * (ratio - 1))


def to_continuous_time(grids: RunningMean, order: Order, ratio: int = 2, steps_in_a_period: float = math.inf) -> Limit:
    """The change from the trained grid's value. Only the order of a half takes a ratio other than 2."""
    changes = _Changes.of(grids, ratio)
    if order in ("half", "unsettled"):
        limit = _of_order_half(changes, ratio)
        beyond_the_finest = grids.mean(*np.subtract(limit.weights, _BOTH)).value
        return limit._replace(error=limit.error + (order == "unsettled") * _UNSETTLED * np.abs(beyond_the_finest))
    limit = _of_order_one(changes) if order == "one" else _of_unknown_order(changes)
    share = max(_HIDDEN_DEFECT, _IN_ONE_STEP / steps_in_a_period)
    hidden = np.minimum(share * changes.both.beyond_noise, changes.defect.margin)
    return limit._replace(error=np.maximum(limit.error, hidden))


def _of_order_one(changes: _Changes) -> Limit:
    """The outer two grids give the limit with the least noise."""
    error = np.abs(changes.clear_defect) * changes.geometric
    return Limit(_weights(_BY_ORDER_ONE), 2 / 3 * changes.clear_defect, error, changes.settles)


def _of_order_half(changes: _Changes, ratio: int) -> Limit:
    """Terms in √h and h may cancel on these grids, so nothing is assumed of their sizes."""
    by_root, by_square = _defects_to_come(ratio)
    misfit = np.maximum(np.abs(changes.geometric - by_root), FURTHER_TERMS * by_root)
    error = np.maximum(misfit * np.abs(changes.clear_defect), (by_root - by_square) * changes.smooth_part(ratio))
    weights = np.add(_BOTH, np.divide(_SECOND, ratio - 1)) + by_root * np.array([1, -1 - ratio, ratio])
    return Limit(tuple(weights.tolist()), 0.0, error, changes.settles)


def _of_unknown_order(changes: _Changes) -> Limit:
    both, defect, clear_defect, geometric, settles = changes
    # From the outer two grids, the limit has a third of a defect more to go than from the finest two.
    root_defects, smooth_part = 1 / 3 + ROOT_MULTIPLE, changes.smooth_part(2)
    if_smooth = (2 / 3 - root_defects) * np.sign(both.value) * smooth_part
    # The order lies between a half and one. The measured defect narrows that, or widens it if it is clearly outside.
    by_a_root = (_BY_ORDER_HALF - _BY_ORDER_ONE) * np.sign(both.value) * both.beyond_noise
    least, most = np.minimum(by_a_root, 0), np.maximum(by_a_root, 0)
    low, high = (root_defects * (defect.value + side * defect.margin) for side in (-1, 1))
    ends = np.array([low.clip(least, most), high.clip(least, most)])
    further = np.where(
        (low > most) | (high < least), [root_defects * defect.value, (1 / 3 + geometric) * clear_defect], ends
    )
    smooth = np.where(smooth_part > 0, root_defects * clear_defect + if_smooth, ends[0])
    low, high = np.min([*ends, *further, smooth], 0), np.max([*ends, *further, smooth], 0)
    middle, factor = (low + high) / 2, (_BY_ORDER_ONE + _BY_ORDER_HALF) / 2
    extra = middle - (factor - _BY_ORDER_ONE) * both.value
    return Limit(_weights(factor), extra, (high - low) / 2 + FURTHER_TERMS * np.abs(middle), settles)


def _weights(changes: float) -> tuple[float, ...]:
    return tuple(changes * weight for weight in _BOTH)
