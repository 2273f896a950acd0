"""One network for u at any time, whose own slopes and differences are Z and U."""

import torch
from torch import Tensor

from ..equation.equation import Equation
from ..equation.scheme.euler import compensated_move
from ..simulation.pilot.pilot import Pilot
from ..storage.recipes import Recipe
from .inputs import Inputs
from .jump_terms import JumpPart, JumpTerm, Occurrence
from .martingale import Martingale
from .perceptron import Architecture
from .value import ValueNetwork


class AnchoredValue(ValueNetwork):
    """u(t, x) = g(x) + (1 - t / T) (a level + a network), which is g at maturity whatever the weights.

    It reads t and g back from the networks' inputs. No date has a level of its own.
    """

    def __init__(self, pilot: Pilot, inputs: Inputs, shape: Architecture, own: Recipe | None) -> None:
        super().__init__(pilot, inputs, shape, False, own)
        self.network = self.network or inputs.network(len(self.scale), 1, shape, own=own)
        self.guess -= pilot.mean_value[-1]
        self._time_and_terminal, self._maturity = inputs.time_and_terminal, pilot.equation.maturity

    def baseline(self, equation: Equation) -> Tensor:
        return torch.zeros_like(self.guess).expand(equation.steps, -1)

    def forward(self, inputs: Tensor, baseline: Tensor) -> Tensor:
        assert self.network is not None
        t, terminal = self._time_and_terminal(inputs)
        excess = torch.addcmul(self.guess, self.levels + self.network(inputs), self.scale)
        return torch.addcmul(terminal, 1 - t / self._maturity, excess)


class ValueDifference(JumpTerm):
    """U is the value network's difference. The martingale, only a control variate here, takes its linear part."""

    def forward(self, step: Occurrence) -> JumpPart:
        return JumpPart(compensated_move(step.source, step.point, step.jumps))


class SlopeMartingale(Martingale):
    """∇u times the random move of X, with the value network's own gradient. It has nothing to learn."""

    learned = False

    def weights(self, equation: Equation, t: Tensor, x: Tensor, inputs: Tensor) -> Tensor:
        assert self._guide is not None
        return self._guide(equation, t, x)
