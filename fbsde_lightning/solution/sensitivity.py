"""The derivative of Y0 in one real argument of the problem.

The corrected value is right for any networks, up to terms of second order. So the problem is built again with the
argument moved, and each side is corrected on the same noise with the trained networks. Where the equation is coupled or
nonlinear, those terms would be of first order in the derivative, so each side is first trained a little further.
"""

import math
from dataclasses import replace

from ..estimation.derivative import DerivativeEstimator
from ..estimation.sampling.continuous_exercise import has_continuous_right
from ..estimation.tolerance.quantity import Plan, Training
from ..estimation.tolerance.remedies import FinerGrid, MoreDates, MoreTraining, ShorterStep
from ..estimation.value import ValueEstimator
from ..estimation.verdict import Answer
from ..model.fitted import FittedModel
from ..solvers.base import Solver
from .difference_step import Argument
from .perturbed import Entry
from .quantities import FineTuned, needs_training

# Of a whole fit, since the sides differ from it only by the step. Decisions alone start with half of that.
_FINE_TUNING_SHARE = 0.2


class Derivative(FineTuned):
    """`base` has a first sample of the solver's own Y0. `with_dual` is as for `DerivativeEstimator`."""

    remedies = (ShorterStep(), MoreDates(), FinerGrid(), MoreTraining())

    def __init__(
        self, solver: Solver, base: ValueEstimator, entry: Entry, order: int, seed: int, with_dual: bool
    ) -> None:
        super().__init__(solver, seed, base.ranks)
        self._base, self._with_dual, self._argument = base, with_dual, Argument(solver, base.model, entry, seed)
        self._step = base.ranks.agree(self._argument.choose_step(order))
        self._stencil = self._first_stencil = self._step.stencil
        self._fine_tuning_steps = math.ceil(_FINE_TUNING_SHARE * self.usual_steps)
        self.copies, self.first_steps = len(self._stencil.nodes), max(self._fine_tuning_steps // 2, 1)
        self._sides: list[FittedModel] = []
        self._plan: Plan | None = None
        self._latest: DerivativeEstimator | None = None
        self._with_less_training: Answer | None = None

    def train(self, plan: Plan, seconds: float | None) -> Training:
        if self._plan and self._latest and plan.differs_in_training_alone(self._plan):
            self._with_less_training = self._latest.answer()
        else:
            self._stencil = self._first_stencil._replace(step=plan.step_share * self._first_stencil.step)
            self._sides = [self._argument.side(self._stencil, node, plan.grid) for node in self._stencil.nodes]
            new_grid = plan.grid != self._base.model.grid
            if not plan.steps and (
                any(needs_training(side, new_grid) for side in self._sides) or self._moves_an_american_boundary()
            ):
                plan = replace(plan, steps=self._fine_tuning_steps)
            # These sides start from the solver's weights again.
            plan = replace(plan, earlier_steps=0)
        self._sides, training = self.fine_tuned(self._sides, plan, seconds)
        self._plan = plan
        return training

    def _moves_an_american_boundary(self) -> bool:
        """Whether the argument moves the boundary of a right that holds at all times.

        That right is extrapolated from fewer dates, for which the learned rule is not the best. Unless the rule follows
        the argument, what it loses there has a derivative of the order of √dt.
        """
        model, side = self._base.model, self._sides[-1]
        return has_continuous_right(model.equation) and not model.refiner.has_same_terms_from_any_start(side.problem)

    def estimator(self) -> DerivativeEstimator:
        sides = dict(zip(self._stencil.nodes, self._sides, strict=True))
        self._latest = DerivativeEstimator(
            self._base,
            sides,
            self._step._replace(stencil=self._stencil),
            self.seed,
            self._with_dual,
            self._with_less_training,
        )
        return self._latest
