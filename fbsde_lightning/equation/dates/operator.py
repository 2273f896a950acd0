"""The map from Y just after a date to Y just before it, and its linearisation.

Each event gives one `ValueMap`, and the operator composes them. With a barrier, a right and an event on one date,

    Y(t-) = inside * max(obstacle, event_value(t, x, Y(t+))) + (1 - inside) * exit_value

Tensors lead with (dates, batch). `floor` is a value that going on is known to reach, whatever the network says.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from ...core.columns import matrix_times_vector
from ...noise.source import Source

_Map = TypeVar("_Map", bound="ValueMap")


class Settlement(NamedTuple):
    """Y(t-) = slope Y(t+) + cash_flow, with the decisions held as the learned continuation value makes them."""

    slope: Tensor
    """(..., k, k), or (..., 1, 1) for a multiple of the identity."""
    cash_flow: Tensor
    """(..., k)"""

    @classmethod
    def identity(cls, y: Tensor) -> "Settlement":
        return cls(y.new_ones(*y.shape[:-1], 1, 1), torch.zeros_like(y))

    def settle(self, continuation: Tensor) -> Tensor:
        return times_vector(self.slope, continuation) + self.cash_flow

    def after(self, later: "Settlement") -> "Settlement":
        """This map, applied to the result of one that acts later in time."""
        return Settlement(times_matrix(self.slope, later.slope), self.settle(later.cash_flow))

    def on_date(self, place: int) -> "Settlement":
        return Settlement(self.slope[place], self.cash_flow[place])


def times_vector(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Matrices (..., k, k) or (..., 1, 1), times vectors (..., k)."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0] * vectors
    return matrix_times_vector(matrices, vectors)


def times_matrix(first: Tensor, second: Tensor) -> Tensor:
    """The product, where a factor (..., 1, 1) stands for a multiple of the identity."""
    return first * second if first.shape[-1] == 1 or second.shape[-2:] == (1, 1) else first @ second


@dataclass(frozen=True)
class ValueMap(ABC):
    """What one event does to Y on some dates, as far as the paths' states decide it."""

    @abstractmethod
    def apply(self, after: Tensor, floor: float) -> Tensor:
        """Y just before the event, with the decision that is best if Y just after it is `after`."""

    @abstractmethod
    def tangent(self, after: Tensor, before: Tensor, floor: float) -> Settlement:
        """The affine map that holds that decision. `before` is what `apply` gave."""

    @property
    def survival(self) -> Tensor | None:
        """(..., 1): the chance that the path goes on, for an event that can end it by its state alone."""
        return None

    def accrued(self, gains: Tensor) -> Tensor:
        """What is left of the driver's gains over the steps that lead to these dates."""
        return gains

    def drawn(self, source: Source) -> "ValueMap":
        """For users' paths: with whatever it leaves to chance decided by lot."""
        return self

    def mapped(self, change: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, **{name: change(item) for name, item in vars(self).items() if isinstance(item, Tensor)})

    def on_date(self, place: int) -> "ValueMap | None":
        """The map of one of the dates. None if the event does not act on it."""
        return self.mapped(lambda field: field[place : place + 1])


class DateOperator:
    """`maps` are in the order of time, so the last is applied first."""

    def __init__(self, maps: Iterable[ValueMap | None]) -> None:
        self._maps = [item for item in maps if item is not None]

    def value(self, continuation: Tensor, floor: float = -torch.inf) -> Tensor:
        """Y just before, with the decisions that are best if `continuation` is Y just after."""
        for item in reversed(self._maps):
            continuation = item.apply(continuation, floor)
        return continuation

    def linearised(self, continuation: Tensor, floor: float = -torch.inf) -> Settlement:
        settlement = None
        for item in reversed(self._maps):
            before = item.apply(continuation, floor)
            tangent = item.tangent(continuation, before, floor)
            continuation, settlement = before, tangent if settlement is None else tangent.after(settlement)
        return settlement or Settlement.identity(continuation)

    @property
    def survival(self) -> Tensor | None:
        """(..., 1): the chance of getting past each date, of a path that got past the one before. None if all do."""
        chances = [item.survival for item in self._maps if item.survival is not None]
        return functools.reduce(torch.mul, chances) if chances else None

    def accrued(self, gains: Tensor) -> Tensor:
        for item in self._maps:
            gains = item.accrued(gains)
        return gains

    def on_date(self, place: int) -> "DateOperator":
        return DateOperator(item.on_date(place) for item in self._maps)

    def drawn(self, source: Source) -> "DateOperator":
        return DateOperator(item.drawn(source) for item in self._maps)

    def find(self, kind: type[_Map]) -> _Map | None:
        return next((item for item in self._maps if isinstance(item, kind)), None)

    def changed(self, kind: type[_Map], change: Callable[[_Map], ValueMap]) -> "DateOperator":
        return DateOperator(change(item) if isinstance(item, kind) else item for item in self._maps)

    def later_than(self, kind: type[ValueMap]) -> "DateOperator":
        """The part that acts after the map of this kind."""
        place = next(place for place, item in enumerate(self._maps) if isinstance(item, kind))
        return DateOperator(self._maps[place + 1 :])
