"""How much work a quantity may take. Work is counted in points that an estimate's networks see."""

import math
import time
from dataclasses import dataclass, replace

from ..verdict import AIM

# An hour or so on one core for Y0, and some ten minutes for a derivative or a point.
MOST_WORK, _MOST_WORK_OF_A_QUERY = 8e9, 1e9
# A derivative's first sample hardly tells its size. This share of the most work tells whether all of it would do.
_SHARE_TO_JUDGE = 0.01
# Without a tolerance: (the relative margin to aim at, the most work to spend on it), in units of the training's points.
_SPARE = ((2e-5, 1.5), (2e-3, 5.0))
# Paths that stop early are noisier, and their equations train for longer.
_SPARE_WITH_STOPS = ((2e-5, 1.5), (5e-4, 10.0))
# A query starts from trained networks, so what three more rounds do not mend calls for a better fit.
_ROUNDS_OF_A_QUERY = 3


@dataclass(frozen=True)
class Budget:
    """Only the deadline reads the clock. So without one, a run that is stopped and resumed makes the same choices."""

    tolerance: float | None
    """The relative error to reach. Without one, only the spare paths are taken."""
    deadline: float | None = None
    """By `time.monotonic`."""
    predict_tolerance: float | None = None
    most_work: float = MOST_WORK
    """For the paths of one estimate."""
    least_work: float = 0.0
    """To spend on paths before the tolerance is judged to be out of reach."""
    most_rounds: int = 16
    """After the first. Each about doubles the work, so a remedy that helps never needs so many."""
    narrow_share: float = AIM
    """Of the tolerance. An interval this narrow ends the work. A query's sample is costly, so it stops at the whole."""
    early_share: float = 0.15
    """Of a round's training, to spend on paths before it is judged. That little cannot make a run much longer."""
    spare: tuple[tuple[float, float], ...] = ()
    """Paths to take whatever the tolerance: pairs of a relative sampling error to aim at, and the most work for it."""
    spare_is_extra: bool = False
    """Whether that work comes on top of the first sample's."""

    @classmethod
    def in_proportion_to(cls, training_work: float, stops_early: bool) -> "Budget":
        """For Y0 without a tolerance: as much work as suits the training, and more where the answer would be rough."""
        spare = tuple((aim, factor * training_work) for aim, factor in (_SPARE_WITH_STOPS if stops_early else _SPARE))
        return cls(None, spare=spare, spare_is_extra=stops_early)

    @classmethod
    def for_a_query(cls, tolerance: float | None, usual: float, work: float) -> "Budget":
        """Without a tolerance, aim at a tenth of the usual one for as long as `work`, and at that one for longer."""
        budget = cls(tolerance or usual, most_rounds=_ROUNDS_OF_A_QUERY, narrow_share=1.0, early_share=0.0)
        if tolerance is not None:
            return replace(budget, most_work=_MOST_WORK_OF_A_QUERY, least_work=_SHARE_TO_JUDGE * _MOST_WORK_OF_A_QUERY)
        return replace(budget, most_work=3 * work, least_work=3 * work, spare=((AIM * usual / 10, work),))

    @classmethod
    def for_one_of_many(cls, tolerance: float, work: float) -> "Budget":
        return cls(tolerance, most_work=work, least_work=work, most_rounds=0, early_share=0.0)

    def seconds_left(self) -> float:
        return math.inf if self.deadline is None else self.deadline - time.monotonic()
