"""A batch of paths as a solver sees them."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.deterministic import sums_to_the_end
from ..equation.coefficients import Point
from ..equation.dates.operator import DateOperator, Settlement, times_vector
from ..equation.equation import Equation
from ..simulation.noise_batch import Noise


@dataclass
class Trajectory:
    """A batch of paths with the solver's values along them, from which a loss is formed.

    Attributes:
        t: (steps + 1, batch, 1)
        x: (steps + 1, batch, d): X just after each date.
        y: (steps, batch, k): the solver's Y before maturity. It is the value just after any exercise or event.
        terminal: (batch, k): g(X(T)).
        driver: (steps, batch, k): f dt, in dY = -f dt + dM.
        martingale: (steps, batch, k): dM = Z dW + ∫ U Ñ, the learned increment.
        penalty: (steps, batch, k): zero, except with `compensator="network"`, when its square belongs in the loss.
    """

    t: Tensor
    x: Tensor
    y: Tensor
    terminal: Tensor
    driver: Tensor
    martingale: Tensor
    penalty: Tensor

    # The rest is for the package itself.
    equation: Equation
    noise: Noise
    z: Tensor
    jump_term: Tensor
    shift: Tensor | None
    arrived: Tensor
    """(steps, batch, d): X at the end of each step, before any event moves it."""
    operator: DateOperator | None = None
    """What happens to Y at the end of each step. None if nothing does."""
    settlement: Settlement | None = None
    """The same, linearised at the solver's values."""
    y_without_levels: Tensor | None = None
    """The same values as y. No gradient leads from them to the levels of the dates. None where Y is carried."""
    control: Tensor | None = None
    """(steps, batch, p): as it is held over each step."""

    def unhedged(self) -> "Trajectory":
        """The same paths, with a martingale of zero."""
        return replace(self, martingale=torch.zeros_like(self.martingale))

    def realised(self) -> Tensor:
        """(steps, batch, k): what Y on each date should have been, given the rest of the path: g + Σ (f dt - dM)."""
        gains = self.driver - self.martingale
        if self.settlement is None:
            return self.terminal + sums_to_the_end(gains)
        values = [self.terminal]
        for gain, slope in zip((gains + self.settlement.cash_flow).flip(0), self.settlement.slope.flip(0), strict=True):
            values.append(gain + times_vector(slope, values[-1]))
        return torch.stack(values[:0:-1])

    def errors(self) -> Tensor:
        """(steps, batch, k): y - realised(), the multi-step residuals. Zero once a path has left its domain."""
        return self.while_inside(self.y - self.realised())

    def residuals(self, through_target: bool = False) -> Tensor:
        """(steps, batch, k): Y' - y + f dt - dM, the one-step residuals. Unless asked, no gradient goes through Y'."""
        return self.while_inside(self.unweighted_residuals(through_target))

    def unweighted_residuals(self, through_target: bool = False) -> Tensor:
        """The same without regard to the domain, for an adjoint that counts the chance of leaving it."""
        return self.following(through_target) - self.y + self.driver - self.martingale

    def following(self, through_target: bool = False) -> Tensor:
        later = torch.cat([self.y[1:] if through_target else self.y[1:].detach(), self.terminal[None]])
        return later if self.settlement is None else self.settlement.settle(later)

    def settled(self, operator: DateOperator, floor: float) -> "Trajectory":
        """With the decisions that the solver's values make on these dates."""
        with torch.no_grad():
            settlement = operator.linearised(torch.cat([self.y[1:], self.terminal[None]]), floor)
        return replace(self, operator=operator, settlement=settlement)

    def reach(self) -> Tensor:
        """(steps, batch, 1): the chance that the path is still in its domain when each step starts."""
        ones, survival = torch.ones_like(self.t[:-1]), self.operator.survival if self.operator else None
        return ones if survival is None else torch.cat([ones[:1], survival[:-1].cumprod(0)])

    def while_inside(self, residuals: Tensor) -> Tensor:
        ends_early = self.operator is not None and self.operator.survival is not None
        return residuals * self.reach().sqrt() if ends_early else residuals

    @property
    def points(self) -> Point:
        """Where each step starts. The fields lead with (steps, batch)."""
        return Point(self.t[:-1], self.x[:-1], self.y, self.z, self.jump_term, control=self.control)
