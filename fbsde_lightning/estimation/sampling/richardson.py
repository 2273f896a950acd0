"""Richardson extrapolation: from three grids to continuous time, and from three sets of dates to a continuous right.

Each grid has r times the steps of the one before. The bend is r times the second change less the first, which is zero
under an error of first order. A further term in √h, or one in h², then adds a known multiple of the bend to the limit
from the two finest grids. For r = 2 those multiples are 1 + √2 and a third.
"""

from typing import NamedTuple

import numpy as np

from ...core.statistics import Array
from ...equation.checks.smoothness import Order
from ...equation.grid import MAX_TIME_STEPS
from .running_mean import Mean, RunningMean

# The weights of the values on the three grids, from the coarsest to the finest.
_FIRST, _SECOND, _BOTH = (-1.0, 1.0, 0.0), (0.0, -1.0, 1.0), (-1.0, 0.0, 1.0)
_ROOT = 1 + 2**0.5
# The change to the limit, in changes over both halvings, under an error in h alone and in √h alone.
_BY_ORDER_ONE, _BY_ORDER_HALF = 4 / 3, 2.0
# A bend that noise hides is taken to move the limit by at most this share of the change.
_HIDDEN_BEND = 0.05
# The terms after those in √h and h are taken to be at most this share of the one in √h.
_FURTHER_TERMS = 0.1
# A bend of up to this share of the change may come from a term in h², as it does under a rate of up to 0.25 / h.
_SMOOTH_BEND = 0.1
# Changes that shrink more slowly than this, each time that the step is halved, do not settle.
_SLOWEST = 0.85
# With fewer exercise dates the learned rule is no longer the best one, which adds up to a quarter to the first-order
# loss: nothing where jumps carry X into the exercise region, and most where it diffuses in.
_RULE_FACTOR, _RULE_DOUBT = 0.9, 0.25
# A term in √dt alone gives a bend of 2 - √2 times the loss from half the rights. Half of that must be ruled out.
_HIDDEN_ROOT, _MOST_BATCHES = 0.3, 32
# In steps, where a right is offered on every fourth date.
_LONGEST_GAP = 4


class Limit(NamedTuple):
    """The limit is the tally's mean under `weights`, plus `extra`, within `error` and that mean's own margin."""

    weights: tuple[float, ...]
    extra: Array | float
    error: Array
    settles: bool = True


def grid_ratio(order: Order, steps: int) -> int:
    """Telling a term in √h from one in h multiplies the noise, and far less so on grids that lie wide apart."""
    return 4 if order == "half" and 16 * steps <= MAX_TIME_STEPS else 2


class _Changes(NamedTuple):
    """From one grid to the next. Each array is (k,)."""

    both: Mean
    bend: Mean
    clear_bend: Array
    """The bend, shrunk toward zero by its margin."""
    geometric: Array
    """If the changes go on shrinking as they have, those still to come add this many bends."""
    settles: bool

    @classmethod
    def of(cls, grids: RunningMean, ratio: int) -> "_Changes":
        first, second, both = (grids.mean(*weights) for weights in (_FIRST, _SECOND, _BOTH))
        bend, halvings = grids.mean(1.0, -1.0 - ratio, ratio), ratio // 2
        with np.errstate(all="ignore"):
            # The fastest shrinking that the margins allow, so that noise is not taken for slow convergence.
            least = np.sign(first.value * second.value) * (np.abs(second.value) - second.margin)
            measured = np.abs(second.value) > 2 * second.margin
            shrinking = np.where(measured, least / (np.abs(first.value) + first.margin), 1 / ratio)
            settles = not (shrinking > _SLOWEST**halvings).any()
            shrinking = np.where(shrinking > 0, shrinking.clip(3.0**-halvings, _SLOWEST**halvings), 1 / ratio)
            clear_bend = np.sign(bend.value) * np.sqrt((bend.value**2 - bend.margin**2).clip(min=0))
        return cls(both, bend, clear_bend, shrinking / (1 - shrinking) / (ratio - 1), settles)

    def smooth_part(self, ratio: int) -> Array:
        """Three grids cannot tell this much of the bend from a term in h²."""
        most = _SMOOTH_BEND * ratio / 2 * np.abs(self.both.value)
        return np.asarray(np.minimum(self.clear_bend * np.sign(self.both.value), most).clip(min=0))


def _bends_to_come(ratio: int) -> tuple[float, float]:
    """How many bends a term in √h adds to the limit from the two finest grids, and how many a term in h² adds."""
    root = ratio**0.5
    return 1 / ((root + 1) * (root - 1) ** 2), 1 / ((ratio**2 - 1) * (ratio - 1))


def to_continuous_time(grids: RunningMean, order: Order, ratio: int = 2) -> Limit:
    """The change from the trained grid's value. Only the order of a half takes a ratio other than 2."""
    changes = _Changes.of(grids, ratio)
    if order == "half":
        return _of_order_half(changes, ratio)
    return _of_order_one(changes) if order == "one" else _of_unknown_order(changes)


