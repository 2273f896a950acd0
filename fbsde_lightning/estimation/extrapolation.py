"""Richardson extrapolation: from three grids to continuous time, and from three sets of dates to a continuous right.

With steps h, h / 2 and h / 4, the bend is twice the second change less the first. It is zero under an error of first
order. A further term in h² then adds a third of the bend to the limit from the two finest grids, and one in √h adds
1 + √2 times the bend.
"""

from typing import NamedTuple

import numpy as np

from ..core.statistics import Array
from ..equation.roughness import Order
from .tally import Tally

# The weights of the values on the trained grid, and with two and four times its steps.
_FIRST, _SECOND, _BOTH, _BEND = (-1.0, 1.0, 0.0), (0.0, -1.0, 1.0), (-1.0, 0.0, 1.0), (1.0, -3.0, 2.0)
_ROOT = 1 + 2**0.5
# The change to the limit, in changes over both halvings, under an error in h alone and in √h alone.
_BY_ORDER_ONE, _BY_ORDER_HALF = 4 / 3, 2.0
# A bend that noise hides is taken to move the limit by at most this share of the change.
_HIDDEN_BEND = 0.05
# The terms after those in √h and h are taken to be at most this share of the one in √h.
_FURTHER_TERMS = 0.1
# A bend of up to this share of the change may come from a term in h², as it does under a rate of up to 0.25 / h.
_SMOOTH_BEND = 0.1
# Changes that shrink more slowly than this do not settle.
_SLOWEST = 0.85
# With fewer exercise dates the learned rule is no longer the best one, which adds up to a quarter to the first-order
# loss: nothing where jumps carry X into the exercise region, and most where it diffuses in.
_RULE_FACTOR, _RULE_DOUBT = 0.9, 0.25


class Limit(NamedTuple):
    """The limit is the tally's mean under `weights`, plus `extra`, within `error` and that mean's own margin."""

    weights: tuple[float, ...]
    extra: Array | float
    error: Array
    settles: bool = True


def to_continuous_time(grids: Tally, order: Order) -> Limit:
    """The change from the trained grid's value. The outer two grids give it with the least noise."""
    first, second, both, bend = (grids.mean(*weights) for weights in (_FIRST, _SECOND, _BOTH, _BEND))
    with np.errstate(all="ignore"):
        # The smallest ratio that the margins allow, so that noise is not taken for slow convergence.
        ratio = np.sign(first.value * second.value) * (np.abs(second.value) - second.margin)
        ratio = np.where(np.abs(second.value) > 2 * second.margin, ratio / (np.abs(first.value) + first.margin), 0.5)
        settles = not (ratio > _SLOWEST).any()
        ratio = np.where(ratio > 0, ratio.clip(1 / 3, _SLOWEST), 0.5)
        clear_bend = np.sign(bend.value) * np.sqrt((bend.value**2 - bend.margin**2).clip(min=0))
    # If each change is `ratio` times the one before, those still to come add up to this many bends.
    geometric = ratio / (1 - ratio)
    if order == "one":
        hidden = np.minimum(_HIDDEN_BEND * both.beyond_noise, bend.margin)
        error = np.maximum(np.abs(clear_bend) * geometric, hidden)
        return Limit(_weights(_BY_ORDER_ONE, 0), 2 / 3 * clear_bend, error, settles)
    root_bends = 1 / 3 + _ROOT
    # Three grids cannot tell a small term in √h from one in h², which would add this much less to the limit.
    smooth_part = np.minimum(clear_bend * np.sign(both.value), _SMOOTH_BEND * np.abs(both.value)).clip(min=0)
    if_smooth = (2 / 3 - root_bends) * np.sign(both.value) * smooth_part
    if order == "half":
        # Terms in √h and h may cancel on these grids, so nothing is assumed of their sizes.
        misfit = np.maximum(np.abs(geometric - _ROOT), _FURTHER_TERMS * _ROOT)
        error = np.maximum(misfit * np.abs(clear_bend), np.abs(if_smooth))
        return Limit(_weights(_BY_ORDER_ONE, root_bends), 0.0, error, settles)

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
    return Limit(_weights(factor, 0), extra, (high - low) / 2 + _FURTHER_TERMS * np.abs(middle), settles)


def _weights(changes: float, bends: float) -> tuple[float, ...]:
    return tuple(changes * of_both + bends * of_bend for of_both, of_bend in zip(_BOTH, _BEND, strict=True))


def has_root_term(rights: Tally) -> bool:
    """Whether the values with ever fewer rights leave room for a term in √dt."""
    bend = rights.mean(2, -3, 1)
    return bool((bend.value + bend.margin > 0).any())


def to_continuous_exercise(rights: Tally, root_term: bool | None = None) -> Limit:
    """The value itself, from those with a right on every date, on every second and on every fourth.

    The gain is of first order where u meets the obstacle smoothly, and of order √dt at a step or a concave kink.
    For a derivative, `root_term` says which holds for the value.
    """
    loss, bend = rights.mean(1, -1, 0), rights.mean(2, -3, 1)
    if not (has_root_term(rights) if root_term is None else root_term):
        return Limit((1 + _RULE_FACTOR, -_RULE_FACTOR, 0.0), 0.0, _RULE_DOUBT * _RULE_FACTOR * np.abs(loss.value))
    # More rights never lower a value, but they may lower its derivative.
    of_root = _ROOT * (bend.value.clip(min=0) if root_term is None else bend.value)
    error = _RULE_DOUBT * np.abs(loss.value - of_root / 2**0.5) + _FURTHER_TERMS * np.abs(of_root)
    return Limit((2 + 2 * _ROOT, -1 - 3 * _ROOT, _ROOT), of_root - _ROOT * bend.value, error)
