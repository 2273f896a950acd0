"""How much work a derivative, or the value at one point, may take."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ..core.ranks import Ranks
from .sampling.multilevel import MultilevelMean
from .verdict import BIAS_SHARE, Answer, sampling_goal

# In points of an estimate: some ten minutes on one core.
_MOST_WORK = 1e9
# This share of it is enough to tell whether all of it would do.
_FIRST_SHARE = 0.01


@dataclass(frozen=True)
class Effort:
    """A budget.

    Attributes:
        tolerance: What `converged` means.
        stages: Pairs of a relative sampling error to aim at, and the most work to spend on that.
        may_repeat: Whether a remedy may be tried, such as further training.
        gives_up: Whether to stop early if even the most work would not reach the aim.
    """

    tolerance: float
    stages: tuple[tuple[float, float], ...]
    deadline: float | None = None
    may_repeat: bool = True
    gives_up: bool = False

    @classmethod
    def of(cls, tolerance: float | None, usual: float, work: float, deadline: float | None) -> "Effort":
        """Without a tolerance, aim at a tenth of the usual one for as long as `work`, and at that one for longer."""
        if tolerance is not None:
            return cls(tolerance, ((tolerance, _MOST_WORK),), deadline, gives_up=True)
        return cls(usual, ((usual / 10, work), (usual, 3 * work)), deadline)

    @property
    def allowed_bias(self) -> float:
        return (1 + BIAS_SHARE) / 2 * self.tolerance

    def out_of_time(self, ranks: Ranks) -> bool:
        return self.deadline is not None and ranks.agree(time.monotonic() > self.deadline)

    def seconds_for_training(self, copies: int) -> float | None:
        """For each of so many copies of a solver. Half of the time that is left stays for the paths."""
        return None if self.deadline is None else max(self.deadline - time.monotonic(), 0) / (2 * copies)

    def spend(
        self, tallies: MultilevelMean, answer: Callable[[], Answer], progress: Callable[[Answer], None], ranks: Ranks
    ) -> Answer:
        """Add paths, stage after stage."""

        def done(found: Answer, aim: float) -> bool:
            progress(found)
            wanted = sampling_goal(aim, found.bias)
            judged = self.gives_up and tallies.work > _FIRST_SHARE * _MOST_WORK
            hopeless = judged and tallies.work_for(wanted, found.size) > 2 * _MOST_WORK
            return self.out_of_time(ranks) or found.is_sharp(wanted) or hopeless

        for aim, most_work in self.stages:
            tallies.add_until(answer, partial(done, aim=aim), most_work)
        if self.may_repeat:
            tallies.confirm()
        return answer()