def _of_order_one(changes: _Changes) -> Limit:
    """The outer two grids give the limit with the least noise."""
    hidden = np.minimum(_HIDDEN_BEND * changes.both.beyond_noise, changes.bend.margin)
    error = np.maximum(np.abs(changes.clear_bend) * changes.geometric, hidden)
    return Limit(_weights(_BY_ORDER_ONE), 2 / 3 * changes.clear_bend, error, changes.settles)


def _of_order_half(changes: _Changes, ratio: int) -> Limit:
    """Terms in √h and h may cancel on these grids, so nothing is assumed of their sizes."""
    by_root, by_square = _bends_to_come(ratio)
    misfit = np.maximum(np.abs(changes.geometric - by_root), _FURTHER_TERMS * by_root)
    error = np.maximum(misfit * np.abs(changes.clear_bend), (by_root - by_square) * changes.smooth_part(ratio))
    weights = np.add(_BOTH, np.divide(_SECOND, ratio - 1)) + by_root * np.array([1, -1 - ratio, ratio])
    return Limit(tuple(weights.tolist()), 0.0, error, changes.settles)


def _of_unknown_order(changes: _Changes) -> Limit:
    both, bend, clear_bend, geometric, settles = changes
    # From the outer two grids, the limit has a third of a bend more to go than from the finest two.
    root_bends, smooth_part = 1 / 3 + _ROOT, changes.smooth_part(2)
    if_smooth = (2 / 3 - root_bends) * np.sign(both.value) * smooth_part
    # The order lies between a half and one. The measured bend narrows that down, or widens it if it is clearly outside.
    by_a_root = (_BY_ORDER_HALF - _BY_ORDER_ONE) * np.sign(both.value) * both.beyond_noise
    least, most = np.minimum(by_a_root, 0), np.maximum(by_a_root, 0)
    low, high = (root_bends * (bend.value + side * bend.margin) for side in (-1, 1))
    ends = np.array([low.clip(least, most), high.clip(least, most)])
    further = np.where((low > most) | (high < least), [root_bends * bend.value, (1 / 3 + geometric) * clear_bend], ends)
    smooth = np.where(smooth_part > 0, root_bends * clear_bend + if_smooth, ends[0])
    low, high = np.min([*ends, *further, smooth], 0), np.max([*ends, *further, smooth], 0)
    middle, factor = (low + high) / 2, (_BY_ORDER_ONE + _BY_ORDER_HALF) / 2
    extra = middle - (factor - _BY_ORDER_ONE) * both.value
    return Limit(_weights(factor), extra, (high - low) / 2 + _FURTHER_TERMS * np.abs(middle), settles)


def _weights(changes: float) -> tuple[float, ...]:
    return tuple(changes * weight for weight in _BOTH)


def shows_root_term(rights: RunningMean) -> bool:
    """Whether the values with ever fewer rights have a term in √dt. Paths are added until noise cannot hide one."""
    while True:
        loss, bend = rights.mean(1, -1, 0), rights.mean(2, -3, 1)
        threshold = _HIDDEN_ROOT * np.abs(loss.value)
        if (bend.value > bend.margin).any():
            return True
        if (bend.value + bend.margin <= threshold).all() or len(rights) >= _MOST_BATCHES:
            return bool((bend.value > threshold).any())
        rights.add(len(rights))


def to_continuous_exercise(rights: RunningMean, steps_in_a_period: float, root_term: bool | None = None) -> Limit:
    """The value itself, from those with a right on every date, on every second and on every fourth.

    The gain is of first order where u meets the obstacle smoothly, and of order √dt at a step or a concave kink.
    For a derivative, `root_term` says which holds for the value.
    """
    limit = _by_fewer_rights(rights, root_term)
    gain = rights.mean(*np.subtract(limit.weights, (1, 0, 0)))
    # No loss follows its power of dt once the gaps between rights are as long as the periods that they lie in.
    doubt = min(1.0, (_LONGEST_GAP / steps_in_a_period) ** 2)
    return limit._replace(error=np.maximum(limit.error, doubt * np.abs(gain.value + limit.extra)))


def _by_fewer_rights(rights: RunningMean, root_term: bool | None) -> Limit:
    loss, bend = rights.mean(1, -1, 0), rights.mean(2, -3, 1)
    if not ((bend.value + bend.margin > 0).any() if root_term is None else root_term):
        return Limit((1 + _RULE_FACTOR, -_RULE_FACTOR, 0.0), 0.0, _RULE_DOUBT * _RULE_FACTOR * np.abs(loss.value))
    # More rights never lower a value, but they may lower its derivative.
    of_root = _ROOT * (bend.value.clip(min=0) if root_term is None else bend.value)
    error = _RULE_DOUBT * np.abs(loss.value - of_root / 2**0.5) + _FURTHER_TERMS * np.abs(of_root)
    return Limit((2 + 2 * _ROOT, -1 - 3 * _ROOT, _ROOT), of_root - _ROOT * bend.value, error)
