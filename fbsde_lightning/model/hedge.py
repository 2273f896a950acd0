"""The learned martingale Z dW + ∫ U Ñ, at points of the caller's choice."""

from dataclasses import dataclass

from torch import Tensor

from ..equation.coefficients import Point
from ..equation.equation import Equation
from ..equation.scheme.jump_source import JumpSource
from ..networks.inputs import Inputs
from ..networks.martingale import Martingale


@dataclass(frozen=True)
class Hedge:
    martingale: Martingale
    _inputs: Inputs

    def weights(self, equation: Equation, t: Tensor, x: Tensor) -> Tensor:
        """Of the martingale's instruments, (n, k, columns)."""
        return self.martingale.weights(equation, t, x, self._inputs(equation, t, x))

    def jump_in_y(self, equation: Equation, source: JumpSource, point: Point, marks: Tensor) -> Tensor:
        """U, (Q, n, k), for marks (Q, 1, q) or (Q, n, q)."""
        return self.martingale.jump_in_y(equation, source, point, self.weights(equation, point.t, point.x), marks)
