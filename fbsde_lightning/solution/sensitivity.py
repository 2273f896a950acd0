"""The derivative of Y0 in one real argument of the problem.

The corrected value is right for any networks, up to terms of second order. So the problem is built again with the
argument moved, and each side is corrected on the same noise with the trained networks. Where the equation is coupled or
nonlinear, those terms would be of first order in the derivative, so each side is first trained a little further.
"""

import math
from dataclasses import replace

import torch

from ..core.deterministic import median
from ..core.errors import InputError
from ..equation.grid import Grid
from ..estimation.derivative import STEP_EFFECT, DerivativeEstimator
from ..estimation.first_date import FirstDate
from ..estimation.sampling.finite_difference import CENTRAL, ONE_SIDED, Stencil
from ..estimation.sampling.sampler import Sampler
from ..estimation.tolerance.quantity import Plan, Training
from ..estimation.tolerance.remedies import FinerGrid, MoreTraining, ShorterStep
from ..estimation.value import ValueEstimator
from ..estimation.verdict import Answer
from ..model.equations import Start
from ..model.fitted import FittedModel
from ..solvers.base import Solver
from .perturbed import INITIAL_STATE, Entry, moved
from .quantities import FineTuned, needs_training

# A step is at most this share of the argument, whose sign may matter.
_LONGEST_STEP = 0.1
# Of a whole fit, since the sides differ from it only by the step. Decisions alone start with half of that.
_FINE_TUNING_SHARE = 0.2
# Enough to size a step's effect to a tenth.
_PROBED_PATHS = 256


class Derivative(FineTuned):
    """`base` has a first sample of the solver's own Y0. `with_dual` is as for `DerivativeEstimator`."""

    remedies = (ShorterStep(), FinerGrid(), MoreTraining())
    has_own_diagnostics = False

    def __init__(
        self, solver: Solver, base: ValueEstimator, entry: Entry, order: int, seed: int, with_dual: bool
    ) -> None:
        super().__init__(solver, seed, base.ranks)
        self._base, self._entry, self._order, self._with_dual = base, entry, order, with_dual
        self._effect_share = 1.0
        self._stencil = self._first_stencil = base.ranks.agree(self._choose_stencil())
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
            self._sides = [self._side(node * self._stencil.step, plan.grid) for node in self._stencil.nodes]
            new_grid = plan.grid != self._base.model.grid
            if not plan.steps and any(needs_training(side, new_grid) for side in self._sides):
                plan = replace(plan, steps=self._fine_tuning_steps)
            # These sides start from the solver's weights again.
            plan = replace(plan, earlier_steps=0)
        self._sides, training = self.fine_tuned(self._sides, plan, seconds)
        self._plan = plan
        return training

    def estimator(self) -> DerivativeEstimator:
        sides = dict(zip(self._stencil.nodes, self._sides, strict=True))
        self._latest = DerivativeEstimator(
            self._base, sides, self._stencil, self.seed, self._effect_share, self._with_dual, self._with_less_training
        )
        return self._latest

    def _side(self, change: float, grid: Grid | None = None) -> FittedModel:
        entry, problem, model = self._entry, self.solver.problem, self._base.model
        model = model.with_grid(grid or model.grid)
        if entry.name != INITIAL_STATE:
            return model.with_problem(moved(problem, entry, entry.value + change))
        state = problem.initial_state.tolist()
        state[entry.index or 0] += change
        model = model.with_start(Start(0.0, tuple(state)))
        if FirstDate(model.equation).outside:
            raise InputError("the initial state would leave the domain")
        return model

    # The step

    def _choose_stencil(self) -> Stencil:
        """A central one if both sides allow it, with a shorter step if need be, and else a one-sided one."""
        entry, refusal = self._entry, None
        if entry.name == INITIAL_STATE:
            pilot = self.solver.pilot
            step = STEP_EFFECT * float(pilot.move_scale[entry.index or 0])
            keeps_its_sign = bool((pilot.x[:, entry.index] * entry.value > 0).all())
            step = min(step, _LONGEST_STEP * abs(entry.value)) if keeps_its_sign else step
        else:
            step = _LONGEST_STEP * abs(entry.value) or 0.01
        trials = [(CENTRAL, step / 4**times) for times in range(3)]
        for weights, trial in [*trials, *((ONE_SIDED, side * step / 2) for side in (1, -1))]:
            try:
                stencil = self._checked(Stencil(weights[self._order], trial, self._order))
                sized = stencil._replace(step=self._sized(trial))
                return self._checked(sized) if abs(sized.step) > abs(trial) else sized
            except (ValueError, TypeError, AssertionError) as error:
                refusal = refusal or error
        raise InputError(f"{entry.label} cannot be moved from {entry.value:g} to either side: {refusal}")

    def _checked(self, stencil: Stencil) -> Stencil:
        """The problem must allow the outermost nodes."""
        for node in {stencil.nodes[0], stencil.nodes[-1]} - {0}:
            self._side(node * stencil.step)
        return stencil

    def _sized(self, step: float) -> float:
        """Shorter where its effect is too large. Where the argument is 0, nothing else tells its units."""
        if self._entry.name == INITIAL_STATE:
            return step
        for _ in range(4):
            effect = self._effect(self._side(step))
            factor = min(STEP_EFFECT / effect, 10.0 if self._entry.value == 0 else 1.0) if effect > 0 else 1.0
            step *= factor
            self._effect_share = min(effect * factor / STEP_EFFECT, 1.0) if effect > 0 else 1.0
            if 0.5 < factor < 2:
                break
        return step

    def _effect(self, other: FittedModel) -> float:
        """How far the paths' ends, or the mean of Y, have moved, in their spreads."""
        with self._base.model.evaluating():
            samplers = [Sampler(model, self.seed) for model in (self._base.model, other)]
            slots, found = max(sampler.jump_slots for sampler in samplers), []
            for sampler in samplers:
                equation, sampler.least_slots = sampler.model.equation, slots
                batch = sampler.model.sizes.evaluation_batch(equation, _PROBED_PATHS)
                found.append(sampler.model.paths(equation, sampler.noise(equation, batch, 0, 0)))
        before, after = (path.x[-1] for path in found)
        spread = torch.where(before.std(0) > 1e-5 * before.abs().mean(0), before.std(0), torch.inf)
        in_x = (median((after - before).abs()) / spread).nan_to_num(0.0, 0.0, 0.0).max()
        in_y = ((found[1].realised()[0] - found[0].realised()[0]).mean(0).abs() / other.spread).max()
        return float(torch.maximum(in_x, in_y).nan_to_num(1.0, 1.0))
