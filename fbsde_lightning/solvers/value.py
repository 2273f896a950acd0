"""The solvers with a value network: the one-step and the multi-step loss, under each treatment of the jumps."""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.deterministic import running_sums
from ..model.trajectory import Trajectory
from ..simulation.noise_batch import Noise
from .base import Solver
from .losses import mean_square, weighted


class _ValueSolver(Solver):
    """u minimises the squared residuals with each date weighed by the time left, to the power -`_late_emphasis`.

    Late dates hold the kinks of g and little noise, and would otherwise be drowned by the early ones. Weights by
    date change where a small network spends its effort, but not the solution. Full gradients use none.
    """

    _late_emphasis = 0.0

    def _emphasised(self, path: Trajectory) -> Trajectory:
        y = path.y_without_levels
        assert y is not None
        if self._late_emphasis and not self.backward_scheme.full_gradients:
            weights = (self.problem.maturity - path.t[:-1, :1]) ** -self._late_emphasis
            # Y0 is what is asked for, so the first date counts as much as the last.
            weights[0] = weights[-1]
            y = weighted(y, weights / weights.mean())
        return replace(path, y=y)

    def _level_loss(self, path: Trajectory) -> Tensor:
        """Zero in value. Its gradient moves each date's level toward the mean of what the paths went on to pay.

        At the optimum of either loss that mean error is zero too, so this only gets there sooner: in one move,
        where the one-step loss would pass the news back a date at a time.
        """
        shortfall = path.while_inside(path.errors()).detach().mean(1) / self.scale
        levels = self.value.on_grid(self.value.levels.view(-1, len(self.scale)), path.equation)
        return 2 * (shortfall * (levels - levels.detach())).sum()


class _OneStep(_ValueSolver):
    """Σ E |u(t', X') - u(t, X) + f dt - martingale|², with u(t', X') held fixed, or its variance would bias u."""

    # News of g travels back through the dates like a wave, and momentum makes that wave ring.
    _momentum = 0.0

    def loss(self, noise: Noise) -> Tensor:
        path = self._emphasised(self.trajectory(noise))
        residuals = path.residuals(through_target=self.backward_scheme.full_gradients)
        return mean_square(residuals, self.scale) + self._level_loss(path) + self._penalty(path)


class _MultiStep(_ValueSolver):
    """Σ E |u(t, X) - g(X(T)) - the sum over the dates from t on of (f dt - martingale)|².

    The martingale of the nth step is in n residuals. It is fitted to their mean, or today's hedge is learned last.
    """

    # These gradients are the noisiest, and gain from a longer memory.
    _momentum = 0.9
    _late_emphasis = 0.5

    def loss(self, noise: Noise) -> Tensor:
        path = self._emphasised(self.trajectory(noise))
        if not self.backward_scheme.full_gradients:
            ends = path.t[1:, :1]
            if len(path.equation.segments) > 1:
                ends = running_sums(torch.ones_like(ends))
            path = replace(path, martingale=weighted(path.martingale, ends[-1] / (2 * ends)))
        return mean_square(path.errors(), self.scale) + self._level_loss(path) + self._penalty(path)


class SumLocal1(_OneStep):
    """The one-step loss. A jump's effect is the value network's own difference, u(t, x + jumps) - u(t, x)."""

    treatment = "difference"
    _steps, _batch, _rate = 500, 256, 0.01


class SumLocal2(_OneStep):
    """The one-step loss, with a jump network."""

    treatment = "network"
    _steps, _batch, _rate = 500, 256, 0.01


class SumLocalReg(_OneStep):
    """The one-step loss with no martingale: a regression. The driver must not depend on Z or the jump term."""

    treatment = "none"
    _steps, _batch, _rate = 900, 512, 0.01
    _late_emphasis = 0.5


class SumMultiStep1(_MultiStep):
    """The multi-step loss. A jump's effect is the value network's own difference, u(t, x + jumps) - u(t, x)."""

    treatment = "difference"
    _steps, _batch, _rate = 600, 256, 0.01


class SumMultiStep2(_MultiStep):
    """The multi-step loss, with a jump network."""

    treatment = "network"
    _steps, _batch, _rate = 400, 192, 0.015


class SumMultiStepReg(_MultiStep):
    """The multi-step loss with no martingale: a regression. The driver must not depend on Z or the jump term."""

    treatment = "none"
    _steps, _batch, _rate = 900, 512, 0.01
    _late_emphasis = 1.0
