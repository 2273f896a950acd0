"""Means over independent batches, with control variates."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special
from torch import Tensor

from ...core.statistics import Array, margin

# Until there are this many batches, each is cut into blocks to measure the margin. Blocks of one stratified batch
# vary more than their mean does, so that errs on the safe side.
ENOUGH_BATCHES, _BLOCKS = 6, 16
# The chance that sound controls are left unused, which only costs paths.
_FALSE_ALARMS = 1e-4
# A batch's number sets its size, which doubles after so many, and at most so often.
_OF_ONE_SIZE, _MOST_DOUBLINGS = 8, 4


# Values on paths, and their cost.
Batch = tuple[Tensor, float]


def relative_size(number: int) -> int:
    """Of the batch with this number, as far as memory allows."""
    return 1 << min(number // _OF_ONE_SIZE, _MOST_DOUBLINGS)


class Mean(NamedTuple):
    """Each field is (k,)."""

    value: Array
    margin: Array
    """Half the width of its 95% interval."""

    @property
    def beyond_noise(self) -> Array:
        """The value's size, less one standard error."""
        return np.asarray((np.abs(self.value) - self.margin / 2).clip(min=0))


class Tail(NamedTuple):
    """What some rare kind of path adds to the mean, and to the mean square. Each is (k,)."""

    mean: Array
    square: Array

    def margin(self, paths: int) -> Array:
        """A sample that holds no such path is off by their mean, and a larger one by their sampling error."""
        return np.asarray(2 * np.minimum(self.mean, np.sqrt(self.square / paths)))

    def paths_for(self, wanted: Array) -> float:
        with np.errstate(all="ignore"):
            return float(np.where(2 * self.mean > wanted, 4 * self.square / wanted**2, 0).max())


def _fitted(among: Array, with_target: Array, sums: Array) -> Array:
    """Least squares on the controls, or zeros if Hotelling's test denies that their mean is zero.

    The sample then lacks some rare kind of path, such as one that jumps on one grid and not on another. A fit would
    take out just the part of the hedge that stands in for those paths.
    """
    if not len(among):
        return sums
    coefficients, scaled = np.linalg.lstsq(among, np.stack([with_target, sums], 1), rcond=1e-12)[0].T
    return np.asarray(-coefficients * (sums @ scaled < special.chdtri(len(sums), _FALSE_ALARMS)))


