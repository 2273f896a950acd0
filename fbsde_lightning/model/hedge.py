"""The learned martingale Z dW + ∫ U Ñ, at points of the caller's choice."""

from dataclasses import dataclass

from torch import Tensor

from ..equation.equation import Equation
from ..networks.inputs import Inputs
from ..networks.martingale import Martingale


@dataclass(frozen=True)
class Hedge:
    martingale: Martingale
    _inputs: Inputs

    def weights(self, equation: Equation, t: Tensor, x: Tensor) -> Tensor:
        """Of the martingale's instruments, (n, k, columns)."""
        return self.martingale.weights(equation, t, x, self._inputs(equation, t, x))
