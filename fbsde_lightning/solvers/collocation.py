"""The solver that fits the equation for u itself, at points that the paths visit."""

from torch import Tensor

from ..core.derivatives import outside_inference
from ..equation.grid import Grid
from ..noise.source import Source
from ..simulation.batches import Noise
from .base import Solver
from .generator import GeneratorTracer

# A step of training looks at this many dates of each path, whatever the grid.
_DATES = 16
# The difference in time spans this share of a step, as it does on the estimate's finest grid.
_SPAN = 0.25


class Collocation(Solver):
    """Minimises E |R|², where R = ∂u/∂t + Lu + f(t, x, u, sigmaᵀ∇u, G) and L is the generator of X.

    This is the deep Galerkin method (Sirignano and Spiliopoulos, 2018), on the equation's own paths, with u equal
    to g at maturity by construction. It has no error from the time grid, and is by far the most accurate where u is
    smooth. A kink in g defeats it, and a step costs more with each Brownian component.
    """

    treatment = "generator"
    _steps, _batch, _rate = 1000, 32, 0.02
    _momentum = 0.9

    def batches_together(self, batch: int) -> int:
        # The paths only say where to look, so their lag does no harm.
        return self.sizes.rolled_together(self.equation, batch, 32)

    def points_in_a_step(self, grid: Grid, batch: int) -> int:
        return _DATES * batch

    def loss(self, noise: Noise) -> Tensor:
        with self.evaluating():
            states = (noise.rollout or self.tracer.roll(self.equation, noise)).x
        with outside_inference():
            return self.squared_residual(states, len(noise.initial), noise.seed)

    def squared_residual(self, states: Tensor, batch: int, seed: int) -> Tensor:
        """T ∫ E |R|² dt, in spreads of Y, from random points of the paths (steps + 1, any, d)."""
        equation, tracer, count = self.equation, self.tracer, _DATES * batch
        assert isinstance(tracer, GeneratorTracer)
        source, total = Source(seed, states.device, states.dtype), states.new_zeros(())
        for steps, view in equation.segments:
            dates = steps.start + source.integers(steps.stop - steps.start, count)
            # Any time in a step, or the network could satisfy the equation on the dates alone.
            t = equation.times[dates, None] + source.uniform(count, 1) * ((1 - _SPAN) * view.dt)
            x = states[dates, source.integers(states.shape[1], count)]
            residuals = tracer.residual(view, t, x, _SPAN * view.dt, source, unbiased=False)
            length = (steps.stop - steps.start) * view.dt
            total = total + (residuals / self.scale).square().sum(1).mean() * (length * equation.maturity)
        return total
