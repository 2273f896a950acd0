"""Networks of (t, x), and the scaling of what goes in and comes out."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn

from ..equation.problem import Problem
from ..simulation.pilot import Pilot, spread

ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "silu": nn.functional.silu,
    "tanh": torch.tanh,
    "relu": torch.relu,
}
# Above this dimension a small network cannot find the structure of g alone, so it is given g and its gradient.
HIGH_DIM = 8


@dataclass(frozen=True)
class Architecture:
    width: int
    depth: int
    activation: str
    plain: bool
    """The paper's networks: raw (t, x) in, raw values out."""


class Perceptron(nn.Module):
    """A multilayer perceptron. Each layer is one matrix whose last row is the bias, for the optimiser to rotate.

    With masks (bool, over inputs and outputs) the width doubles, and the common outputs are computed by the
    half of the units that sees the common inputs only.
    """

    def __init__(
        self, inputs: int, outputs: int, shape: Architecture, common: tuple[Tensor, Tensor] | None = None
    ) -> None:
        super().__init__()
        self._activation = ACTIVATIONS[shape.activation]
        width = shape.width * (1 if common is None else 2)
        sizes = [inputs, *[width] * shape.depth, outputs]
        self.layers = nn.ParameterList(
            torch.empty(fan_in + 1, fan_out).uniform_(-1, 1) * math.sqrt((1 if shape.plain else 3) / fan_in)
            for fan_in, fan_out in pairwise(sizes)
        )
        if not shape.plain:
            # Training starts from the pilot's guess.
            nn.init.zeros_(self.layers[-1])
        self._masked = common is not None
        if common is not None:
            flags = [common[0], *[torch.arange(width) < shape.width] * shape.depth, common[1]]
            for index, (source, target) in enumerate(pairwise(flags)):
                allowed = torch.cat([source, source.new_ones(1)])[:, None] | ~target
                self.register_buffer(f"mask{index}", allowed.float())
        self._held: list[tuple[Tensor, Tensor]] | None = None

    def _weights(self) -> list[tuple[Tensor, Tensor]]:
        matrices = list(self.layers)
        if self._masked:
            matrices = [matrix * self.get_buffer(f"mask{index}") for index, matrix in enumerate(matrices)]
        return [(matrix[:-1], matrix[-1]) for matrix in matrices]

    def forward(self, inputs: Tensor) -> Tensor:
        *hidden, (weight, bias) = self._held or self._weights()
        for hidden_weight, hidden_bias in hidden:
            inputs = self._activation(torch.addmm(hidden_bias, inputs, hidden_weight))
        return torch.addmm(bias, inputs, weight)


@contextmanager
def held_weights(module: nn.Module) -> Iterator[None]:
    """Mask and slice the weights once for a whole roll-out, not once for each date."""
    networks = [child for child in module.modules() if isinstance(child, Perceptron)]
    for network in networks:
        network._held = network._weights()
    try:
        yield
    finally:
        for network in networks:
            network._held = None


class Inputs(nn.Module):
    """(t, x) as the networks see it: the time and the problem's features, each with mean 0 and variance 1."""

    shift: Tensor
    gain: Tensor

    def __init__(self, problem: Problem, pilot: Pilot, plain: bool) -> None:
        super().__init__()
        self._plain = plain
        raw = self._raw(problem, pilot.t, pilot.x)
        self.size = raw.shape[1]
        gain = 1 / spread(raw)
        if problem.dim > HIGH_DIM:
            # Hundreds of coordinates would drown the time and g, which tell most.
            gain[2 + problem.value_dim :] /= self.size
        self.register_buffer("gain", torch.ones(self.size) if plain else gain)
        self.register_buffer("shift", torch.zeros(self.size) if plain else -raw.mean(0) * gain)

        self._common: tuple[Tensor, Tensor] | None = None
        self.common_states = torch.ones(problem.dim, dtype=torch.bool)
        if problem.common_noise is not None:
            # An input is common if it stays the same when the private states are swapped between paths.
            states = self.common_states = flags(problem.common_noise.states, problem.dim)
            swapped = self._raw(problem, pilot.t, torch.where(states, pilot.x, pilot.x.roll(1, 0)))
            self._common = (swapped == raw).all(0), flags(problem.common_noise.values, problem.value_dim)

    def _raw(self, problem: Problem, t: Tensor, x: Tensor) -> Tensor:
        if self._plain:
            return torch.cat([t, x], 1)
        # Near maturity, a kink in g is smoothed over a width that grows as the root of the time left.
        columns = [t, (problem.maturity - t).abs().sqrt()]
        if problem.dim > HIGH_DIM:
            columns.append(problem.terminal(x))
        return torch.cat([*columns, problem.features(t, x)], 1)

    def forward(self, problem: Problem, t: Tensor, x: Tensor) -> Tensor:
        return torch.addcmul(self.shift, self._raw(problem, t, x), self.gain)

    def network(self, value_dim: int, each: int, shape: Architecture, extra: Tensor | None = None) -> Perceptron:
        """A network with `each` outputs for each component of Y. `extra` flags which further inputs are common."""
        extra = torch.zeros(0, dtype=torch.bool) if extra is None else extra
        common = None
        if self._common is not None:
            common = torch.cat([self._common[0], extra]), self._common[1].repeat_interleave(each)
        return Perceptron(self.size + len(extra), value_dim * each, shape, common)


def flags(indices: Sequence[int], size: int) -> Tensor:
    return torch.tensor([index in indices for index in range(size)], dtype=torch.bool)


class ValueNetwork(nn.Module):
    """u(t, x), (n, k): the pilot's guess, a learned level for each date, and a network, in units of Y's spread.

    With `dates` = 1 it is u(0, x) alone, and for a fixed initial state that is just the level.
    """

    guess: Tensor
    spread: Tensor
    scale: Tensor

    def __init__(self, problem: Problem, pilot: Pilot, inputs: Inputs, shape: Architecture, dates: int) -> None:
        super().__init__()
        k = problem.value_dim
        constant = dates == 1 and problem.initial_distribution is None
        self.network = None if constant else inputs.network(k, 1, shape)
        self.levels = nn.Parameter(torch.zeros(dates * k), requires_grad=constant or not shape.plain)
        self.register_buffer("guess", torch.zeros(dates, k) if shape.plain else pilot.mean_value[:dates].clone())
        self.register_buffer("scale", torch.ones(k) if shape.plain else pilot.value_scale.clone())
        self.register_buffer("spread", pilot.value_scale.clone())

    def baseline(self) -> Tensor:
        """The part of u that depends on the date alone, (dates, k)."""
        return torch.addcmul(self.guess, self.levels.view_as(self.guess), self.scale)

    def forward(self, inputs: Tensor, baseline: Tensor) -> Tensor:
        if self.network is None:
            return baseline.expand(len(inputs), -1)
        return torch.addcmul(baseline, self.network(inputs), self.scale)
