"""The processes that share a run's paths and must make the same decisions."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TypeVar

from torch import distributed

from .errors import InputError
from .signals import Stop, deferring_signals, received_signal

_T = TypeVar("_T")


@dataclass(frozen=True)
class Ranks:
    """With more than one, torch's default process group joins them, and each must make every call."""

    count: int = 1
    own: int = 0

    @classmethod
    def of_this_process(cls) -> "Ranks":
        return cls(distributed.get_world_size(), distributed.get_rank()) if distributed.is_initialized() else cls()

    def gather(self, value: _T) -> list[_T]:
        """Each rank's value, which must hold no tensor that is off the CPU."""
        values = [value] * self.count
        if self.count > 1:
            distributed.all_gather_object(values, value)
        return values

    def agree(self, value: _T) -> _T:
        """The first rank's value. If a signal has reached any of the ranks, all stop here."""
        gathered = self.gather(([value] if self.own == 0 else [], received_signal()))
        if number := max(number for _, number in gathered):
            raise Stop(number)
        return gathered[0][0][0]

    def first(self, work: Callable[[], _T]) -> _T:
        """Only the first rank does the work, as only it may have the files. All get its result, or its refusal."""
        outcome: list[_T] | InputError = []
        if self.own == 0:
            try:
                outcome = [work()]
            except InputError as error:
                outcome = error
        if isinstance(outcome := self.agree(outcome), InputError):
            raise outcome
        return outcome[0]

    def map(self, function: Callable[[int], _T], numbers: Iterable[int]) -> list[_T]:
        """Each rank works out its share of the results, and all get the whole list."""
        numbers = list(numbers)
        shares = self.gather(list(map(function, numbers[self.own :: self.count])))
        return [shares[place % self.count][place // self.count] for place in range(len(numbers))]

    def stopping_together(self) -> AbstractContextManager[None]:
        """A rank that stopped by itself would leave the others waiting, so a signal acts at the next `agree`."""
        return deferring_signals() if self.count > 1 else nullcontext()


ALONE = Ranks()
