"""Finds the smoothing that gives a running mean the least noise for its work."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...core.ranks import Ranks
from ...core.statistics import Array
from ..correction.smoothing import UNSMOOTHED, Smoothing
from ..verdict import relative
from .running_mean import Batch, RunningMean
from .workers import add_in_order

# Smoothing is tried on a term that needs this many of its first batches, and taken if it saves so much.
_WORTH_A_TRIAL, _WORTH_A_SECOND_BATCH, _WORTH_A_CHANGE = 40, 100, 0.75
# A heavy tail hides from a small sample, so a trial is repeated once the variance has grown by this factor.
_SURPRISE = 2.5
# A trial draws the present sample again. That pays only if the term needs this many times its work.
_WORTH_REDRAWING = 4.0


class SmoothingTrial:
    """For one term, whose `draw` takes a `smoothing`.

    Attributes:
        chosen: The smoothing of the term's paths.
    """

    def __init__(self, plain: RunningMean, ordered_batches: int, ranks: Ranks, on_the_cpu: bool) -> None:
        self._draw: Callable[..., Batch] = plain.draw
        self._first_cost, self._ordered_batches = plain.work / len(plain.numbers), ordered_batches
        self._ranks, self._on_the_cpu = ranks, on_the_cpu
        self.chosen, self._least_noise = UNSMOOTHED, 0.0

    def quietest(
        self, present: RunningMean, ways: Sequence[Smoothing], weights: Sequence[float], size: Array, needed: float
    ) -> RunningMean:
        """The present sample, or the same batches with another smoothing. The term is to get the work `needed`."""

        def noise(samples: RunningMean) -> float:
            variance = samples.covariance() @ weights @ weights
            return relative(np.sqrt(variance.clip(min=0)), size) ** 2 * samples.work

        def rank(way: Smoothing) -> float:
            return noise(tried[way]) * (_WORTH_A_CHANGE if way == self.chosen else 1)

        tried = {way: RunningMean(partial(self._draw, smoothing=way), 3) for way in ways if way != self.chosen}
        is_due = self._ranks.agree(self._is_due(present, noise(present), needed))
        if not (tried and is_due):
            return present
        # On a batch without a rare path, the way that tames such paths would not stand out.
        noisiest = self._ranks.agree(present.noisiest_batch(weights, size))
        self._add([(samples, noisiest) for samples in tried.values()])
        tried = {self.chosen: present} | {way: samples.filled(1) for way, samples in tried.items()}
        # One batch of each kind may mislead, so the best two get another.
        best, runner_up = self._ranks.agree(sorted(tried, key=rank)[:2])
        if self._ranks.agree(needed > _WORTH_A_SECOND_BATCH * tried[best].latest_cost):
            both = tried[best], tried[runner_up]
            self._add([(samples, max(samples.next_number, self._ordered_batches)) for samples in both])
            best = self._ranks.agree(min(best, runner_up, key=rank))
        # A rare path may be what has called for the trial. A sample without it would look quiet, and forget it.
        self._add(tried[best].lacking_beside(present))
        self.chosen = self._ranks.agree(min(best, self.chosen, key=rank))
        self._least_noise = noise(tried[self.chosen])
        return tried[self.chosen]

    def _add(self, wanted: Sequence[tuple[RunningMean, int]]) -> None:
        add_in_order(wanted, self._ordered_batches, self._ranks, self._on_the_cpu)

    def _is_due(self, present: RunningMean, noise: float, needed: float) -> bool:
        if needed < max(_WORTH_A_TRIAL * self._first_cost, _WORTH_REDRAWING * present.work):
            return False
        return noise > _SURPRISE * self._least_noise
