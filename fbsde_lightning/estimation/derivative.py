"""A derivative of Y0, as a finite difference of corrected values on shared noise."""

from functools import cached_property

import numpy as np
import torch

from ..core.statistics import Array
from ..model.fitted import FittedModel
from .estimator import Estimator
from .sampling.continuous_exercise import has_continuous_right, shows_root_term
from .sampling.finite_difference import FiniteDifference, Stencil
from .sampling.multilevel import MultilevelMean, Term
from .sampling.richardson import Limit
from .sampling.running_mean import RunningMean
from .sampling.sampler import Sampler
from .value import ADJOINT_DOUBT, GAP_SHARE, ValueEstimator
from .verdict import Answer, yardstick

# A step moves X or Y by about this share of its spread. A shorter one is noisier, and a longer one more biased.
STEP_EFFECT = 0.12
# The step's error is removed to second order, and this share of it may be left.
_STEP_DOUBT = 0.25
# What further training has moved, training may still have this share to go.
_LAG_SHARE = 0.25


class DerivativeEstimator(Estimator):
    """`sides` has a model for each node of the stencil, and `base` has a first sample of the value itself.

    Args:
        effect: The step's effect as a share of the usual one. It is small where the argument itself is.
        with_dual: Whether to measure what the learned decisions lose on each side, which costs most.
        with_less_training: The answer before the sides were trained further.
    """

    sampled_parts = ("grid", "step", "training")

    def __init__(
        self, base: ValueEstimator, sides: dict[int, FittedModel], stencil: Stencil, seed: int,
        effect: float, with_dual: bool, with_less_training: Answer | None,
    ) -> None:  # fmt: skip
        self.model, self.ranks, self.diagnostics = base.model, base.ranks, base.diagnostics
        self._base, self._effect, self._with_less_training = base, effect, with_less_training
        quick, diagnostics = base.sampler.quick, base.diagnostics
        with self.model.evaluating():
            samplers = {node: Sampler(model, seed, quick) for node, model in sides.items()}
            self._difference = difference = FiniteDifference(samplers, stencil)
            self.mean = MultilevelMean(difference, diagnostics.refinable, diagnostics.order, quick, self.ranks)
            if has_continuous_right(difference.equation):
                self.mean.root_term = shows_root_term(base.mean.base)
            self._two_steps, self._gaps = RunningMean(difference.with_two_steps, 2).filled(1), None
            self.mean.further.append(self._step_term)
            if base.model.structure.decisions.present and with_dual:
                self._gaps = difference.duality_gaps(seed, base.inner_draws).filled(1)
                self.mean.further.append(self._gap_term)
        self._whole = base.answer()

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
        parts["truncation"] = whole.parts["truncation"] / whole.scale * np.abs(value)
        parts["grid"] = parts["grid"] + self.diagnostics.time_breaks.share * np.abs(value)
        parts["training"] = parts["training"] + self._training_error() + self._lag(value)
        rounding = torch.finfo(difference.equation.start.dtype).eps * (np.abs(whole.value) + payoff_size)
        parts["sampling"] = parts["sampling"] + 2 * rounding * difference.gain
        # A derivative that is zero is measured against one that would move Y by a hundredth of its size in a step.
        usual = 0.1 * payoff_size * difference.gain * self._effect**difference.order
        return Answer(value, parts, yardstick(value, np.sum(list(parts.values()), 0), usual))

    def causes(self) -> list[str]:
        return [*self.diagnostics.causes(), *self._base.too_few_jumps(self.mean.largest.paths)]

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
