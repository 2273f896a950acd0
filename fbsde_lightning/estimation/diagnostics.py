"""Faults that an interval cannot show: a step that is too long, a sample that misses what matters, short training."""

from functools import lru_cache

import numpy as np
import torch

from ..core.statistics import Array, margin
from ..equation.checks.lint import find_idle_events, lint
from ..equation.checks.smoothness import Order, moved_by_step_alone, order_of_error, step_ignores_diffusion
from ..equation.checks.time_breaks import TimeBreaks, find_time_breaks
from ..equation.coefficients import overrides
from ..equation.grid import MAX_TIME_STEPS, Grid
from ..equation.scheme.refinement import Refiner
from ..equation.scheme.step_fitting import uses_default_step
from ..model.fitted import FittedModel
from .correction.importance import Importance
from .path_checks import PathChecks
from .sampling.continuous_exercise import has_too_few_dates
from .sampling.running_mean import Mean
from .verdict import percent

# Training is short if, beyond their noise, fresh paths move the solver's own Y0 by this share of it,
_Y0_TOLERANCE = 0.05
# or if the errors along them can be predicted to this share of Y's spread.
_PATH_TOLERANCE = 0.03
# The correction makes up for short training. Its own error is measured well enough up to this many times those.
_FOR_THE_ANSWER = 3.0
# Under a tolerance, errors of this many times its root, as a share of Y0, leave about a quarter of it in second order.
_HARMLESS = 0.5
# On the finest grid, one step may differ from two half steps by this share of the move.
_RESOLVED = 0.15
# The share of a coefficient's integral that the grids may get wrong before it is named.
_UNSEEN = 3e-3
# With infinitely many jumps the adjoint misses G, so this share of the driver's jump term counts as an error.
_UNCOUNTED_DOUBT = 0.05
# A driver reads U off lone jumps. On the finest grid, a step may expect this many.
_LONE_JUMPS = 0.5
# One of so many stretches of the grid stands out if it holds this share of the squared residuals.
_STRETCHES, _CONCENTRATED = 6, 0.8


@lru_cache(maxsize=2)
def _grid_checks(refiner: Refiner, grid: Grid) -> tuple[TimeBreaks, bool, Order, bool]:
    """What the grid does not see, whether it is too stiff, the order of its error, and whether the step is wrong."""
    equation, sample = refiner.equation, refiner.sample
    too_stiff = refiner.defect(grid.refined(2)) > 2 * _RESOLVED and refiner.defect(grid.refined(4)) > _RESOLVED
    fine = refiner.equation_on(grid.refined(4))
    wrong_step = not too_stiff and step_ignores_diffusion(fine, sample)
    return find_time_breaks(equation, sample, grid), too_stiff, order_of_error(equation, sample), wrong_step


