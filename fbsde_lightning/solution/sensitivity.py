"""The derivative of Y0 in one real argument of the problem.

The corrected value is right for any networks, up to terms of second order. So the problem is built again with the
argument moved, and each side is corrected on the same noise with the trained networks. Where the equation is coupled or
nonlinear, those terms would be of first order in the derivative, so each side is first trained a little further.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from ..core.errors import InputError
from ..core.statistics import Array
from ..estimation.effort import Effort
from ..estimation.estimator import ADJOINT_DOUBT, GAP_SHARE, Estimator
from ..estimation.first_date import FirstDate
from ..estimation.sampling.continuous_exercise import has_continuous_right, shows_root_term
from ..estimation.sampling.finite_difference import CENTRAL, ONE_SIDED, FiniteDifference, Stencil
from ..estimation.sampling.multilevel import MultilevelMean, Term
from ..estimation.sampling.richardson import Limit
from ..estimation.sampling.running_mean import RunningMean
from ..estimation.sampling.sampler import Sampler
from ..estimation.verdict import Answer, yardstick
from ..model.equations import Start
from ..model.fitted import FittedModel
from ..solvers.base import Solver
from .fine_tuning import fine_tune, variant
from .perturbed import INITIAL_STATE, Entry, moved

# A step moves X or Y by about this share of its spread. A shorter one is noisier, and a longer one more biased.
_EFFECT = 0.12
# It is at most this share of the argument, whose sign may matter.
_LONGEST_STEP = 0.1
# The step's error is removed to second order, and this share of it may be left.
_STEP_DOUBT = 0.25
_FINE_TUNING_SHARE = 0.2
# Under max_time, the speed of training is measured over this share of one side's time.
_TRIAL_SHARE = 0.5
_ATTEMPTS = 3
# What further training has moved, training may still have this share to go.
_LAG_SHARE = 0.25
_PROBED_PATHS = 256


@dataclass
class Derivative:
    """`base` has had a first look at the trained solver. `progress` hears of each improved answer."""

    solver: Solver
    base: Estimator
    entry: Entry
    order: int
    seed: int
    progress: Callable[[Answer], None]
    paths: int = 0
    """How many the last attempt took."""
    _shortfall: float = 1.0
    """The step's effect as a share of the usual one. It is small where the argument itself is."""
    _with_less_training: Answer | None = None

    def estimate(self, effort: Effort) -> Answer:
        stencil, grid_factor, dependence = self._stencil(), 1, self.base.model.dependence
        # A linear equation needs no further training, unless its learned decisions turn out to lose too much.
        steps = self._usual_steps if dependence.coupled or dependence.nonlinear else 0
        for _ in range(_ATTEMPTS if effort.may_repeat else 1):
            answer = self._attempt(stencil, steps, grid_factor, effort)
            if not answer.bias > effort.allowed_bias or effort.out_of_time(self.base.ranks):
                break
            largest = max(("step", "training", "grid"), key=answer.share)
            if largest == "step":
                stencil = stencil._replace(step=stencil.step / 2)
            elif largest == "grid" and self.base.diagnostics.refinable:
                grid_factor *= 2
            else:
                steps, self._with_less_training = 3 * steps or self._usual_steps // 2, answer
        return answer

    @property
    def _usual_steps(self) -> int:
        return math.ceil(_FINE_TUNING_SHARE * self.solver.default_steps())

    # The step

    def _variant(self, change: float, grid_factor: int = 1) -> Solver:
        entry, grid = self.entry, self.solver.stage.grid.refined(grid_factor)
        if entry.name != INITIAL_STATE:
            return variant(self.solver, moved(self.solver.problem, entry, entry.value + change), grid=grid)
        state = self.solver.problem.initial_state.tolist()
        state[entry.index or 0] += change
        other = variant(self.solver, start=Start(0.0, tuple(state)), grid=grid)
        if FirstDate(other.equation).outside:
            raise InputError("the initial state would leave the domain")
        return other

    def _stencil(self) -> Stencil:
        """A central one if both sides allow it, with a shorter step if need be, and else a one-sided one."""
        entry, refusal = self.entry, None
        if entry.name == INITIAL_STATE:
            step = _EFFECT * float(self.solver.pilot.move_scale[entry.index or 0])
            step = min(step, _LONGEST_STEP * abs(entry.value)) if self._keeps_its_sign() else step
        else:
            step = _LONGEST_STEP * abs(entry.value) or 0.01
        trials = [(CENTRAL, step / 4**times) for times in range(3)]
        for weights, trial in [*trials, *((ONE_SIDED, side * step / 2) for side in (1, -1))]:
            try:
                stencil = Stencil(weights[self.order], trial, self.order)
                self._try(stencil)
                sized = stencil._replace(step=self._sized(trial))
                return self._try(sized) if abs(sized.step) > abs(trial) else sized
            except (ValueError, TypeError, AssertionError) as error:
                refusal = refusal or error
        raise InputError(f"{entry.label} cannot be moved from {entry.value:g} to either side: {refusal}")

    def _keeps_its_sign(self) -> bool:
        return bool((self.solver.pilot.x[:, self.entry.index] * self.entry.value > 0).all())

    def _try(self, stencil: Stencil) -> Stencil:
        for node in {stencil.nodes[0], stencil.nodes[-1]} - {0}:
            self._variant(node * stencil.step).fitted().equation  # noqa: B018
        return stencil

    def _sized(self, step: float) -> float:
        """Shorter where its effect is too large. Where the argument is 0, nothing else tells its units."""
        if self.entry.name == INITIAL_STATE:
            return step
        for _ in range(4):
            effect = self._effect(self._variant(step).fitted())
            factor = min(_EFFECT / effect, 10.0 if self.entry.value == 0 else 1.0) if effect > 0 else 1.0
            step *= factor
            self._shortfall = min(effect * factor / _EFFECT, 1.0) if effect > 0 else 1.0
            if 0.5 < factor < 2:
                break
        return step

    def _effect(self, other: FittedModel) -> float:
        """How far the paths' ends, or the mean of Y, have moved, in their spreads."""
        with other.evaluating():
            samplers = [Sampler(model, self.seed) for model in (self.base.model, other)]
            room, found = max(sampler.room for sampler in samplers), []
            for sampler in samplers:
                equation, sampler.least_room = sampler.model.equation, room
                batch = sampler.model.sizes.evaluation_batch(equation, _PROBED_PATHS)
                found.append(sampler.model.paths(equation, sampler.noise(equation, batch, 0, 0)))
        before, after = (path.x[-1] for path in found)
        spread = torch.where(before.std(0) > 1e-5 * before.abs().mean(0), before.std(0), torch.inf)
        in_x = ((after - before).abs().median(0).values / spread).nan_to_num(0.0, 0.0, 0.0).max()
        in_y = ((found[1].realised()[0] - found[0].realised()[0]).mean(0).abs() / other.spread).max()
        return float(torch.maximum(in_x, in_y).nan_to_num(1.0, 1.0))

    # The estimate

    def _attempt(self, stencil: Stencil, steps: int, grid_factor: int, effort: Effort) -> Answer:
        base, samplers = self.base, {}
        sides = {node: self._variant(node * stencil.step, grid_factor) for node in stencil.nodes}
        if not steps and any(_needs_training(solver, grid_factor) for solver in sides.values()):
            steps = self._usual_steps
        if steps and (seconds := effort.seconds_for_training(len(sides))) is not None:
            # All sides must take the same steps, so a trial finds how many fit.
            trial = self._variant(stencil.nodes[-1] * stencil.step, grid_factor)
            taken = fine_tune(trial, steps, self.seed, _TRIAL_SHARE * seconds)
            steps = base.ranks.agree(min(steps, math.ceil(max(taken, 1) / _TRIAL_SHARE)))
        for node, solver in sides.items():
            if steps:
                fine_tune(solver, steps, self.seed)
            model = solver.eval().fitted()
            with model.evaluating():
                samplers[node] = Sampler(model, self.seed, base.sampler.quick)
        with torch.inference_mode(False), torch.no_grad():
            difference = FiniteDifference(samplers, stencil)
            tallies = self._tallies(difference, effort)

            def answer() -> Answer:
                return self._answer(difference, tallies)

            found = effort.spend(tallies, answer, self.progress, base.ranks)
        self.paths = tallies.largest.paths
        return found

    def _tallies(self, difference: FiniteDifference, effort: Effort) -> MultilevelMean:
        base, diagnostics = self.base, self.base.diagnostics
        tallies = MultilevelMean(difference, diagnostics.refinable, diagnostics.order, base.sampler.quick, base.ranks)
        if has_continuous_right(difference.equation):
            with base.model.evaluating():
                tallies.root_term = shows_root_term(base.tallies.base)
        two_steps = RunningMean(difference.with_two_steps, 2).filled(1)

        def step_term() -> Term:
            bias = two_steps.mean(1 / 3, -1 / 3)
            return Term(two_steps, Limit((1 / 3, -1 / 3), 0.0, _STEP_DOUBT * bias.beyond_noise), "step")

        tallies.further.append(step_term)
        if base.model.decisions.present and effort.may_repeat:
            gaps = difference.duality_gaps(self.seed, base.inner_draws).filled(1)

            def gap_term() -> Term:
                return Term(gaps, Limit((GAP_SHARE,), 0.0, (1 - GAP_SHARE) * gaps.mean(1).beyond_noise), "training")

            tallies.further.append(gap_term)
        return tallies

    def _answer(self, difference: FiniteDifference, tallies: MultilevelMean) -> Answer:
        (value, parts), whole = tallies.total(), self.base.answer()
        parts["truncation"] = whole.parts["truncation"] / whole.scale * np.abs(value)
        parts["grid"] = parts["grid"] + self.base.diagnostics.unseen.share * np.abs(value)
        parts["training"] = parts["training"] + self._training_error(difference, tallies, whole) + self._lag(value)
        rounding = torch.finfo(difference.equation.start.dtype).eps * (np.abs(whole.value) + self.base.diagnostics.paid)
        parts["sampling"] = parts["sampling"] + 2 * rounding * difference.gain
        # A derivative that is zero is measured against one that would move Y by a hundredth of its size in a step.
        usual = 0.1 * self.base.diagnostics.paid * difference.gain * self._shortfall**self.order
        size = yardstick(value, np.sum(list(parts.values()), 0), usual)
        return Answer(value, parts, size)

    def _lag(self, value: Array) -> Array | float:
        """Learned decisions follow the argument only in part, so more training would move the derivative on."""
        if (before := self._with_less_training) is None or not self.base.model.decisions.present:
            return 0.0
        return _LAG_SHARE * (np.abs(value - before.value) - before.parts["sampling"]).clip(min=0)

    def _training_error(self, difference: FiniteDifference, tallies: MultilevelMean, whole: Answer) -> Array:
        some = difference.samplers[0].model
        if not (some.dependence.coupled or some.dependence.nonlinear):
            # Without a tally of their own, what the decisions lose changes by about this share of it over a step.
            measured = len(tallies.further) > 1
            return whole.parts["training"] * (0 if measured else 2 * _EFFECT * difference.gain)
        corrected = tallies.on_trained_grid()
        own = difference.of(lambda sampler: sampler.model.y0.cpu().double().numpy())
        newton_step = (np.abs(corrected.value - own) - corrected.margin / 2).clip(min=0)
        # The second-order terms are nearly the same on all sides, so only a share of them enters the difference.
        second_order = np.max([sampler.second_order()[0] for sampler in difference.samplers], 0)
        changed = np.abs(difference.of(lambda sampler: sampler.second_order()[0]))
        return ADJOINT_DOUBT * newton_step + changed + 2 * _EFFECT * second_order * difference.gain


def _needs_training(solver: Solver, grid_factor: int) -> bool:
    """Moving an argument may itself make the equation coupled or nonlinear, and a finer grid has new decisions."""
    dependence = solver.pilot.dependence
    return dependence.coupled or dependence.nonlinear or (grid_factor > 1 and solver.pilot.decisions.present)
