"""A derivative of Y0, as a finite difference of corrected values on shared noise."""

from collections.abc import Iterable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch

from ..core.statistics import Array
from ..equation.checks.smoothness import Order
from ..model.fitted import FittedModel
from .checks.checklist import Findings
from .checks.finding import Finding
from .diagnostics import Diagnostics
from .estimator import Estimator
from .sampling.continuous_exercise import has_continuous_right, shows_root_term
from .sampling.finite_difference import FiniteDifference, Stencil
from .sampling.multilevel import MultilevelMean, Term
from .sampling.richardson import Limit
from .sampling.running_mean import RunningMean
from .sampling.sampler import Sampler
from .value import ADJOINT_DOUBT, GAP_SHARE, ValueEstimator
from .verdict import Answer, relative, yardstick

# A step moves X or Y by about this share of its spread. A shorter one is noisier, and a longer one more biased.
STEP_EFFECT = 0.12
# The step's error is removed to second order, and this share of it may be left.
_STEP_DOUBT = 0.25
# What further training has moved, training may still have this share to go.
_LAG_SHARE = 0.25
# Errors of sizes 2, 1, 1, 2 lie half a unit off their line, and may put two units into the difference.
_KINK = 4.0
_WORST_FIRST: tuple[Order, ...] = ("unsettled", "half", "unknown", "one")


class Step(NamedTuple):
    stencil: Stencil
    effect: float
    """As a share of the usual effect."""
    rounding: float
    """The share by which the step may be off, once the argument is rounded."""
    settles: bool = True
    """Whether a shorter step has given the same derivative."""


