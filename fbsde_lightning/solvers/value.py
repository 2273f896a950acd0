"""The solvers with a value network: the one-step and the multi-step loss, under each treatment of the jumps."""

from typing import ClassVar

import torch
from torch import Tensor

from ..simulation.data import Noise, StepNoise
from ..simulation.rollout import dates, roll_forward
from .base import Solver, Trajectory


class _ValueSolver(Solver):
    # The gradient of u on a date is weighed by the time left, to minus this power. Late dates hold the kinks of g
    # and little noise, and would otherwise be drowned by the early ones.
    _late_emphasis: ClassVar[float] = 0.0

    def _trajectory(self, noise: Noise) -> Trajectory:
        problem, batch = self._equation, len(noise.initial)
        baseline = self.value.baseline()
        upcoming = iter(baseline.unbind())

        def feedback(time: Tensor, state: Tensor, step: StepNoise) -> Tensor:
            return self.value(self.inputs(problem, time, state), next(upcoming))

        with self._rolling():
            x, noise = roll_forward(problem, noise, feedback if self._dependence.coupled else None)

        t = dates(problem, batch)
        times, states = t[:-1].flatten(0, 1), x[:-1].flatten(0, 1)
        inputs = self.inputs(problem, times, states)
        y = self.value(inputs, baseline.detach().repeat_interleave(batch, 0))
        increment = self._increments(times, states, self._target(y), inputs, noise)
        with torch.set_grad_enabled(self._tracks_all()):
            driver = problem.driver(times, states, y, increment.z.flatten(0, 1), increment.jump_term.flatten(0, 1))
            driver = driver.unflatten(0, (-1, batch)) * problem.dt
        y = y.unflatten(0, (-1, batch))
        if self._late_emphasis:
            weights = (problem.maturity - t[:-1, :1]) ** -self._late_emphasis
            # Y0 is what is asked for, so the first date counts as much as the last.
            weights[0] = weights[-1]
            self._weigh_gradient(y, weights / weights.mean())
        return Trajectory(t, x, y, problem.terminal(x[-1]), driver, increment)

    def _weigh_gradient(self, values: Tensor, weights: Tensor) -> None:
        """Weights (steps, 1, 1) by date change where a small network spends its effort, but not the solution."""
        if values.requires_grad and not self._full_gradients:
            values.register_hook(lambda gradient: gradient * weights)

    def _target(self, y: Tensor) -> Tensor:
        return y if self._full_gradients else y.detach()

    def _level_loss(self, trajectory: Trajectory) -> Tensor:
        """Zero in value. Its gradient moves each date's level toward the mean of what the paths went on to pay.

        At the optimum of either loss that mean error is zero too, so this only gets there sooner: in one move,
        where the one-step loss would pass the news back a date at a time.
        """
        shortfall = (trajectory.y - trajectory.realised()).detach().mean(1) / self.value.scale
        levels = self.value.levels.view_as(shortfall)
        return 2 * (shortfall * (levels - levels.detach())).sum()


class _OneStep(_ValueSolver):
    """Σ E |u(t', X') - u(t, X) + f dt - martingale|². The gradient stops at u(t', X'), or its variance biases u."""

    # News of g travels back through the dates like a wave, and momentum makes that wave ring.
    _momentum = 0.0

    def _loss(self, trajectory: Trajectory) -> Tensor:
        following = torch.cat([self._target(trajectory.y[1:]), trajectory.terminal[None]])
        residuals = following - trajectory.y + trajectory.driver - trajectory.increment.martingale
        return self._squared(residuals) + self._level_loss(trajectory)


class _MultiStep(_ValueSolver):
    """Σ E |u(t, X) - g(X(T)) - the sum over the dates from t on of (f dt - martingale)|²."""

    # These gradients are the noisiest, and gain from a longer memory.
    _momentum = 0.9
    _late_emphasis = 0.5

    def _loss(self, trajectory: Trajectory) -> Tensor:
        # The martingale on the nth date is in n residuals. Undo that, or today's hedge is learned last.
        ends = trajectory.t[1:, :1]
        self._weigh_gradient(trajectory.increment.martingale, ends[-1] / (2 * ends))
        return self._squared(trajectory.y - trajectory.realised()) + self._level_loss(trajectory)


class SumLocal1(_OneStep):
    """The one-step loss. A jump's effect is the value network's own difference, u(t, x + jumps) - u(t, x)."""

    _treatment = "difference"
    _steps, _batch, _rate = 500, 256, 0.01


class SumLocal2(_OneStep):
    """The one-step loss, with a jump network."""

    _treatment = "network"
    _steps, _batch, _rate = 500, 256, 0.01


class SumLocalReg(_OneStep):
    """The one-step loss with no martingale: a regression. The driver must not depend on Z or the jump term."""

    _treatment = "none"
    _steps, _batch, _rate = 900, 512, 0.01
    _late_emphasis = 0.5


class SumMultiStep1(_MultiStep):
    """The multi-step loss. A jump's effect is the value network's own difference, u(t, x + jumps) - u(t, x)."""

    _treatment = "difference"
    _steps, _batch, _rate = 600, 256, 0.01


class SumMultiStep2(_MultiStep):
    """The multi-step loss, with a jump network."""

    _treatment = "network"
    _steps, _batch, _rate = 600, 256, 0.01


class SumMultiStepReg(_MultiStep):
    """The multi-step loss with no martingale: a regression. The driver must not depend on Z or the jump term."""

    _treatment = "none"
    _steps, _batch, _rate = 900, 512, 0.01
    _late_emphasis = 1.0
