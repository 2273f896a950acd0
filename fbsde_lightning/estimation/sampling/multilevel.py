"""The running means that make up a value in continuous time, and the sharing of work among them."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ...core.ranks import Ranks
from ...core.statistics import Array
from ...equation.checks.smoothness import Order
from ...equation.equation import Equation
from ..correction.smoothing import UNSMOOTHED, Smoothing
from ..verdict import ADVICE, Answer, relative
from .continuous_exercise import has_continuous_right, steps_in_a_period, to_continuous_exercise
from .richardson import Limit, grid_ratio, to_continuous_time
from .running_mean import ENOUGH_BATCHES, Batch, Mean, RunningMean, Tail
from .sampler import EXAMINED
from .smoothing_trial import SmoothingTrial
from .workers import add_batches, add_in_order

# A sample that holds no path of some kind may be expected to hold up to three, and they seldom have the largest size.
_UNSEEN_PATHS = 2.0
# A sample that is expected to hold so many paths of some kind seldom holds none.
_LIKELY_SEEN = 3.0
# Between two looks at the answer: at most this share of the work that seems to be missing, so many times the work so
# far, and some ten seconds.
_SHARE_AT_ONCE, _MOST_GROWTH, _WORK_AT_ONCE = 0.5, 3.0, 3e7


class Batches(Protocol):
    """A `Sampler`, or a combination of several."""

    equation: Equation
    ordered_batches: int

    @property
    def smoothings(self) -> Sequence[Smoothing]: ...

    def on_trained_grid(self, number: int, smoothing: Smoothing = UNSMOOTHED) -> Batch: ...
    def on_three_grids(self, number: int, ratio: int, smoothing: Smoothing = UNSMOOTHED) -> Batch: ...
    def with_more_particles(self, number: int, ratio: int) -> Batch: ...


class Term(NamedTuple):
    """One summand of the answer. Its mean adds to the value, and its margin to the sampling error."""

    samples: RunningMean
    limit: Limit
    part: str
    """The part of the error that gets `limit.error`."""
    margin_weights: tuple[float, ...] | None = None
    least_margin: Array | float = 0.0

    @property
    def value(self) -> Array:
        return self.samples.mean(*self.limit.weights).value + self.limit.extra

    @property
    def margin(self) -> Array:
        return np.maximum(self.samples.mean(*(self.margin_weights or self.limit.weights)).margin, self.least_margin)


def _pooled(base: Term, change: Term) -> list[Term]:
    """The same sum with less noise. Both measure the trained grid's value, so weight can pass between them.

    Where the grids' errors differ from path to path, the change holds that value's noise with the opposite sign.
    """
    of_base, of_change = base.samples.covariance(), change.samples.covariance()
    with np.errstate(all="ignore"):
        # A rare path that only the base has met would otherwise take the weight off the base, and so hide itself.
        variance = np.maximum(of_change[:, 0, 0], of_base[:, 0, 0] * base.samples.paths / change.samples.paths)
        gain = of_base[:, 0] @ base.limit.weights - of_change[:, 0] @ change.limit.weights
        shares = np.nan_to_num(gain / (of_base[:, 0, 0] + variance), nan=0.0).clip(0, 1)
    # The least share serves all components that have any noise. It is rounded, so that means can be reused.
    noisy = of_base[:, 0, 0] > 0
    share = round(float(shares[noisy].min()), 1) if noisy.any() else 0.0

    def moved(term: Term, by: float) -> Term:
        first, *others = term.limit.weights
        return term._replace(limit=term.limit._replace(weights=(first + by, *others)))

    return [moved(base, -share), moved(change, share)]


class MultilevelMean:
    """The value on the trained grid, and its changes with finer grids and more particles.

    Attributes:
        further: Functions that give more terms. They are called anew each time, as the samples grow.
        on_the_same_paths: Running means that get a batch whenever the trained grid's does.
        tails: Kinds of path that the trained grid's sample may lack.
        root_term: For a derivative: whether the value's gain from a continuous right has a term in √dt.
    """

    def __init__(
        self,
        batches: Batches,
        refinable: bool,
        order: Order,
        quick: bool,
        ranks: Ranks,
        particle_order: Order = "unknown",
    ) -> None:
        self._batches, self._order, self._particle_order, self._ranks = batches, order, particle_order, ranks
        self._american = has_continuous_right(batches.equation) and refinable
        self.base = RunningMean(batches.on_trained_grid, 3).filled(1 if quick else EXAMINED)
        self._fewest_paths = EXAMINED * self.base.latest_paths
        first = 1 if quick else ENOUGH_BATCHES
        self._ratio = grid_ratio(order, batches.equation.steps)
        self.grids = (
            RunningMean(partial(batches.on_three_grids, ratio=self._ratio), 3).filled(first) if refinable else None
        )
        crowd = batches.equation.mean_field is not None
        self._particle_ratio = grid_ratio(particle_order, 1)
        in_larger_groups = partial(batches.with_more_particles, ratio=self._particle_ratio) if crowd else None
        self._particles = RunningMean(in_larger_groups, 3).filled(first) if in_larger_groups else None
        self.tails: list[Tail] = []
        self.root_term: bool | None = None
        self.further: list[Callable[[], Term]] = []
        self.on_the_same_paths: list[RunningMean] = []
        self._base_trial = self._trial_of(self.base)
        self._grids_trial = self._trial_of(self.grids or self.base)

    def _trial_of(self, plain: RunningMean) -> SmoothingTrial:
        return SmoothingTrial(plain, self._batches.ordered_batches, self._ranks, self._batches.equation.start.is_cpu)

    @property
    def smoothing(self) -> Smoothing:
        """That of the trained grid's paths."""
        return self._base_trial.chosen

    def _in_continuous_time(self, with_all_rights: bool) -> list[Term]:
        """The trained grid's value, and its change with ever finer grids."""
        base = Limit((1.0, 0.0, 0.0), 0.0, np.zeros(self._batches.equation.value_dim))
        if with_all_rights and self._american:
            base = to_continuous_exercise(self.base, self._batches.equation, self.root_term)
        on_own_grid = Term(
            self.base, base, "grid", least_margin=sum(tail.margin(self.base.paths) for tail in self.tails)
        )
        if self.grids is None:
            return [on_own_grid]
        change = to_continuous_time(self.grids, self._order, self._ratio, steps_in_a_period(self._batches.equation))
        # The grids may differ on a few paths only, which jump, cross a step or pay on one grid and not on another.
        unseen = _UNSEEN_PATHS * self.base.one_path(1, 0, 0) * self.base.paths / self.grids.paths
        return _pooled(on_own_grid, Term(self.grids, change, "grid", least_margin=unseen))

    def terms(self) -> list[Term]:
        terms = self._in_continuous_time(with_all_rights=True)
        if self._particles is not None:
            # One over the size of a group takes the place of the step.
            limit = to_continuous_time(self._particles, self._particle_order, self._particle_ratio)
            terms.append(Term(self._particles, limit, "particles"))
        return [*terms, *(term() for term in self.further)]

    def total(self) -> tuple[Array, dict[str, Array]]:
        """The value, and the parts of its error that the samples show."""
        terms = self.terms()
        value = np.sum([term.value for term in terms], 0)
        parts = {name: np.zeros_like(value) for name in ADVICE}
        parts["sampling"] = np.sqrt(np.sum([term.margin**2 for term in terms], 0))
        for term in terms:
            parts[term.part] = parts.get(term.part, 0) + term.limit.error
        return value, parts

    def on_trained_dates(self) -> Mean:
        """In continuous time, but with a continuous right cut down to the trained grid's dates."""
        terms = self._in_continuous_time(with_all_rights=False)
        sampling = np.sqrt(np.sum([term.margin**2 for term in terms], 0))
        return Mean(np.sum([term.value for term in terms], 0), sampling + terms[-1].limit.error)

    @property
    def largest(self) -> RunningMean:
        """The running mean that has seen the most paths on the trained grid."""
        return self.grids if self.grids is not None and self.grids.paths > self.base.paths else self.base

    def on_trained_grid(self) -> Mean:
        return self.largest.mean(1, 0, 0)

    @property
    def work(self) -> float:
        return sum(term.samples.work for term in self.terms())

    @property
    def paths(self) -> int:
        group = self._batches.equation.population
        return sum(term.samples.paths for term in self.terms()) * (1 if group is None else group.size)

    def work_for(self, share: float, size: Array) -> float:
        """About how much work in all would bring the sampling error down to this share of `size`."""
        terms = self.terms()
        # A sample's own margin falls with the root of the work, and that for unseen paths with the work itself.
        shown = (term._replace(least_margin=0.0) for term in terms)
        by_noise = (sum(relative(term.margin, size) * term.samples.work**0.5 for term in shown) / share) ** 2
        by_unseen = sum(relative(np.asarray(term.least_margin), size) * term.samples.work for term in terms) / share
        by_tails = (tail.paths_for(share * size) * self.base.work / self.base.paths for tail in self.tails)
        return float(max(by_noise, by_unseen, *by_tails))

    def smooth_where_it_pays(self, share: float, size: Array) -> None:
        """For a sampling error of this share of `size`. A running mean that takes up smoothing starts again."""
        if not (ways := self._batches.smoothings):
            return
        terms = self.terms()
        roots = np.array([relative(term.margin, size) * term.samples.work**0.5 for term in terms])
        with np.errstate(invalid="ignore"):
            needed = np.nan_to_num(self.work_for(share, size) * roots / roots.sum())
        self.base = self._base_trial.quietest(self.base, ways, (1.0, 0.0, 0.0), size, needed[0])
        if self.grids is not None:
            # Without the weight that has been pooled with the trained grid's.
            _, *finer = terms[1].limit.weights
            self.grids = self._grids_trial.quietest(self.grids, ways, (-sum(finer), *finer), size, needed[1])

    def rests_on_rare_paths(self) -> bool:
        """Whether the noise comes from paths so rare that a fresh sample of the fewest paths may well hold none."""
        largest = self.base.one_path(1, 0, 0) * self.base.paths
        variance = self.base.covariance()[:, 0, 0] * self.base.paths
        return bool((_LIKELY_SEEN * largest**2 > variance * self._fewest_paths).any())

    def add_until(
        self, answer: Callable[[], Answer], done: Callable[[Answer], bool], goal: float, most_work: float,
        deadline: float | None,
    ) -> None:  # fmt: skip
        """`goal` is the relative sampling error at which it will be done at the latest."""
        while self.work < most_work and not self._ranks.agree(done(found := answer())):
            missing = self.work * min((found.share("sampling") / goal) ** 2 - 1, _MOST_GROWTH / _SHARE_AT_ONCE)
            work = min(_SHARE_AT_ONCE * missing, _WORK_AT_ONCE, most_work - self.work)
            terms = self.terms()
            counts = self._ranks.agree(_shared_out(work, terms, found))
            self._add({term.samples: count for term, count in zip(terms, counts, strict=True) if count}, deadline)

    def confirm(self) -> None:
        """Before a verdict: a first sample could miss paths that are rare, but pay much."""
        while (missing := self._fewest_paths - self.base.paths) > 0:
            self._ranks.agree(None)
            self._add({self.base: math.ceil(missing / self.base.latest_paths)}, None)

    def _add(self, counts: dict[RunningMean, int], deadline: float | None) -> None:
        """For each running mean, as many paths as so many batches like its last."""
        on_the_cpu = self._batches.equation.start.is_cpu
        if ordered := [samples for samples in counts if samples.next_number < self._batches.ordered_batches]:
            ordered[0].add()
        else:
            # The long ones first, so that the workers end together.
            by_length = sorted(counts, key=lambda samples: -samples.latest_cost * counts[samples])
            wanted = [(samples, number) for samples in by_length for number in samples.numbers_for(counts[samples])]
            add_batches(wanted, self._ranks, on_the_cpu, deadline)
        for other in self.on_the_same_paths:
            add_in_order(other.lacking_beside(self.base), self._batches.ordered_batches, self._ranks, on_the_cpu)


def _shared_out(work: float, terms: list[Term], found: Answer) -> list[int]:
    """How many batches each term gets, an even number in all. Each goes where the variance falls most for the work."""
    spent = np.array([term.samples.work for term in terms])
    variances = np.array([relative(term.margin, found.scale) ** 2 for term in terms]) * spent
    counts = [0] * len(terms)
    while not any(counts) or sum(counts) % 2 or work > 0:
        place = int(np.argmax(variances / spent**2))
        counts[place] += 1
        spent[place] += terms[place].samples.latest_cost
        work -= terms[place].samples.latest_cost
    return counts