class Diagnostics:
    """What one batch of fresh paths shows about a fit, beyond the sampled answer.

    Attributes:
        mismatch: (k,): the root mean square of the terminal mismatch.
        payoff_size: (k,): the mean size of what a path pays.
        truncation: (k,): the error from the jumps that sampling replaces or drops.
        unmeasured: (k,): a training error that the Newton step cannot see.
    """

    def __init__(self, model: FittedModel, path_checks: list[PathChecks], importance: Importance) -> None:
        self._model, self._equation = model, model.equation
        fields = (torch.stack(field).cpu().double().numpy() for field in zip(*path_checks, strict=True))
        squares, self._predictable, payoff_size, self._drift_miss, self._drift_slack, roughness = fields
        self._roughness = roughness.mean(0)
        self.mismatch, self.payoff_size = np.sqrt(squares.mean(0)), payoff_size.mean(0)
        if model.structure.decisions.mixes:
            # A component that is always zero, such as the value of no rights, is measured as the others are.
            self.payoff_size = np.where(
                self.payoff_size > 1e-4 * self.payoff_size.max(), self.payoff_size, self.payoff_size.max()
            )
        self._spread = model.spread.cpu().double().numpy()
        laws, grid = [source.law for source in self._equation.sources], model.grid
        self.truncation = self._spread * sum(law.truncation(grid.maturity) for law in laws) + importance.lost
        uncounted = model.structure.dependence.driver_uses_jump_term and not all(law.counted for law in laws)
        self.unmeasured = _UNCOUNTED_DOUBT * self._spread * uncounted * min(1.0, self._jump_term_share())

        refiner = model.refiner
        self._why_not_finer = refiner.why_not
        if self._why_not_finer is None and 8 * grid.steps > MAX_TIME_STEPS:
            self._why_not_finer = "a finer grid would have too many steps"
        self.refinable = self._why_not_finer is None
        self.time_breaks, self.too_stiff, self._wrong_step = TimeBreaks(0.0, [], 0.0), False, False
        self.order: Order = "one"
        if self.refinable:
            self.time_breaks, self.too_stiff, self.order, self._wrong_step = _grid_checks(refiner, grid)
        self.lint_warnings = lint(self._equation.problem)
        # A sample cannot be expected to show the mean of jumps that are so rare that they need a tilt.
        self.fatal = self._sample_faults(check_mean=not importance.active)

    def _jump_term_share(self) -> float:
        """How far the driver moves Y, in spreads of Y, if G adds up to one spread over the horizon."""
        equation, point = self._model.structure.equation, self._model.structure.sample
        if not self._model.structure.dependence.driver_uses_jump_term:
            return 0.0
        scale = float(self._spread.mean())
        moved = point._replace(jump_term=equation.zero_jump_term(point.x) + scale / equation.maturity)
        change = equation.driver(moved) - equation.driver(point)
        return float(change.abs().mean()) * equation.maturity / scale

    def _sample_faults(self, check_mean: bool) -> list[str]:
        problem, faults = self._equation.problem, []
        if self._wrong_step:
            faults.append(f"{self._equation.name}.step does not move X as its diffusion says; make the two agree")
        stated = uses_default_step(problem) or overrides(problem, "drift")
        if check_mean and stated and self.refinable and not self._equation.timed:
            miss = np.abs(self._drift_miss.mean(0)) - 2 * margin(self._drift_miss) > self._drift_slack.mean(0)
            miss &= ~moved_by_step_alone(self._model.structure.equation, self._model.structure.sample).numpy()
            if miss.any():
                faults.append(
                    f"the paths do not reproduce the mean that the drift gives component {int(miss.argmax())} of X, so "
                    "the sample misses what matters; check the size of the volatility and of the jumps"
                    + ", and that step agrees with drift"
                    * overrides(problem, "step")
                )
        if not self.payoff_size.any():
            faults.append("no path pays anything, so the sample may miss what matters")
        return faults

    @property
    def misses_a_break(self) -> bool:
        return self.time_breaks.share > _UNSEEN

    @property
    def too_few_rights(self) -> bool:
        """A continuous right is valued by leaving out dates between the events, so there must be some."""
        return self.refinable and has_too_few_dates(self._equation)

    @property
    def crowded(self) -> bool:
        """Whether even the finest grid has too many jumps in a step for a driver in U."""
        if not self._model.structure.dependence.driver_uses_jump_term or not self._equation.sources:
            return False
        equation, point = self._model.structure.equation, self._model.structure.sample
        counted = [source for source in equation.sources if source.law.counted]
        rate = sum(
            float(s.per_unit_time(point, torch.ones_like(point.t) * s.rules.terms.weights.sum()).mean())
            for s in counted
        )
        return rate * self._equation.dt / (4 if self.refinable else 1) > _LONE_JUMPS

    @property
    def grid_is_unsound(self) -> bool:
        """Whether the grid has a fault that no interval shows."""
        return self.too_stiff or self.crowded or self.misses_a_break or self.too_few_rights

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

    def causes(self) -> list[str]:
        found = [*self.lint_warnings, *self.fatal]
        if self.misses_a_break:
            dates = ", ".join(f"{time:.6g}" for time in self.time_breaks.breaks[:4])
            cure = f"name them in dates=[{dates}]" if dates else "take more time_steps"
            found.append(f"the coefficients change between dates near t = {self.time_breaks.where:.3g}, unseen: {cure}")
        if self.too_stiff:
            found.append("the step is unstable or too long for so stiff a drift: take more time_steps")
        if self.too_few_rights:
            found.append("an American right needs dates between the events: take more time_steps")
        if self.crowded:
            found.append(
                "several jumps fall in one step, which the driver's jump term cannot tell apart: take more time_steps"
            )
        return found

    def notes(self) -> list[str]:
        notes = find_idle_events(self._equation.problem)
        if self.refinable and (name := self._model.refiner.step_count_argument):
            notes.append(
                f"the argument {name} sets time_steps, so finer grids raise it too; pass discrete=True if it must stay"
            )
        if self.refinable:
            return notes
        tied = "tied" in str(self._why_not_finer)
        cure = "; state a payment or a reset on a date with events=, and not through dt" * tied
        return [
            *notes,
            f"{self._why_not_finer}, so the value is that of its grid of {self._model.grid.steps} steps{cure}",
        ]
