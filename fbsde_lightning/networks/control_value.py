"""The value network of a control problem. Its second derivatives choose the control, so its form matters."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..equation.equation import Equation
from ..simulation.pilot.pilot import Pilot
from ..storage.recipes import Recipe
from .control_inputs import SmoothInputs, tamed
from .perceptron import Architecture, Perceptron
from .value import ValueNetwork

# A kink stays as round as this share of the horizon leaves it. The generator's differences resolve no sharper one.
_LEAST_TIME = 1e-4
# In spreads of the features. Beyond about this, a network sees their direction alone.
_RADIUS = 2.0


class SharpeningPerceptron(Perceptron):
    """Half of its last hidden layer is s softplus(z / s), where s is about the root of the share of time left.

    Such a unit ends as a kink, and is rounded off before that just as a diffusion rounds off a kink of g. The earlier
    layers bend the line on which it lies. It is convex: silu's curvature changes sign, and would mislead the policy.
    """

    def softened(self, inputs: Tensor, softness: Tensor) -> Tensor:
        *hidden, last = ((weight.to(inputs), bias.to(inputs)) for weight, bias in self._weights())
        *earlier, (weight, bias) = hidden
        for earlier_weight, earlier_bias in earlier:
            inputs = self._activation(torch.addmm(earlier_bias, inputs, earlier_weight))
        sharp, plain = torch.addmm(bias, inputs, weight).tensor_split(2, 1)
        return self._through([last], torch.cat([softness * softplus(sharp / softness), self._activation(plain)], 1))


class ControlValue(ValueNetwork):
    """u = g + (1 - t / T) (g A + B + r C + r² D), for four outputs of a network and the features' size r.

    A utility's value is about a multiple of g, however many orders of magnitude that spans. The network's inputs are
    bounded, so far out u grows as g does, or as a square.

    Where u is not anchored it is g + g A + B, and training must meet the terminal condition. Where it is not built on
    g, it is B alone.
    """

    final_mean: Tensor

    def __init__(self, pilot: Pilot, inputs: SmoothInputs, shape: Architecture, own: Recipe | None) -> None:
        super().__init__(pilot, inputs, shape, False, None)
        self._like_g, self.anchored, self._maturity = inputs.like_g, inputs.anchored, pilot.equation.maturity
        self._time_and_terminal, self._root_of_time_left = inputs.time_and_terminal, inputs.root_of_time_left
        self.sharpens = inputs.sharpens
        outputs = 4 if self.anchored else 1 + self._like_g
        self.network = inputs.network(1, outputs, shape, own=own)
        if own is None and self.sharpens:
            self.network = SharpeningPerceptron(inputs.size, outputs, shape)
        self.register_buffer("final_mean", pilot.mean_value[-1].clone())
        self.guess -= self.final_mean

    def baseline(self, equation: Equation) -> Tensor:
        return torch.zeros_like(self.guess).expand(equation.steps, -1)

    def forward(self, inputs: Tensor, baseline: Tensor) -> Tensor:
        (t, terminal), seen = self._time_and_terminal(inputs), tamed(inputs)
        time_left = 1 - t / self._maturity
        if self.anchored:
            square = 1 + (seen[:, 3:] / _RADIUS).square().mean(1, keepdim=True)
            radius = square.sqrt()
            a, b, c, d = self._outputs(torch.cat([seen[:, :3], seen[:, 3:] / radius], 1), inputs)
            excess = (self.levels + b + radius * c + square * d) * self.scale + (terminal - self.final_mean) * a
            return terminal + time_left * (self.guess + excess)
        *of_terminal, b = self._outputs(seen, inputs)
        value = self.final_mean + time_left * self.guess + (self.levels + b) * self.scale
        return value + (terminal - self.final_mean) * (1 + of_terminal[0]) if self._like_g else value

    def relative(self, value: Tensor) -> Tensor:
        """What makes an error relative: to Y's spread, or to u itself where that is far from its usual values."""
        return (self.scale.square() + (value.detach() - self.final_mean).square()).rsqrt().nan_to_num(0.0)

    def _outputs(self, seen: Tensor, inputs: Tensor) -> tuple[Tensor, ...]:
        assert self.network is not None
        if isinstance(self.network, SharpeningPerceptron):
            share = self._root_of_time_left(inputs).square() / self._maturity
            outputs = self.network.softened(seen, (share + _LEAST_TIME).sqrt())
        else:
            outputs = self.network(seen)
        if outputs.requires_grad:
            # An exploring path may meet a state where a term is not finite. Its row must not spoil the others.
            outputs.register_hook(lambda gradient: gradient.nan_to_num(0.0, 0.0, 0.0))
        return outputs.split(1, 1)
