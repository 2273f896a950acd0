"""What can be done about a fault that more paths would not cure, or would cure only at a higher cost.

To add one, subclass `Remedy` and list it among the `remedies` of each quantity that it can help.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

from ...equation.grid import MAX_TIME_STEPS, Grid
from ..estimator import Estimator
from .quantity import Plan, Quantity

# A remedy has stalled if two rounds of it have not cut its fault by this factor.
_PROGRESS = 1.25
# At so many times the tolerance, that pace would take over a dozen rounds. So one slow round is enough.
_FAR_OFF = 3
# Doubling the training about halves the variance, so it pays once the paths would cost this many times as much.
_WORTH_TRAINING = 3.0
# Of the tolerance: what a round is planned to leave of a bias.
_BIAS_AIMED_AT = 0.35
# A first look tells the errors only roughly, so no round multiplies the dates, or all training so far, by more.
_MOST_REFINEMENT, _MOST_GROWTH = 4, 8
# A round that falls short costs a further estimate, so it gets this many times the training that seems needed.
_TO_SPARE = 1.4
# Training grows by this factor where the fault does not say how much is needed.
_BLIND_GROWTH = 3
# The variance stops falling at what no hedge can remove, so this share of the training that seems best is taken.
_TRUST = 0.6
# Of a whole fit: what good networks need to follow another grid.
_SHARE_TO_ADAPT = 0.25


class Fault(NamedTuple):
    """Checkpoints store the names of those that rounds were spent on."""

    name: str
    """A part of the error, or "dates", "fit" or "predict"."""
    size: float
    """A relative error, or for "sampling" the work that the paths would take."""
    in_interval: bool = False
    """Whether the interval allows for it, so that it does no harm once the interval is narrow enough."""


@dataclass
class Situation:
    """What a remedy may go by."""

    quantity: Quantity
    plan: Plan
    estimator: Estimator
    tolerance: float
    fault: Fault
    earlier_sizes: list[float]
    """Of the same fault, before each round that was spent on it."""
    is_first_look: bool
    modest: bool = False
    """Whether the least round that helps is wanted, since the whole one is too large."""

    def growth_for(self, part: str) -> float:
        """Of the dates or of the training, which each cut their part of the error by the square."""
        return math.sqrt(min(self.estimator.answer().share(part) / (_BIAS_AIMED_AT * self.tolerance), 1e6))

    @property
    def trained_fully(self) -> bool:
        return self.plan.last_step >= self.quantity.usual_steps

    @property
    def stalled(self) -> bool:
        if len(self.earlier_sizes) < 2:
            return False
        (before_last, last), size = self.earlier_sizes[-2:], self.fault.size
        far_off = self.fault.in_interval and size > _FAR_OFF * self.tolerance
        return before_last < _PROGRESS * size or (far_off and last < math.sqrt(_PROGRESS) * size)


class Remedy(ABC):
    """It says what it cures, plans a round, and says what that round costs.

    Attributes:
        cures: The names of faults.
        name: For the message that it no longer helps.
    """

    cures: ClassVar[tuple[str, ...]]
    name: ClassVar[str] = "more rounds of training"

    @abstractmethod
    def plan(self, situation: Situation) -> Plan: ...

    def cost(self, situation: Situation, plan: Plan) -> float:
        """The work of the round, without its estimate."""
        return plan.steps * situation.quantity.work_of_a_step(plan)

    def has_stalled(self, situation: Situation) -> bool:
        """Short training says little about what longer training would do."""
        return situation.trained_fully and situation.stalled

    def objection(self, situation: Situation, plan: Plan) -> str | None:
        """Why this plan is not to be followed, apart from the budget."""
        return None


class MoreTraining(Remedy):
    """The training so far grows as the error calls for, and is doubled once it is a whole fit's. At last the batch too.

    A first look may also have shown that a coarser grid would do, on which all further work is cheaper.
    """

    cures: ClassVar[tuple[str, ...]] = ("training", "fit", "predict")

    def growth(self, situation: Situation) -> float:
        """Of all the training so far."""
        return _TO_SPARE * situation.growth_for("training") if situation.fault.name == "training" else _BLIND_GROWTH

    def plan(self, situation: Situation) -> Plan:
        plan, quantity = situation.plan, situation.quantity
        if situation.trained_fully:
            steps = min(plan.last_step, 4 * quantity.usual_steps)
        else:
            wanted = min(min(self.growth(situation), _MOST_GROWTH) * plan.last_step, 2 * quantity.usual_steps)
            steps = max(round(wanted), 2 * plan.last_step) - plan.last_step
        factor = 2 if plan.last_step >= 2 * quantity.usual_steps else 1
        grid = quantity.coarsest_grid(situation.tolerance) if situation.is_first_look else None
        following = plan.followed_by(steps or quantity.first_steps)
        return replace(following, batch_factor=factor * plan.batch_factor, grid=grid or plan.grid)


class BetterHedge(MoreTraining):
    """The learned martingale is the estimate's control variate, so training can stand in for paths."""

    cures = ("sampling",)

    def growth(self, situation: Situation) -> float:
        """If the paths' work falls as the training's grows, their sum is least where the two are equal."""
        trained = situation.plan.last_step * situation.quantity.work_of_a_step(situation.plan)
        return max(_TRUST * math.sqrt(situation.fault.size / max(trained, 1)), _BLIND_GROWTH)

    def objection(self, situation: Situation, plan: Plan) -> str | None:
        # The paths that have been drawn are lost with a further round.
        if situation.estimator.mean.rests_on_rare_paths():
            return "a new sample might miss the rare paths that this one has met"
        lost, needed, earlier = situation.estimator.work, situation.fault.size, situation.earlier_sizes
        cost = self.cost(situation, replace(plan, steps=min(plan.steps, 2 * situation.plan.last_step))) + lost
        saved_little = situation.trained_fully and earlier and earlier[-1] - needed < cost
        return "more paths cost less" if needed < _WORTH_TRAINING * cost or saved_little else None