class DerivativeEstimator(Estimator):
    """`sides` has a model for each node of the stencil, and `base` has a first sample of the value itself.

    Args:
        with_dual: Whether to measure what the learned decisions lose on each side, which costs most.
        with_less_training: The answer before the sides were trained further.
    """

    sampled_parts = ("grid", "particles", "step", "training")

    def __init__(
        self, base: ValueEstimator, sides: dict[int, FittedModel], step: Step, seed: int,
        with_dual: bool, with_less_training: Answer | None,
    ) -> None:  # fmt: skip
        self.model, self.ranks, self.diagnostics = base.model, base.ranks, base.diagnostics
        self._base, self._step, self._with_less_training, stencil = base, step, with_less_training, step.stencil
        quick, diagnostics = base.sampler.quick, base.diagnostics
        with self.model.evaluating():
            samplers = {node: Sampler(model, seed, quick) for node, model in sides.items()}
            guide = base.sampler.as_guide if self._differ_in_their_start(sides.values()) else None
            self._difference = difference = FiniteDifference(samplers, stencil, guide)
            of_sides = {node: Diagnostics(sampler) for node, sampler in samplers.items()}
            orders = {diagnostics.order, *(side.order for side in of_sides.values())}
            order = next(order for order in _WORST_FIRST if order in orders)
            self.mean = MultilevelMean(
                difference, diagnostics.refinable, order, quick, self.ranks, diagnostics.particle_order
            )
            if has_continuous_right(difference.equation):
                self.mean.root_term = shows_root_term(base.mean.base)
            self._two_steps, self._gaps = RunningMean(partial(difference.over_steps, (1, 2)), 2).filled(1), None
            self.mean.further.append(self._step_term)
            structure = difference.samplers[0].model.structure
            if structure.decisions.present and (with_dual or not structure.observed_decisions.present):
                self._gaps = difference.duality_gaps(base.inner_draws).filled(1)
                if not structure.observed_decisions.present:
                    self.mean.on_the_same_paths.append(self._gaps)
                self.mean.further.append(self._gap_term)
        self._whole = base.answer()
        by_check = zip(*(side.findings.each for side in of_sides.values()), strict=True)
        self.findings = Findings(self._across(dict(zip(of_sides, found, strict=True)), stencil) for found in by_check)

    def _differ_in_their_start(self, sides: Iterable[FittedModel]) -> bool:
        model = self.model
        alike = model.refiner.has_same_terms_from_any_start
        return all(side.grid == model.grid and (side.problem is model.problem or alike(side.problem)) for side in sides)

    def _across(self, sides: dict[int, Finding], stencil: Stencil) -> Finding:
        """What one check's findings on the sides mean for their difference.

        Only the size of each side's error is known. Where that size has a kink, the error itself changes sign.
        """
        nodes, errors = list(sides), np.array([side.size(self._whole.value) for side in sides.values()])
        line = np.polynomial.polynomial.polyval(nodes, np.polynomial.polynomial.polyfit(nodes, errors, 1)).T
        differenced = np.abs(np.sum([weight * errors[nodes.index(n)] for n, weight in stencil.scaled().items()], 0))
        error = differenced + _KINK * np.abs(errors - line).max(0) * self._difference.gain
        worst = max(sides.values(), key=lambda side: (len(side.warnings), side.size(self._whole.value).sum()))
        return worst._replace(error=error, share=relative(errors.max(0), self._whole.scale))

    def economise(self, goal: float) -> None:
        before = self.mean.smoothing
        super().economise(goal)
        if self.mean.smoothing != before:
            with self.model.evaluating():
                over_steps = partial(self._difference.over_steps, (1, 2), smoothing=self.mean.smoothing)
                self._two_steps = RunningMean(over_steps, 2).filled(1)

    def _step_term(self) -> Term:
        """Richardson's extrapolation, from one step and two."""
        bias = self._two_steps.mean(1 / 3, -1 / 3)
        return Term(self._two_steps, Limit((1 / 3, -1 / 3), 0.0, _STEP_DOUBT * bias.beyond_noise), "step")

    def _gap_term(self) -> Term:
        assert self._gaps is not None
        return Term(self._gaps, Limit((GAP_SHARE,), 0.0, (1 - GAP_SHARE) * self._gaps.mean(1).beyond_noise), "training")

    def answer(self) -> Answer:
        (value, parts), whole, difference = self.mean.total(), self._whole, self._difference
        payoff_size = self.diagnostics.payoff_size
        parts = self.findings.added_to(parts, value)
        on_own_grid = difference.samplers[0].model.grid == self.model.grid
        parts["grid"] += self._base.stale_decisions() * (2 * STEP_EFFECT * difference.gain * on_own_grid)
        parts["training"] = parts["training"] + self._training_error() + self._lag(value)
        rounding = torch.finfo(difference.equation.start.dtype).eps * (np.abs(whole.value) + payoff_size)
        parts["sampling"] = parts["sampling"] + 2 * rounding * difference.gain + self._step.rounding * np.abs(value)
        # A derivative that is zero is measured against one that would move Y by a hundredth of its size in a step.
        # A usual curvature moves it less than a usual slope does, by the step's share of the spread.
        usual = 0.1 * payoff_size * difference.gain * self._step.effect**difference.order
        usual = usual * STEP_EFFECT ** (difference.order - 1)
        return Answer(value, parts, yardstick(value, np.sum(list(parts.values()), 0), usual))

    def causes(self) -> list[str]:
        rough = ["ever shorter steps give other values, so Y0 is not smooth there"] * (not self._step.settles)
        return [*self.findings.warnings, *rough, *self._base.too_few_jumps(self.mean.largest.paths)]

    def _lag(self, value: Array) -> Array | float:
        """Learned decisions follow the argument only in part, so more training would move the derivative on."""
        if (before := self._with_less_training) is None or not self.model.structure.decisions.present:
            return 0.0
        return _LAG_SHARE * (np.abs(value - before.value) - before.parts["sampling"]).clip(min=0)

    def _training_error(self) -> Array:
        difference = self._difference
        if not difference.samplers[0].model.structure.dependence.needs_training:
            # Without a sample of their own, what the decisions lose changes by about this share of it over a step.
            return self._whole.parts["training"] * (2 * STEP_EFFECT * difference.gain if self._gaps is None else 0)
        corrected = self.mean.on_trained_grid()
        newton_step = (np.abs(corrected.value - self._own_derivative) - corrected.margin / 2).clip(min=0)
        # The second-order terms are nearly the same on all sides, so only a share of them enters the difference.
        second_order = np.max([sampler.second_order()[0] for sampler in difference.samplers], 0)
        changed = np.abs(difference.of(lambda sampler: sampler.second_order()[0]))
        return ADJOINT_DOUBT * newton_step + changed + 2 * STEP_EFFECT * second_order * difference.gain

    @cached_property
    def _own_derivative(self) -> Array:
        return self._difference.of(lambda sampler: sampler.model.y0.cpu().double().numpy())
