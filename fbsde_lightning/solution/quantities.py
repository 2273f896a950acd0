"""Quantities that a solver's own training can improve."""

import math
import time
from dataclasses import replace

from ..core.ranks import Ranks
from ..estimation.tolerance.budget import Budget
from ..estimation.tolerance.controller import Controller, Listener
from ..estimation.tolerance.quantity import Plan, Quantity, Training
from ..estimation.tolerance.remedies import BetterHedge, Fault, FinerGrid, MoreDates, MoreTraining
from ..estimation.value import ValueEstimator
from ..estimation.verdict import Estimate, percent
from ..model.fitted import FittedModel
from ..simulation.memory import step_bytes
from ..solvers.base import Solver
from ..training.trainer import train_briefly

# A point of training takes about as long as this many points of an estimate on two cores. No plan reads the cores.
_TRAINING_COST = 4.0
# The weights are nearly right already, and the full rate would shake them.
_RATE_SHARE = 0.3
# Under a deadline, the speed of training is measured over this share of one model's time.
_TRIAL_SHARE = 0.5


class SolverQuantity(Quantity):
    """It knows what a step of this solver costs. `copies` is the number of models that each round trains."""

    copies = 1

    def __init__(self, solver: Solver, seed: int, ranks: Ranks, batch: int | None = None) -> None:
        self.solver, self.seed, self.ranks = solver, seed, ranks
        self.usual_steps = self.first_steps = solver.default_steps()
        self._batch = batch or solver.sizes.default_batch

    def _batch_of(self, plan: Plan) -> int:
        return self.solver.batch_on(plan.grid, self._batch) * plan.batch_factor

    def work_of_a_step(self, plan: Plan) -> float:
        return self.copies * _TRAINING_COST * self.solver.points_in_a_step(plan.grid, self._batch_of(plan))

    def bytes_of_a_step(self, plan: Plan) -> float:
        problem = self.solver.problem
        on_own_grid = step_bytes(problem, self._batch_of(plan), self.solver.sizes.network_numbers)
        return on_own_grid * plan.grid.steps / problem.time_steps


class Y0(SolverQuantity):
    """Y at the initial state, of a solver whose weights stay as they are. A run overrides `train`."""

    remedies = (MoreDates(), FinerGrid(), MoreTraining(), BetterHedge())

    def __init__(
        self, solver: Solver, seed: int, ranks: Ranks, tolerance: float | None, batch: int | None = None
    ) -> None:
        super().__init__(solver, seed, ranks, batch)
        self._tolerance, self._for_predict = tolerance, False

    def first_plan(self) -> Plan:
        """The round that the solver is in."""
        (first, last), stage = self.solver.optimising.cycle or (0, 0), self.solver.stage
        return Plan(stage.grid, last - first, first, stage.batch_factor)

    def train(self, plan: Plan, seconds: float | None) -> Training:
        return Training(plan, may_go_on=False)

    def estimator(self) -> ValueEstimator:
        return ValueEstimator(self.solver.fitted(), self.seed, self.ranks, self._tolerance, self._for_predict)

    def estimate(
        self, budget: Budget, listener: Listener | None = None, history: list[Fault] | None = None
    ) -> Estimate:
        self._for_predict = budget.predict_tolerance is not None
        estimator, reason, predict_warning = Controller(self, budget, self.ranks, listener, history).run()
        assert isinstance(estimator, ValueEstimator)
        estimate = estimator.report()
        if estimate.warnings and reason:
            estimate.warnings.append(f"it did not reach the tolerance of {percent(estimate.tolerance)}, since {reason}")
        estimate.warnings += [predict_warning] if predict_warning else []
        return estimate

    def budget_without_tolerance(self, steps: int | None = None) -> Budget:
        return Budget.in_proportion_to(self.solver.training_work(steps), self.solver.equation.calendar.changes_value)


class FineTuned(SolverQuantity):
    """A quantity that trains copies of the solver, and leaves the solver itself as it is."""

    _rounds = 0

    def first_plan(self) -> Plan:
        return Plan(self.solver.stage.grid, 0, batch_factor=self.solver.stage.batch_factor)

    def fine_tuned(
        self, models: list[FittedModel], plan: Plan, seconds: float | None
    ) -> tuple[list[FittedModel], Training]:
        """All take the same steps on the same noise, so that their errors stay alike."""
        if not plan.steps:
            return models, Training(plan)
        started, steps, done = time.monotonic(), plan.steps, []
        if seconds is not None:
            # A schedule that is cut short leaves noisy weights, so a trial finds how many steps fit.
            trial, taken = self._trained(models[0], plan, steps, _TRIAL_SHARE * seconds / (len(models) + _TRIAL_SHARE))
            if (taken := self.ranks.agree(taken)) == steps and self.ranks.count == 1:
                done = [trial]
            steps = min(steps, math.ceil(max(taken, 1) / _TRIAL_SHARE))
        done += [self._trained(model, plan, steps)[0] for model in models[len(done) :]]
        self._rounds += 1
        return done, Training(
            replace(plan, steps=steps), (time.monotonic() - started) / (steps * self.work_of_a_step(plan))
        )

    def _trained(
        self, model: FittedModel, plan: Plan, steps: int, seconds: float | None = None
    ) -> tuple[FittedModel, int]:
        solver = self.solver.copy_for(model)
        solver.learning_rate, solver.optimising.scheduler = _RATE_SHARE * solver.learning_rate, None
        solver.stage = replace(solver.stage, batch_factor=plan.batch_factor)
        taken = train_briefly(solver, self.seed + self._rounds, steps, seconds)
        return solver.eval().fitted(), taken


def needs_training(model: FittedModel, on_a_new_grid: bool) -> bool:
    """Moving an argument may itself make the equation coupled or nonlinear, and a finer grid has new decisions."""
    return model.structure.dependence.needs_training or (on_a_new_grid and model.structure.decisions.present)
