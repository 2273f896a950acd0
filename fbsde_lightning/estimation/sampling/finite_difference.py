"""A finite difference of corrected values, path by path on shared noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.statistics import Array
from ..correction.guiding import Guide
from ..correction.smoothing import UNSMOOTHED, Smoothing
from ..first_date import FirstDate
from .running_mean import Batch, RunningMean
from .sampler import Sampler

# For each order of derivative, the weight of the value at each number of steps. All have errors in the step squared.
CENTRAL = {1: {-1: -0.5, 1: 0.5}, 2: {-1: 1.0, 0: -2.0, 1: 1.0}}
ONE_SIDED = {1: {0: -1.5, 1: 2.0, 2: -0.5}, 2: {0: 2.0, 1: -5.0, 2: 4.0, 3: -1.0}}


class Stencil(NamedTuple):
    weights: dict[int, float]
    step: float
    """It is negative for a difference from below."""
    order: int

    def scaled(self, factor: int = 1) -> dict[int, float]:
        """The weights in full, for a step that is `factor` times as long."""
        return {node * factor: weight / (factor * self.step) ** self.order for node, weight in self.weights.items()}

    @property
    def nodes(self) -> list[int]:
        return sorted({*self.scaled(1), *self.scaled(2)})


class FiniteDifference:
    """It draws batches as a `Sampler` does, but of the derivative. Without a `guide`, one of the sides is that."""

    def __init__(self, samplers: dict[int, Sampler], stencil: Stencil, guide: Guide | None = None) -> None:
        self._samplers, self._stencil, self._weights = samplers, stencil, stencil.scaled(1)
        self.samplers = [samplers[node] for node in self._weights]
        some, self.order = self.samplers[0], stencil.order
        self.equation, self.ordered_batches = some.equation, some.ordered_batches
        slots = max(sampler.jump_slots for sampler in samplers.values())
        guide = guide or Guide(some.model, some.finer, same_terms=False)
        for sampler in samplers.values():
            sampler.least_slots, sampler.known_sizes, sampler.guide = slots, some.known_sizes, guide
        # What the first date does is decided once for each node, by the mean of its first batch.
        self._first_dates = {node: _first_date(sampler) for node, sampler in samplers.items()}

    def _summed(self, batches: dict[int, Batch], weights: dict[int, float], quantities: int) -> Tensor:
        total = torch.zeros(())
        for node, weight in weights.items():
            slope, cash_flow = self._first_dates[node]
            values = batches[node][0].cpu().double() @ slope.T
            values[:, :quantities] += cash_flow
            total = total + weight * values
        return total

    def _draw(self, draw: Callable[[Sampler], Batch], quantities: int) -> Batch:
        batches = {node: draw(self._samplers[node]) for node in self._weights}
        return self._summed(batches, self._weights, quantities), sum(cost for _, cost in batches.values())

    @property
    def smoothings(self) -> list[Smoothing]:
        return min((sampler.smoothings for sampler in self.samplers), key=len)

    def on_trained_grid(self, number: int, smoothing: Smoothing = UNSMOOTHED) -> Batch:
        return self._draw(lambda sampler: sampler.on_trained_grid(number, smoothing), 3)

    def on_three_grids(self, number: int, ratio: int, smoothing: Smoothing = UNSMOOTHED) -> Batch:
        return self._draw(lambda sampler: sampler.on_three_grids(number, ratio, smoothing), 3)

    def with_more_particles(self, number: int, ratio: int) -> Batch:
        return self._draw(lambda sampler: sampler.with_more_particles(number, ratio), 3)

    def over_steps(self, lengths: tuple[int, ...], number: int, smoothing: Smoothing = UNSMOOTHED) -> Batch:
        """The quantities are the differences over so many steps each."""
        batches = {
            node: sampler.on_trained_grid(number, smoothing, fresh=True) for node, sampler in self._samplers.items()
        }
        sums = [self._summed(batches, self._stencil.scaled(length), 3) for length in lengths]
        columns = torch.stack([total[:, column] for column in (0, -1) for total in sums], 1)
        return columns, sum(cost for _, cost in batches.values())

    def duality_gaps(self, draws: float) -> RunningMean:
        """Its quantity is the difference of the gaps, which sizes the error from decisions that are not the best."""
        gaps_of = {node: self._samplers[node].gaps(draws) for node in self._weights}

        def draw(number: int) -> Batch:
            batches = {node: own.draw(number) for node, own in gaps_of.items()}
            gaps = self._summed(batches, self._weights, 0)
            return gaps[:, :1] - gaps[:, 1:], sum(cost for _, cost in batches.values())

        return RunningMean(draw, 1)

    def of(self, measure: Callable[[Sampler], Array]) -> Array:
        """The same difference, of any number that each node has."""
        return np.sum([weight * measure(self._samplers[node]) for node, weight in self._weights.items()], 0)

    @property
    def gain(self) -> float:
        """How far the difference moves, if one node's value moves by one."""
        return max(map(abs, self._weights.values()))


def _first_date(sampler: Sampler) -> tuple[Tensor, Tensor]:
    first_date, size = FirstDate(sampler.equation), sampler.equation.value_dim
    if not first_date.acts:
        return torch.eye(size, dtype=torch.float64), torch.zeros(size, dtype=torch.float64)
    return first_date.linearised(sampler.on_trained_grid(0)[0][:, 0].mean(0))
