"""The corrected Y0 of the continuous-time equation, with each part of its error."""

from functools import cached_property

import numpy as np
import torch

from ..core.ranks import ALONE, Ranks
from ..core.statistics import Array
from ..model.fitted import FittedModel
from .correction.duality import enough_draws
from .diagnostics import Diagnostics
from .estimator import Estimator
from .first_date import FirstDate
from .function_error import FunctionError, function_error
from .sampling.multilevel import MultilevelMean, Term
from .sampling.richardson import Limit
from .sampling.running_mean import ENOUGH_BATCHES, Mean
from .sampling.sampler import Sampler
from .sampling.workers import add_batches
from .verdict import ADVICE, USUAL_TOLERANCE, Answer, Estimate, percent, relative, yardstick

# The answer lies this share of the way from the value of the learned decisions to the dual's. The first is the
# tighter, since its error is of second order in the network's, and the dual's of first. The interval reaches both.
GAP_SHARE = 0.15
# The adjoint comes from learned slopes, so this share of the Newton step may itself be wrong.
ADJOINT_DOUBT = 0.25

# The noise of the dual's inner draws along a whole path is kept under this share of the value, or of a tolerance.
_INNER_NOISE, _INNER_NOISE_SHARE = 1e-3, 0.5
# With few decisions it hardly widens the gap. So fewer draws will do, if they add under this share of the tolerance.
_HARMLESS_WIDENING = 0.15
# The decisions are tried on a grid with this many times the steps, too.
_FINER = 4
# With fewer jumps than this in the whole sample, their mean effect is not known to within a fifth.
_FEWEST_JUMPS = 100