class _OtherGrid(Remedy):
    """The networks need about as long on a new grid as they have had so far, and longer if they are far off.

    That is never more than a whole fit, and only a part of one if their error is small.
    """

    @abstractmethod
    def grid(self, situation: Situation) -> Grid: ...

    def plan(self, situation: Situation) -> Plan:
        growth = 2 if situation.modest else min(max(situation.growth_for("training"), 2), _MOST_REFINEMENT)
        share = min(_SHARE_TO_ADAPT * max(situation.growth_for("training"), 1) ** 2, 1)
        most = share * situation.quantity.usual_steps
        steps = math.ceil(min((growth - 1) * situation.plan.last_step, most))
        return replace(situation.plan.followed_by(steps), grid=self.grid(situation))

    def objection(self, situation: Situation, plan: Plan) -> str | None:
        # The estimate's own grids are up to eight times finer still.
        possible = situation.estimator.diagnostics.refinable and 8 * plan.grid.steps <= MAX_TIME_STEPS
        return None if possible else "the grid cannot be made any finer"


class FinerGrid(_OtherGrid):
    """Every step is split as the error calls for, unless a short stretch holds nearly all that the scheme misses."""

    cures, name = ("grid",), "finer grids"

    def grid(self, situation: Situation) -> Grid:
        grid, stretch, earlier = situation.plan.grid, situation.estimator.rough_stretch(), situation.earlier_sizes
        # The residuals need not show where the error comes from, so a stretch is trusted only while that pays.
        if stretch is None or (earlier and earlier[-1] < 2 * situation.fault.size):
            factor = min(max(round(situation.growth_for("grid")), 2), _MOST_REFINEMENT)
            return grid.refined(2 if situation.modest else factor)
        return grid.refined_on(stretch, 4)

    def has_stalled(self, situation: Situation) -> bool:
        return situation.stalled


class MoreDates(_OtherGrid):
    """The grid that a check asks for: with the times of a coefficient's breaks, or finer where a term is fast."""

    cures, name = ("dates",), "more dates"

    def grid(self, situation: Situation) -> Grid:
        estimator = situation.estimator
        finding = estimator.findings.to_cure(estimator.answer(), situation.tolerance)
        if finding is None or finding.cure is None:
            # Only on a later rank, whose rounding differs. The first rank's plan is the one that counts.
            return situation.plan.grid
        return finding.cure(situation.tolerance)


class ShorterStep(Remedy):
    """A finite difference's step is halved, and its new sides are trained as the old ones were."""

    cures, name = ("step",), "shorter steps"

    def plan(self, situation: Situation) -> Plan:
        plan = situation.plan
        return replace(plan, steps=plan.last_step, earlier_steps=0, step_share=plan.step_share / 2)
