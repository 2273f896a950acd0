"""The terminal loss: carry Y forward from a learned Y0, and match g at maturity."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..networks.martingale import Increment
from ..simulation.data import Noise, StepNoise
from ..simulation.rollout import dates, roll_forward
from .base import Solver, Trajectory, stack

_LONG_GRID = 64


def _damp_outliers(gradient: Tensor) -> Tensor:
    """Huber's weights on the paths, for the martingale alone, so that one huge jump cannot undo its training.

    Y0 keeps the plain mean, and any martingale leaves that unbiased.
    """
    typical = 2 * gradient.abs().mean(1, keepdim=True).clamp(min=1e-30)
    return gradient * (1 + (gradient / typical).square()).rsqrt()


class Global(Solver):
    """Minimises E |Y(T) - g(X(T))|², where Y' = Y - f dt + Z dW + (jump network - its mean) from a learned Y0.

    The most accurate Y0. It has no u(t, x) after time 0.
    """

    _treatment = "network"
    _has_value_network = False
    _steps, _batch, _rate = 500, 256, 0.02

    def _default_steps(self) -> int:
        # A coupled step runs the network date by date. Long grids get fewer steps, each of which sees more points.
        if self._dependence.coupled and self.problem.time_steps > _LONG_GRID:
            return self._steps // 2
        return self._steps

    def _loss(self, trajectory: Trajectory) -> Tensor:
        if trajectory.increment.martingale.requires_grad and not self._full_gradients:
            trajectory.increment.martingale.register_hook(_damp_outliers)
        return self._squared(trajectory.y[:1] - trajectory.realised()[:1])

    def _trajectory(self, noise: Noise) -> Trajectory:
        problem, martingale = self._equation, self.martingale
        assert martingale is not None
        t = dates(problem, len(noise.initial))
        first = self.value(self.inputs(problem, t[0], noise.initial), self.value.baseline()[0])
        values, drivers, increments = [first], [], []

        def advance(time: Tensor, state: Tensor, increment: Increment) -> Tensor:
            y = values[-1]
            drivers.append(problem.driver(time, state, y, increment.z, increment.jump_term) * problem.dt)
            values.append(y - drivers[-1] + increment.martingale)
            return y

        def feedback(time: Tensor, state: Tensor, step: StepNoise) -> Tensor:
            inputs = self.inputs(problem, time, state)
            increments.append(martingale(problem, time, state, values[-1], inputs, step, next(stateless, None)))
            return advance(time, state, increments[-1])

        coupled = self._dependence.coupled
        stateless: Iterator[Tensor] = iter(())
        if coupled and not (problem.jumps is not None and problem.jumps.state_dependent):
            stateless = iter(martingale.stateless_instruments(problem, noise.all_dates()).chunk(problem.time_steps))
        with self._rolling():
            x, noise = roll_forward(problem, noise, feedback if coupled else None)

        if coupled and (self._full_gradients or not torch.is_grad_enabled()):
            increment = stack(increments)
        else:
            times, states = t[:-1].flatten(0, 1), x[:-1].flatten(0, 1)
            # Without coupling the martingale does not read Y, which is not known yet.
            y = torch.cat(values[:-1]).detach() if coupled else states.new_zeros(len(states), problem.value_dim)
            increment = self._increments(times, states, y, self.inputs(problem, times, states), noise)

        if not coupled:
            with self._rolling():
                for time, state, *fields in zip(t.unbind(), x.unbind(), *map(torch.unbind, increment), strict=False):
                    advance(time, state, Increment(*fields))
        return Trajectory(t, x, torch.stack(values[:-1]), problem.terminal(x[-1]), torch.stack(drivers), increment)
