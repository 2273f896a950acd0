"""Means over independent batches, with control variates."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..core.statistics import Array, margin


class Mean(NamedTuple):
    """Each field is (k,)."""

    value: Array
    margin: Array
    """Half the width of its 95% interval."""


class Tally:
    """`draw(number)` gives a batch's (paths, quantities + controls, k). The controls have mean zero.

    Attributes:
        cost: Of one batch, in points that the networks see.
    """

    def __init__(self, draw: Callable[[int], Tensor], quantities: int, cost: float) -> None:
        self._draw, self._quantities, self.cost = draw, quantities, cost
        self._means: list[Array] = []
        self._extremes: list[Array] = []
        self._products: Array | float = 0.0
        self.paths = 0

    def __len__(self) -> int:
        return len(self._means)

    def add(self) -> None:
        values = self._draw(len(self)).cpu().double().numpy()
        self._means.append(values.mean(0))
        with np.errstate(all="ignore"):
            centred = values - self._means[-1]
            self._products = self._products + np.einsum("nak,nbk->kab", centred, centred)
        farthest = np.abs(centred[:, : self._quantities]).sum(1).argmax(0)
        self._extremes.append(centred[farthest, :, np.arange(values.shape[2])].T)
        self.paths += len(values)

    def _coefficients(self, weights: Sequence[float]) -> Array:
        """(columns, k): the weights, and the controls' coefficients that leave the least variance."""
        count, columns = self._quantities, []
        for products in np.nan_to_num(np.asarray(self._products), posinf=0, neginf=0):
            among, with_target = products[count:, count:], products[count:, :count] @ weights
            columns.append([*weights, *(-np.linalg.lstsq(among, with_target, rcond=1e-12)[0] if len(among) else ())])
        return np.array(columns).T

    def mean(self, *weights: float) -> Mean:
        """Of the weighted sum of the quantities. The margin allows for a tail that the sample has barely reached."""
        with np.errstate(all="ignore"):
            series = (np.array(self._means) * self._coefficients(weights)).sum(1)
            return Mean(series.mean(0), margin(series) + self.one_path(*weights))

    def one_path(self, *weights: float) -> Array:
        """How far the most extreme path alone moves that mean."""
        return np.asarray(np.abs((np.array(self._extremes) * self._coefficients(weights)).sum(1)).max(0) / self.paths)
