"""How much work a derivative, or the value at one point, may take."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from ..core.ranks import Ranks
from .tallies import Tallies
from .verdict import BIAS_SHARE, Answer, sampling_goal

# In points of an estimate: some ten minutes on one core.
_MOST_WORK = 1e9


@dataclass(frozen=True)
class Effort:
    """A budget.

    Attributes:
        tolerance: What `converged` means.
        stages: Pairs of a relative sampling error to aim at, and the most work to spend on that.
        may_repeat: Whether a remedy may be tried, such as further training.
    """

    tolerance: float
    stages: tuple[tuple[float, float], ...]
    deadline: float | None = None
    may_repeat: bool = True

    @classmethod
    def of(cls, tolerance: float | None, usual: float, work: float, deadline: float | None) -> "Effort":
        """Without a tolerance, aim at a tenth of the usual one for as long as `work`, and at that one for longer."""
        if tolerance is not None:
            return cls(tolerance, ((tolerance, _MOST_WORK),), deadline)
        return cls(usual, ((usual / 10, work), (usual, 3 * work)), deadline)

    @property
    def allowed_bias(self) -> float:
        return (1 + BIAS_SHARE) / 2 * self.tolerance

    def out_of_time(self, ranks: Ranks) -> bool:
        return self.deadline is not None and ranks.agree(time.monotonic() > self.deadline)

    def spend(
        self, tallies: Tallies, answer: Callable[[], Answer], progress: Callable[[Answer], None], ranks: Ranks
    ) -> Answer:
        """Add paths, stage after stage."""
        with tallies.workers() as apply:
            for aim, most_work in self.stages:
                while tallies.work < most_work and not self.out_of_time(ranks):
                    progress(found := answer())
                    wanted = sampling_goal(aim, found.bias)
                    hopeless = most_work == _MOST_WORK and tallies.work > most_work / 100
                    hopeless = hopeless and tallies.work_for(wanted, found.size) > 2 * most_work
                    if ranks.agree(found.is_sharp(wanted) or hopeless):
                        break
                    tallies.add_where_best(found.scale, apply)
            if self.may_repeat:
                tallies.confirm(apply)
        return answer()
