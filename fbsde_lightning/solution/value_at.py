"""u at one point with its error bar: the estimate of Y0, for the equation that starts there."""

import math
from dataclasses import replace

import numpy as np

from ..core.ranks import Ranks
from ..estimation.tolerance.quantity import Plan, Training
from ..estimation.tolerance.remedies import FinerGrid, MoreDates, MoreTraining
from ..estimation.value import ValueEstimator
from ..estimation.verdict import ADVICE, Answer
from ..model.equations import Start
from ..solvers.base import Solver
from .quantities import FineTuned, needs_training

# Of a whole fit. Only the part of u that lies ahead of the point has to be learned, and only near it.
_FINE_TUNING_SHARE = 0.25


class PointValue(FineTuned):
    """Where the networks are poor from the point on, a copy of them is trained further."""

    remedies = (MoreDates(), FinerGrid(), MoreTraining())

    def __init__(self, solver: Solver, start: Start, seed: int, ranks: Ranks, tolerance: float | None) -> None:
        super().__init__(solver, seed, ranks)
        self._model, self._start, self._tolerance = solver.fitted().with_start(start), start, tolerance
        self.first_steps = math.ceil(_FINE_TUNING_SHARE * self.usual_steps)

    def at_maturity(self) -> Answer | None:
        """There the value is known, and has no error."""
        if self._model.grid.index(self._start.time) < self._model.grid.steps:
            return None
        with self.solver.evaluating():
            x = self.solver.equation.start.new_tensor([self._start.state])
            value = self.solver(x.new_full((1, 1), self.solver.problem.maturity), x)[0].cpu().double().numpy()
        return Answer(value, dict.fromkeys(ADVICE, np.zeros_like(value)), np.abs(value))

    def first_plan(self) -> Plan:
        return replace(super().first_plan(), grid=self._model.grid)

    def train(self, plan: Plan, seconds: float | None) -> Training:
        if plan.grid != self._model.grid and not plan.steps and needs_training(self._model, on_a_new_grid=True):
            plan = replace(plan, steps=self.first_steps)
        [self._model], training = self.fine_tuned([self._model.with_grid(plan.grid)], plan, seconds)
        return training

    def estimator(self) -> ValueEstimator:
        return ValueEstimator(self._model, self.seed, self.ranks, self._tolerance)
