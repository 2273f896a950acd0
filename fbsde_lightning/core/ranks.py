"""The processes that share a run's paths and must make the same decisions."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import distributed

_T = TypeVar("_T")


@dataclass(frozen=True)
class Ranks:
    """With more than one, torch's default process group joins them, and each must make every call."""

    count: int = 1
    own: int = 0

    def agree(self, value: _T) -> _T:
        """The first rank's value."""
        box = [value]
        if self.count > 1:
            distributed.broadcast_object_list(box)
        return box[0]

    def map(self, function: Callable[[int], _T], numbers: Iterable[int]) -> list[_T]:
        """Each rank works out its share of the results, and all get the whole list."""
        numbers = list(numbers)
        shares: list[Any] = [list(map(function, numbers[self.own :: self.count]))] * self.count
        if self.count > 1:
            distributed.all_gather_object(shares, shares[self.own])
        return [shares[place % self.count][place // self.count] for place in range(len(numbers))]


ALONE = Ranks()
