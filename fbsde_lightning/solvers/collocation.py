"""The solver that fits the equation for u itself, at points that the paths visit."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from ..core.derivatives import outside_inference
from ..core.statistics import spread
from ..equation.coefficients import Point
from ..equation.equation import Equation
from ..equation.grid import Grid
from ..equation.problem import Problem
from ..model.pde_residual import PDEScheme
from ..networks.perceptron import Perceptron
from ..noise.source import Source, derive_seed
from ..optim.gauss_newton import GaussNewton, LeastSquares, linearise
from ..optim.schedule import GAUSS_NEWTON
from ..simulation.noise_batch import Noise
from .base import Solver

# A step of training looks at this many dates of each path, whatever the grid.
# Gauss-Newton fits the points at hand closely, so it takes them from more paths.
_DATES, _GAUSS_NEWTON_DATES = 16, 4
# The difference in time spans this share of a step, as it does on the estimate's finest grid.
_SPAN = 0.25
# A step of Gauss-Newton costs about the square of the number of weights, so it is taken only up to about this many.
_MOST_WEIGHTS = 2500
_GAUSS_NEWTON_WIDTH, _GAUSS_NEWTON_STEPS, _GAUSS_NEWTON_BATCH = 20, 145, 192
# Its errors fall about as this power of its steps.
_GAUSS_NEWTON_ORDER = 5
# A tenth of the points come from the farthest thousandth of the paths. Their weights undo half of that, in logarithms.
_FAVOUR, _UNDONE = 3, 0.5
# One roll-out serves this share of Gauss-Newton's steps, and a number of them in this range.
_SHARE_OF_A_DRAW, _STEPS_OF_A_DRAW = 1 / 9, (3, 16)


class Collocation(Solver):
    """Minimises E |R|², where R = ∂u/∂t + Lu + f(t, x, u, sigmaᵀ∇u, G) and L is the generator of X.

    This is the deep Galerkin method (Sirignano and Spiliopoulos, 2018), on the equation's own paths, with u equal
    to g at maturity by construction. It has no error from the time grid, and is by far the most accurate where u is
    smooth. A kink in g defeats it, and a step costs more with each Brownian component.

    Its optimizer is "gauss_newton" by default, with 20 tanh units in a layer. It is "soap", with the other solvers'
    network, if you give a large network or one of your own, a learning rate, a schedule or a loss.
    """

    treatment = "generator"
    _steps, _batch, _rate = 1000, 32, 0.02
    _momentum = 0.9

    def __init__(
        self,
        problem: Problem,
        width: int | None = None,
        depth: int = 2,
        activation: Literal["silu", "tanh", "relu"] | None = None,
        learning_rate: float | None = None,
        optimizer: Any = None,
        schedule: Literal["decay", "constant"] = "decay",
        compensator: Literal["fast", "monte_carlo", "network"] = "fast",
        compensator_draws: int = 5000,
        full_gradients: bool = False,
        plain_networks: bool = False,
        value_network: Any = None,
        martingale_network: Any = None,
        scheduler: Any = None,
    ) -> None:
        if optimizer is None:
            units = width or _GAUSS_NEWTON_WIDTH
            weights = getattr(problem, "dim", 1) * units + (depth - 1) * units**2
            by_gradients = learning_rate or scheduler or value_network or schedule != "decay" or activation == "relu"
            own_loss = type(self).loss is not Collocation.loss
            optimizer = "soap" if by_gradients or own_loss or weights > _MOST_WEIGHTS else GAUSS_NEWTON
        self._gauss_newton = optimizer == GAUSS_NEWTON
        self._dates = _GAUSS_NEWTON_DATES if self._gauss_newton else _DATES
        if self._gauss_newton:
            self._steps, self._batch = _GAUSS_NEWTON_STEPS, _GAUSS_NEWTON_BATCH
            self._order_in_steps = _GAUSS_NEWTON_ORDER
        width = width if width is not None else _GAUSS_NEWTON_WIDTH if self._gauss_newton else 32
        activation = activation or ("tanh" if self._gauss_newton else "silu")
        if type(self).__init__ is Collocation.__init__:
            self.resolved_arguments |= {"width": width, "activation": activation, "optimizer": optimizer}
        super().__init__(
            problem, width, depth, activation, learning_rate, optimizer, schedule, compensator, compensator_draws,
            full_gradients, plain_networks, value_network, martingale_network, scheduler,
        )  # fmt: skip

    def batches_together(self, batch: int) -> int:
        # The paths only say where to look, so their lag does no harm.
        if not self._gauss_newton:
            return self.sizes.rolled_together(self.equation, batch, 32)
        # But a short fit moves far in a few steps, and only a long one needs the far paths of a large draw.
        fewest, most = _STEPS_OF_A_DRAW
        steps = min(max(int(_SHARE_OF_A_DRAW * self.trainer.max_steps), fewest), most)
        return self.sizes.rolled_together(self.equation, batch, steps)

    def points_in_a_step(self, grid: Grid, batch: int) -> int:
        return self._dates * batch

    def loss(self, noise: Noise) -> Tensor:
        """T ∫ E |R|² dt, in spreads of Y."""
        with outside_inference():
            return (
                torch.stack([residuals().square().sum() for residuals in self._residuals(noise)]).sum().to(self.scale)
            )

    def _loss_for_the_optimizer(self, noise: Noise) -> Tensor:
        if not self._gauss_newton:
            return self.loss(noise)
        [optimizer], network = self.trainer.optimizers, self.value.network
        assert isinstance(optimizer, GaussNewton) and isinstance(network, Perceptron)
        optimizer.gather, total = self._gathered, 0.0
        for residuals in self._residuals(noise, self._lookahead.all_states(noise)):
            found, jacobian = linearise(network, residuals)
            optimizer.problems.append(LeastSquares(found, jacobian, partial(_sum_of_squares, residuals)))
            total += float(found.square().sum())
        # Lightning runs a backward pass, which has nothing to do.
        return total + 0 * torch.stack([weights.sum() for weights in self.parameters()]).sum()

    def _gathered(self, rows: Tensor) -> Tensor:
        return self.trainer.strategy.all_gather(rows).flatten(0, 1) if self.trainer.world_size > 1 else rows

    def _residuals(self, noise: Noise, more_paths: Tensor | None = None) -> list[Callable[[], Tensor]]:
        """For each run of equal steps, the weighted residuals at random points of the paths, as a function.

        Given X on `more_paths`, it takes as many points from those, and favours the far ones.
        """
        equation, backward_scheme = self.equation, self.backward_scheme
        assert isinstance(backward_scheme, PDEScheme)
        with self.evaluating():
            states = (noise.rollout or backward_scheme.roll(equation, noise)).x if more_paths is None else more_paths
        source, found = Source(noise.seed, states.device, states.dtype), []

        def weighted(segment: Equation, t: Tensor, x: Tensor, weight: Tensor) -> Tensor:
            own = Source(derive_seed(noise.seed), x.device, x.dtype)
            residual = backward_scheme.residual(segment, Point(t, x), _SPAN * segment.dt, own, unbiased=False)
            return residual / self.scale * weight

        for steps, segment in equation.segments:
            share = (steps.stop - steps.start) / equation.steps
            count = max(round(self._dates * len(noise.initial) * share), _DATES)
            dates = steps.start + source.integers(steps.stop - steps.start, count)
            # Any time in a step, or the network could satisfy the equation on the dates alone.
            t = equation.times[dates, None] + source.uniform(count, 1) * ((1 - _SPAN) * segment.dt)
            if more_paths is None:
                paths, weights = source.integers(states.shape[1], count), torch.ones_like(t)
            else:
                paths, weights = _far_paths_first(states, source.uniform(count, 1))
            length = (steps.stop - steps.start) * segment.dt
            weights = (weights * length * equation.maturity / count).sqrt()
            found.append(partial(weighted, segment, t, states[dates, paths], weights))
        return list(found)


def _far_paths_first(states: Tensor, uniforms: Tensor) -> tuple[Tensor, Tensor]:
    """Numbers of paths (n,), with weights (n, 1) of mean one. Nearly all of a close fit's error lies on far paths."""
    ends = states[1:].flatten(0, 1)
    distances = ((states - ends.mean(0)) / spread(ends)).square().sum(2).amax(0).nan_to_num(0.0, 0.0, 0.0)
    ranks = (uniforms[:, 0] ** _FAVOUR * len(distances)).long().clamp(max=len(distances) - 1)
    weights = uniforms ** ((_FAVOUR - 1) * _UNDONE)
    return distances.argsort(descending=True, stable=True)[ranks], weights / weights.mean()


def _sum_of_squares(residuals: Callable[[], Tensor]) -> float:
    return float(residuals().square().sum())
