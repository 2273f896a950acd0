"""The noise of a price, estimated from many days of it."""

import math
from typing import NamedTuple

import numpy as np
from scipy import signal, stats

from ...core.statistics import Array

# In usual moves from one price to the next. A normal move is so large a rise once in three years of hours.
_SPIKE = 4.0
# Fewer tell nothing of their size or their decay, and count as volatility.
_FEWEST_SPIKES = 3
# Of what is left of a deviation one price later. Beyond these, the sample cannot tell the rate.
_KEPT = (0.02, 0.999)
# Spikes hide the ordinary moves and the other way round, so each is estimated with the other taken out.
_PASSES = 4


class PriceNoise(NamedTuple):
    """The contracts' arguments of these names. None where one is not given, or not known."""

    reversion: float | None
    volatility: float | None
    spike_intensity: float | None
    spike_mean: float | None
    spike_reversion: float | None

    def filled_from(self, other: "PriceNoise") -> "PriceNoise":
        return PriceNoise(*(theirs if own is None else own for own, theirs in zip(self, other, strict=True)))

    @property
    def mean_of_the_spikes(self) -> float:
        return (self.spike_intensity or 0.0) * (self.spike_mean or 0.0) / (self.spike_reversion or 1.0)

    def as_shares_of(self, size: float) -> "PriceNoise":
        volatility, spike_mean = (value and value / size for value in (self.volatility, self.spike_mean))
        return self._replace(volatility=volatility, spike_mean=spike_mean)


UNKNOWN = PriceNoise(None, None, None, None, None)


def estimate_noise(days: Array, step: float) -> PriceNoise:
    """From prices (days, times of the day), with NaN for a gap, that are `step` apart. Sizes are in their unit."""
    deviations = (days - np.nanmedian(days, 0)).ravel()
    spikes, onsets, spike_kept = np.zeros_like(deviations), np.zeros(len(deviations) - 1, bool), _KEPT[0]
    for _ in range(_PASSES):
        ordinary = deviations - spikes
        kept = _slope(ordinary[:-1][~onsets], ordinary[1:][~onsets])
        moves = deviations[1:] - spike_kept * spikes[:-1] - kept * ordinary[:-1]
        onsets = moves > _SPIKE * stats.median_abs_deviation(moves, scale="normal", nan_policy="omit")
        if onsets.sum() < _FEWEST_SPIKES or not np.nanmedian(np.abs(moves)) > 0:
            spikes, onsets = 0 * spikes, np.zeros_like(onsets)
            break
        left = deviations[2:] - kept**2 * ordinary[:-2] - spike_kept**2 * spikes[:-2]
        alone = onsets[:-1] & ~onsets[1:]
        spike_kept = _slope(moves[:-1][alone], left[alone])
        spikes = np.r_[0, signal.lfilter([1], [1, -spike_kept], np.where(onsets, moves, 0))]
    # The mean day has taken up one day's worth of the variance.
    variance = np.nanvar(moves[~onsets]) * len(days) / (len(days) - 1)
    reversion = -math.log(kept) / step
    volatility = math.sqrt(variance * 2 * reversion / (1 - kept**2))
    if not onsets.any():
        return PriceNoise(reversion, volatility, 0.0, None, None)
    decay = -math.log(spike_kept)
    # A spike has faded for a part of a step when it is first seen.
    size = float(moves[onsets].mean()) * decay / (1 - spike_kept)
    return PriceNoise(reversion, volatility, float(onsets.sum() / np.isfinite(moves).sum() / step), size, decay / step)


def _slope(earlier: Array, later: Array) -> float:
    both = np.isfinite(earlier + later)
    squares = float(earlier[both] @ earlier[both])
    return float(np.clip(earlier[both] @ later[both] / squares if squares else 0, *_KEPT))
