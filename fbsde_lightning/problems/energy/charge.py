"""The levels of charge that a battery can have, and the moves between them."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...core.errors import InputError
from ...core.statistics import Array
from .contract import MOST_COMPONENTS

# Of a full move. Levels that are nearer are one.
_SAME = 1e-6


class Charges(NamedTuple):
    """A best schedule trades at full power until the store is full, empty or at its final charge.

    So it only visits levels that lie a whole number of full moves from those, or from the first charge. Nothing is
    lost by keeping to them.
    """

    levels: Tensor
    """(k,), in MWh. The first charge leads, and the others rise."""
    reached: Tensor
    """(k, moves): the level that each move leads to. To wait comes first, then to buy, and then to sell."""
    exists: Tensor
    """(k, moves), bool: near its ends, a store has fewer moves."""
    full_move: float

    @property
    def changes(self) -> Tensor:
        """(k, moves), in MWh."""
        return self.levels[self.reached] - self.levels[:, None]

    def open_moves(self, final: float | None, dates: int) -> Tensor:
        """(dates, k, moves), bool: those after which the final charge can still be reached, or else come nearest."""
        if final is None:
            return self.exists.expand(dates, -1, -1)
        later_dates = torch.arange(dates - 1, -1, -1)[:, None, None]
        miss = ((self.levels[self.reached] - final).abs() - later_dates * self.full_move).clamp(min=0)
        miss = miss.where(self.exists, torch.inf)
        return miss <= miss.amin(2, keepdim=True) + _SAME * self.full_move


def find_charges(energy: float, full_move: float, initial: float, final: float | None) -> Charges:
    """All four are in MWh."""
    levels = [initial]
    for anchor in (0.0, energy, initial, initial if final is None else final):
        for level in _lattice(anchor, energy, full_move):
            if min(abs(level - known) for known in levels) > _SAME * full_move:
                levels.append(float(level))
    if len(levels) > MOST_COMPONENTS:
        raise InputError(
            f"this battery has over {MOST_COMPONENTS} levels of charge, since it moves {full_move:.6g} MWh on a date; "
            "let its energy and its charges be multiples of that, or take prices that are further apart"
        )
    ordered = np.array([initial, *sorted(levels[1:])])
    buys, sales = (_moves(ordered, side, full_move) for side in (1, -1))
    own = np.arange(len(ordered))[:, None]
    reached = np.hstack([own, buys, sales])
    exists = reached >= 0
    reached = np.where(exists, reached, own)
    return Charges(torch.from_numpy(ordered), torch.from_numpy(reached), torch.from_numpy(exists), full_move)


def _moves(levels: Array, side: int, full_move: float) -> NDArray[np.int64]:
    """(k, most): the levels that lie within a full move to one side of each, and then -1."""
    distances = side * (levels - levels[:, None])
    within = (distances > 0) & (distances <= full_move * (1 + _SAME))
    order = (~within).argsort(1, kind="stable")[:, : within.sum(1).max()]
    return np.where(np.take_along_axis(within, order, 1), order, -1)


def _lattice(anchor: float, energy: float, full_move: float) -> Array:
    lowest = anchor - np.floor(anchor / full_move + _SAME) * full_move
    count = min(np.floor((energy - lowest) / full_move + _SAME), MOST_COMPONENTS) + 1
    return np.asarray((lowest + full_move * np.arange(count)).clip(0, energy))
