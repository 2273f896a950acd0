"""What the controller needs to know of a quantity."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

from ...equation.grid import Grid
from ..estimator import Estimator

if TYPE_CHECKING:
    from .remedies import Remedy


@dataclass(frozen=True)
class Plan:
    """How one round is to be done."""

    grid: Grid
    steps: int
    """Of training, in this round."""
    earlier_steps: int = 0
    batch_factor: int = 1
    step_share: float = 1.0
    """For a derivative: the difference's step, as a share of the first one."""

    @property
    def last_step(self) -> int:
        return self.earlier_steps + self.steps

    def differs_in_training_alone(self, other: "Plan") -> bool:
        return (
            replace(other, steps=self.steps, earlier_steps=self.earlier_steps, batch_factor=self.batch_factor) == self
        )

    def followed_by(self, steps: int) -> "Plan":
        return replace(self, steps=steps, earlier_steps=self.last_step)


class Training(NamedTuple):
    """What became of a plan."""

    plan: Plan
    """As it was followed. A quantity may need training where the plan had none."""
    seconds_per_work: float = 0.0
    """Zero if nothing was trained."""
    may_go_on: bool = True
    """False if a callback or the clock has ended it, or if the weights must stay as they are."""


class Quantity(ABC):
    """A number that is to be known to a tolerance.

    Attributes:
        remedies: Those that can be tried for it, beside more paths.
        usual_steps: Of a whole fit.
        first_steps: Of training, where there has been none for this quantity yet.
    """

    remedies: Sequence["Remedy"]
    usual_steps: int
    first_steps: int

    @abstractmethod
    def first_plan(self) -> Plan: ...

    @abstractmethod
    def train(self, plan: Plan, seconds: float | None) -> Training:
        """Follow the plan, for at most so long."""

    @abstractmethod
    def estimator(self) -> Estimator:
        """For the present weights."""

    def coarsest_grid(self, tolerance: float) -> Grid | None:
        """One with fewer steps than the present, if the user has left the grid to us and it would do."""
        return None

    @abstractmethod
    def work_of_a_step(self, plan: Plan) -> float:
        """Of training, in points of an estimate."""

    @abstractmethod
    def bytes_of_a_step(self, plan: Plan) -> float: ...