class RunningMean:
    """`draw(number)` gives a batch's (paths, quantities + controls, k), and its cost. The controls have mean zero.

    Attributes:
        work: The cost so far, in points that the networks see.
        latest_cost, latest_paths: Of the last batch.
        numbers: Of the batches that have been drawn.
    """

    def __init__(self, draw: Callable[[int], Batch], quantities: int) -> None:
        self.draw, self._quantities, self.work, self.latest_cost = draw, quantities, 0.0, 0.0
        self.latest_paths = 0
        self.numbers: list[int] = []
        self._sizes: list[int] = []
        self._means: list[Array] = []
        self._blocks: list[tuple[Array, int]] = []
        self._extremes: list[Array] = []
        self._known: dict[tuple[float, ...], Mean] = {}
        self._products: Array | float = 0.0
        self._covariances: dict[int, Array] = {}

    def __len__(self) -> int:
        return len(self._means)

    @property
    def next_number(self) -> int:
        return max(self.numbers, default=-1) + 1

    def numbers_for(self, count: int) -> range:
        """As many paths as `count` batches like the last, in a few large ones. Small ones are bound by their calls."""
        first, paths = self.next_number, count * relative_size(self.numbers[-1])
        while relative_size(first) < relative_size(first + _OF_ONE_SIZE) <= paths / 2:
            first = (first // _OF_ONE_SIZE + 1) * _OF_ONE_SIZE
        return range(first, first + max(round(paths / relative_size(first)), 1))

    def lacking_beside(self, leader: "RunningMean") -> list[tuple["RunningMean", int]]:
        """The batches that only the leader has."""
        return [(self, number) for number in leader.numbers if number not in self.numbers]

    def add(self) -> None:
        self.record(self.next_number, *self.draw(self.next_number))

    def filled(self, batches: int) -> "RunningMean":
        while len(self) < batches or (len(self) < ENOUGH_BATCHES and len(self._blocks) < _BLOCKS):
            self.add()
        return self

    def record(self, number: int, drawn: Tensor, cost: float) -> None:
        """A batch that is far larger than the earlier ones counts as several, or the margin would rest on too few."""
        values, self.work, self.latest_cost = drawn.cpu().double().numpy(), self.work + cost, cost
        self.latest_paths = len(values)
        self.numbers.append(number)
        self._known.clear()
        usual = max(*self._sizes, self.paths // _OF_ONE_SIZE) if self._sizes else len(values)
        pieces = 1
        while 2 * pieces * usual <= len(values):
            pieces *= 2
        before = self._products
        for piece in np.array_split(values, pieces):
            self._take_in(piece)
        with np.errstate(all="ignore"):
            self._covariances[number] = np.asarray(self._products - before) / len(values)

    def _take_in(self, values: Array) -> None:
        self._means.append(values.mean(0))
        if len(self) < ENOUGH_BATCHES:
            self._blocks += [(block.mean(0), len(block)) for block in np.array_split(values, min(_BLOCKS, len(values)))]
        with np.errstate(all="ignore"):
            centred = values - self._means[-1]
            self._products = self._products + np.einsum("nak,nbk->kab", centred, centred)
        farthest = np.abs(centred[:, : self._quantities]).sum(1).argmax(0)
        self._extremes.append(centred[farthest, :, np.arange(values.shape[2])].T)
        self._sizes.append(len(values))

    @property
    def paths(self) -> int:
        return sum(self._sizes)

    def _coefficients(self, weights: Sequence[float]) -> Array:
        """(columns, k): the weights, and the controls' coefficients that leave the least variance."""
        count, columns = self._quantities, []
        sums = np.nan_to_num(np.tensordot(self._sizes, self._means, 1)[count:].T, posinf=0, neginf=0)
        for products, total in zip(np.nan_to_num(np.asarray(self._products), posinf=0, neginf=0), sums, strict=True):
            among, with_target = products[count:, count:], products[count:, :count] @ weights
            columns.append([*weights, *_fitted(among, with_target, total)])
        return np.array(columns).T

    def mean(self, *weights: float) -> Mean:
        """Of the weighted sum of the quantities. The margin allows for a tail that the sample has barely reached."""
        if weights in self._known:
            return self._known[weights]
        means, counts = (self._means, self._sizes) if len(self) >= ENOUGH_BATCHES else zip(*self._blocks, strict=True)
        with np.errstate(all="ignore"):
            series = (np.array(means) * self._coefficients(weights)).sum(1)
            mean, sizes = np.average(series, 0, counts), np.array(counts)[:, None]
            # Scaled to a batch of the mean size, as if its variance fell as 1 / size. It falls at least that fast.
            scaled = (series - mean) * np.sqrt(sizes / sizes.mean())
            self._known[weights] = Mean(mean, margin(scaled) + self.one_path(*weights))
        return self._known[weights]

    def covariance(self) -> Array:
        """(k, quantities, quantities): of the means, once the controls are taken out, as if no path were stratified."""
        columns = np.stack([self._coefficients(weights) for weights in np.eye(self._quantities).tolist()])
        with np.errstate(all="ignore"):
            return np.asarray(np.einsum("pak,kab,qbk->kpq", columns, self._products, columns) / self.paths**2)

    def one_path(self, *weights: float) -> Array:
        """How far the most extreme path alone moves that mean."""
        return np.asarray(np.abs((np.array(self._extremes) * self._coefficients(weights)).sum(1)).max(0) / self.paths)

    def noisiest_batch(self, weights: Sequence[float], size: Array) -> int:
        """The number of the batch whose paths vary most in that mean, against `size` (k,)."""
        columns = self._coefficients(weights)
        with np.errstate(all="ignore"):
            variances = np.einsum("ak,nkab,bk->nk", columns, np.array(list(self._covariances.values())), columns)
            return list(self._covariances)[np.nan_to_num(variances / size**2).max(1).argmax()]