class ValueEstimator(Estimator):
    """Of Y at the model's start. Its first sample is small if there is a tolerance, which decides on more."""

    def __init__(
        self,
        model: FittedModel,
        seed: int,
        ranks: Ranks = ALONE,
        tolerance: float | None = None,
        for_predict: bool = False,
    ) -> None:
        self._for_predict = for_predict
        self.model, self.ranks, self._tolerance, self._seed = model, ranks, tolerance, seed
        self.inner_draws = 0.0
        # Only whole groups of a mean field are independent, and a regression for the error in Z needs many paths.
        steered = model.structure.dependence.forward_uses_z and model.follows_paths
        quick = tolerance is not None and model.equation.mean_field is None and not steered
        with model.evaluating():
            self.sampler = sampler = Sampler(model, seed, quick)
            self.equation = sampler.equation
            self.diagnostics = Diagnostics(sampler)
            self.findings = self.diagnostics.findings
            self._first_date, self._own_y0 = FirstDate(self.equation), model.y0.cpu().double().numpy()
            found = self.diagnostics
            self.mean = MultilevelMean(sampler, found.refinable, found.order, quick, ranks, found.particle_order)
            self.mean.tails = self.findings.tails
            self._gaps = self._finer_gaps = None
            if model.structure.decisions.present:
                size = max(float(np.abs(self.mean.base.mean(1, 0, 0).value).max()), 1e-30)
                noise = _INNER_NOISE if tolerance is None else _INNER_NOISE_SHARE * tolerance
                draws = (self.diagnostics.mismatch.max() / size / noise) ** 2
                if tolerance is not None and model.structure.observed_decisions.present:
                    plain, harmless = self.equation.with_tilts(()), _HARMLESS_WIDENING * tolerance * size
                    draws = enough_draws(model, plain, sampler.gradient_of_u, seed, draws, harmless)
                self.inner_draws = ranks.agree(draws)
                self._gaps = sampler.gaps(self.inner_draws)
                self._finer_gaps = sampler.gaps(self.inner_draws, _FINER) if self.diagnostics.refinable else None
                both = [gaps for gaps in (self._gaps, self._finer_gaps) if gaps is not None]
                add_batches([(gaps, 0) for gaps in both], ranks, self.equation.start.is_cpu)
                self._gaps.filled(1 if quick else ENOUGH_BATCHES)
                if not model.structure.observed_decisions.present:
                    self.mean.on_the_same_paths.append(self._gaps)
                self.mean.further.append(self._gap_term)
                if self._finer_gaps is not None:
                    self._finer_gaps.filled(1)
                    self.mean.further.append(self._finer_gap_term)

    def _gap_term(self) -> Term:
        assert self._gaps is not None
        upward, downward = self._gaps.mean(1 - GAP_SHARE, GAP_SHARE), self._gaps.mean(GAP_SHARE, 1 - GAP_SHARE)
        limit = Limit((GAP_SHARE, -GAP_SHARE), 0.0, np.maximum(upward.value, downward.value))
        return Term(self._gaps, limit, "training", margin_weights=(0.5, 0.5))

    def _finer_gap_term(self) -> Term:
        assert self._finer_gaps is not None
        return Term(self._finer_gaps, Limit((0.0, 0.0), 0.0, self.stale_decisions()), "grid", (0.25, 0.25))

    def stale_decisions(self) -> Array:
        """The decisions are the best for the trained grid. This is what more they lose in continuous time."""
        if self._gaps is None or self._finer_gaps is None:
            return np.zeros(self.equation.value_dim)
        finer, trained = self._finer_gaps.mean(1, 1), self._gaps.mean(1, 1)
        more = finer.value - trained.value - np.hypot(finer.margin, trained.margin) / 2
        # The finer grid has only a part of the grid's error behind it, and the loss may grow with its square.
        return np.asarray(more.clip(min=0) / (1 - 1 / _FINER) ** 2)

    @cached_property
    def function_error(self) -> FunctionError | None:
        return function_error(self.sampler, self.diagnostics.refinable, self._seed, self.work, self._for_predict)

    @property
    def relative_function_error(self) -> float | None:
        found = self.function_error
        return (
            None
            if found is None
            else relative(np.array(found["y"]), np.array(found["size"]).clip(min=self._least_size))
        )

    @property
    def _least_size(self) -> Array:
        return self.diagnostics.payoff_size / 10

    def answer(self) -> Answer:
        value, parts = self._after_the_first_date()
        # What the answer moves toward the far end of its interval, the near end must reach back.
        shift = self.findings.shift
        value, slack = value + shift, self.findings.one_sided - 2 * shift
        parts["training"] = parts["training"] - abs(shift)
        # Sums of float32 are no better than this.
        parts["sampling"] += 8 * torch.finfo(self.equation.start.dtype).eps * np.abs(value)
        value, parts = self._first_date.with_errors(value, parts)
        # The first date may stretch or turn round what lies on one side.
        slack = 0.0 if self._first_date.acts else slack
        size = yardstick(value, np.sum(list(parts.values()), 0), self.diagnostics.payoff_size)
        return Answer(value, parts, size, slack)

    def _after_the_first_date(self) -> tuple[Array, dict[str, Array]]:
        """The sample's mean, and the parts of its error."""
        value, parts = self.mean.total()
        on_own_grid, on_finer_grids = self.sampler.second_order()
        parts = self.findings.added_to(parts, value)
        parts["training"] = parts["training"] + on_own_grid + self._training_error()
        parts["grid"] = parts["grid"] + on_finer_grids
        return value, parts

    def _training_error(self) -> Array:
        return ADJOINT_DOUBT * self.newton_step().beyond_noise * self.model.structure.dependence.needs_training

    def rough_stretch(self) -> slice | None:
        return self.diagnostics.rough_stretch()

    def newton_step(self) -> Mean:
        """How far fresh paths move the solver's own Y0, on its own grid."""
        own = self.mean.on_trained_grid()
        return Mean(self._first_date(own.value) - self._own_y0, own.margin)

    def _bounds(self) -> dict[str, object]:
        if self._gaps is None:
            return {}
        learned = self.mean.on_trained_dates()
        dependence = self.model.structure.dependence
        decisions = self.model.structure.decisions
        found: dict[str, object] = {}
        for name, weights, dual in (("lower", (0, -1), not decisions.convex), ("upper", (1, 0), not decisions.concave)):
            gap = self._gaps.mean(*weights)
            # Where a wrong decision is rare, no sampled path need show one. One more might, as large as the mismatch.
            gap_margin = np.maximum(gap.margin, self.diagnostics.mismatch / self._gaps.paths) * dual
            found[f"{name}_bound"] = self._first_date(learned.value + gap.value).tolist()
            found[f"{name}_bound_margin"] = np.hypot(learned.margin, gap_margin).tolist()
        reads_slopes = dependence.needs_z or dependence.driver_uses_jump_term
        found["bounds_hold"] = decisions.give_bounds and not (dependence.needs_training or reads_slopes)
        return found | {"bound_dates": len(self.equation.calendar.decision_dates)}

    def _policy_value(self) -> dict[str, object]:
        """With the margin of all the errors but the policy's loss."""
        if self.model.controlled is None:
            return {}
        value, parts = self._after_the_first_date()
        parts["training"] = parts["training"] - abs(self.findings.one_sided)
        value, parts = self._first_date.with_errors(value, parts)
        return {"policy_value": value.tolist(), "policy_value_margin": np.sum(list(parts.values()), 0).tolist()}

    def too_short(self) -> list[str]:
        """Signs of short training. Under a tolerance the milder ones are left out, as they concern `predict` only."""
        return self.diagnostics.short_training(self.newton_step(), self._tolerance)

    def too_few_jumps(self, paths: int) -> list[str]:
        if (jumps := self.sampler.importance.rare * paths) >= _FEWEST_JUMPS:
            return []
        return [
            f"the sample expects only {jumps:.2g} jumps of one source, too few to tell what they add: "
            "ask for a tighter tolerance, which takes more paths"
        ]

    def causes(self) -> list[str]:
        """What stands against the answer, whatever its interval says."""
        causes = [*self.findings.warnings, *self.too_short(), *self.too_few_jumps(self.mean.largest.paths)]
        if not np.isfinite(self.answer().half_width).all():
            causes.insert(0, "fresh paths give values that are not finite")
        return causes

    def report(self) -> Estimate:
        answer, warnings, notes = self.answer(), self.causes(), list(self.findings.notes)
        own = relative(np.abs(self._own_y0 - answer.value) - answer.half_width, answer.size)
        rough = self.relative_function_error or 0.0
        if self._tolerance is not None and rough > max(self._tolerance, USUAL_TOLERANCE):
            notes.append(
                f"the tolerance is for Y0 alone, and predict is typically {percent(rough)} off; "
                "pass predict_tolerance for a good function too"
            )
        elif own > USUAL_TOLERANCE and np.isfinite(own):
            notes.append(f"the solver's own values, which predict gives, are {percent(own)} from the answer at time 0")
        tolerance, share = self._tolerance or USUAL_TOLERANCE, answer.share()
        if share > tolerance:
            largest, terms = answer.largest, self.mean.terms()
            warnings.append(f"its error may be {percent(share)}, mostly from {largest}: {ADVICE[largest]}")
            one_path = np.max([term.samples.one_path(*term.limit.weights) for term in terms[:2]], 0)
            rare = one_path + sum(tail.margin(self.mean.base.paths) for tail in self.findings.tails)
            if largest == "sampling" and (rare > answer.parts["sampling"] / 4).any():
                warnings.append("the value rests on a few rare paths")
            if not all(term.limit.settles for term in terms if term.part == "grid"):
                warnings.append("finer grids do not settle on a value, so the step is too long or unstable")
        low, high = answer.interval.T
        return Estimate(
            corrected_y0=answer.value.tolist(),
            interval=np.stack([np.maximum(low, self._first_date.least), high], 1).tolist(),
            parts={name: part.tolist() for name, part in answer.parts.items()},
            largest_part=answer.largest,
            relative_error=share,
            tolerance=tolerance,
            continuous_time=self.diagnostics.refinable,
            terminal_mismatch=self.diagnostics.mismatch.tolist(),
            paths=self.mean.paths,
            warnings=warnings,
            notes=notes,
            further={"predict_error": self.function_error} | self._bounds() | self._policy_value(),
        )
