"""What the first fresh paths show of a fit, beside its value: the checks' findings, and signs of short training."""

import numpy as np
import torch

from ..core.statistics import Array, margin
from ..equation.checks.smoothness import Order, is_nonlinear_in_the_mean, order_of_error
from ..equation.grid import MAX_TIME_STEPS
from .checks.checklist import Findings
from .checks.finding import Evidence
from .path_checks import PathChecks
from .sampling.running_mean import Mean
from .sampling.sampler import Sampler
from .verdict import percent

# Training is short if, beyond their noise, fresh paths move the solver's own Y0 by this share of it,
_Y0_TOLERANCE = 0.05
# or if the errors along them can be predicted to this share of Y's spread.
_PATH_TOLERANCE = 0.03
# The correction makes up for short training. Its own error is measured well enough up to this many times those.
_FOR_THE_ANSWER = 3.0
# Under a tolerance, errors of this many times its root, as a share of Y0, leave about a quarter of it in second order.
_HARMLESS = 0.5
# One of so many stretches of the grid stands out if it holds this share of the squared residuals.
_STRETCHES, _CONCENTRATED = 6, 0.8


class Diagnostics:
    """Of one sampler's model.

    Attributes:
        mismatch: (k,): the root mean square of the terminal mismatch.
        payoff_size: (k,): the mean size of what a path pays.
        refinable: Whether there are finer grids, and so a value in continuous time.
        order: Of the grid's error.
        particle_order: Of a mean field's bias, in one over the size of a group.
    """

    def __init__(self, sampler: Sampler) -> None:
        model = self._model = sampler.model
        self._equation, self._spread = model.equation, model.spread.cpu().double().numpy()
        blocks = PathChecks._make(map(torch.stack, zip(*sampler.path_checks, strict=True)))
        squares, self._predictable, payoff_size, _, _, roughness = (field.cpu().double().numpy() for field in blocks)
        self.mismatch, self._roughness, sizes = np.sqrt(squares.mean(0)), roughness.mean(0), payoff_size.mean(0)
        # A component that is always zero, such as the value of no rights, is measured as the others are.
        mixed = model.structure.decisions.mixes
        self.payoff_size: Array = np.where(sizes > 1e-4 * sizes.max(), sizes, sizes.max()) if mixed else sizes

        why_not_finer = model.refiner.why_not
        if why_not_finer is None and 8 * model.grid.steps > MAX_TIME_STEPS:
            why_not_finer = "a finer grid would have too many steps"
        evidence = Evidence(sampler, blocks, self.payoff_size, why_not_finer)
        self.refinable, self.findings = why_not_finer is None, Findings.of(evidence)
        self.order: Order = order_of_error(evidence.far_probe) if self.refinable else "one"
        self.particle_order: Order = "half" if is_nonlinear_in_the_mean(evidence.probe) else "unknown"

    def rough_stretch(self) -> slice | None:
        """The steps of a short stretch that holds nearly all that the scheme misses, such as a boundary layer."""
        width = self._equation.steps // _STRETCHES
        sums = np.convolve(self._roughness, np.ones(max(width, 1)), "valid")
        first = int(sums.argmax())
        if not (width and sums[first] > _CONCENTRATED * self._roughness.sum()):
            return None
        # The paths may start on a later date of the model's grid.
        first += self._model.grid.steps - self._equation.steps
        return slice(first, first + width)

    def short_training(self, newton_step: Mean, tolerance: float | None) -> list[str]:
        found: list[str] = []
        for_the_answer = tolerance is not None
        dependence, slack = self._model.structure.dependence, _FOR_THE_ANSWER if for_the_answer else 1
        if for_the_answer and not dependence.needs_training:
            # Then the correction is exact, and the bounds measure what the decisions lose.
            return found
        size = np.maximum(self._model.y0.abs().cpu().numpy(), self._spread / 10)
        # Half as wide again as the interval, so that noise alone seldom raises a warning.
        if (np.abs(newton_step.value) - 1.5 * newton_step.margin > slack * _Y0_TOLERANCE * size).any():
            moved = percent((np.abs(newton_step.value) / size).max())
            found.append(
                f"the networks are undertrained, as fresh paths move the solver's own Y0 by {moved}: raise max_steps"
            )
        leftover: Array = (np.abs(self._predictable.mean(0)) - 1.5 * margin(self._predictable)) / self._spread
        # Where Y hardly varies, a large share of its spread is still small beside Y0.
        harmless = (tolerance or 0.0) ** 0.5 * _HARMLESS * size / self._spread
        if (leftover > np.maximum(slack * _PATH_TOLERANCE, harmless)).any():
            share = percent(leftover.max())
            found.append(
                f"the networks are undertrained, and off along paths by {share} of Y's spread: raise max_steps"
            )
        return found
