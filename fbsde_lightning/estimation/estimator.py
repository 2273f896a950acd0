"""What all estimators share: an answer that gets sharper with more paths."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from ..core.ranks import Ranks
from ..model.fitted import FittedModel
from .checks.checklist import Findings
from .diagnostics import Diagnostics
from .sampling.multilevel import MultilevelMean
from .verdict import Answer


class Estimator(ABC):
    """Building one draws a first sample, which already shows each part of the error.

    Attributes:
        diagnostics: Of the fit, from its first fresh paths.
        findings: Of the checks, for this quantity.
        sampled_parts: The parts of the error that are measured on the same noisy paths as the value.
    """

    model: FittedModel
    ranks: Ranks
    mean: MultilevelMean
    diagnostics: Diagnostics
    findings: Findings
    sampled_parts: ClassVar[tuple[str, ...]] = ("grid", "particles")

    @abstractmethod
    def answer(self) -> Answer: ...

    @abstractmethod
    def causes(self) -> list[str]:
        """What stands against the answer, whatever its interval says."""

    def too_short(self) -> list[str]:
        """Signs of short training that the interval does not show."""
        return []

    def rough_stretch(self) -> slice | None:
        """The steps of a short stretch of the grid that seems to hold most of its error."""
        return None

    @property
    def relative_function_error(self) -> float | None:
        """The typical error of `predict`, if it can be measured."""
        return None

    @property
    def work(self) -> float:
        """So far, in points that the networks have seen."""
        return self.mean.work

    def work_for(self, share: float) -> float:
        return self.mean.work_for(share, self.answer().size)

    def economise(self, goal: float) -> None:
        """Look for a cheaper way to this relative sampling error, if it is far off."""
        with self.model.evaluating():
            self.mean.smooth_where_it_pays(goal, np.maximum(self.answer().size, np.abs(self.answer().value)))

    def sharpen(self, is_done: Callable[[Answer], bool], goal: float, most_work: float, deadline: float | None) -> None:
        """Add paths until the answer is good enough, as it is at the sampling error `goal`, or the work is spent."""
        with self.model.evaluating():
            self.mean.add_until(self.answer, is_done, goal, most_work, deadline)

    def confirm(self) -> None:
        with self.model.evaluating():
            self.mean.confirm()
