"""The built-in network."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn

from ..core.columns import NARROW


def _tanh(values: Tensor) -> Tensor:
    # In float64 this is several times quicker than torch's own.
    return 2 * torch.sigmoid(2 * values) - 1 if values.dtype == torch.float64 else torch.tanh(values)


ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "silu": nn.functional.silu,
    "tanh": _tanh,
    "relu": torch.relu,
}

# So many points keep a hidden layer in the processor's cache.
_IN_CACHE = 2048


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
        self._calls: list[list[tuple[Tensor, Tensor]]] | None = None

    @contextmanager
    def recording(self) -> Iterator[list[list[tuple[Tensor, Tensor]]]]:
        """For each call, each layer's inputs and its outputs before the activation. Gradients reach those outputs."""
        self._calls = []
        try:
            yield self._calls
        finally:
            self._calls = None

    def _recorded(self, weights: list[tuple[Tensor, Tensor]], values: Tensor) -> Tensor:
        assert self._calls is not None
        self._calls.append([])
        for index, (weight, bias) in enumerate(weights):
            inputs = self._activation(values) if index else values
            values = torch.addmm(bias.detach(), inputs, weight.detach()).requires_grad_()
            self._calls[-1].append((inputs.detach(), values))
        return values

    def hold(self, held: bool) -> None:
        self._held = self._weights() if held else None

    def _weights(self) -> list[tuple[Tensor, Tensor]]:
        matrices = list(self.layers)
        if self._masked:
            matrices = [matrix * self.get_buffer(f"mask{index}") for index, matrix in enumerate(matrices)]
        return [(matrix[:-1], matrix[-1]) for matrix in matrices]

    def forward(self, inputs: Tensor) -> Tensor:
        weights = self._held or self._weights()
        if inputs.dtype != weights[0][0].dtype:
            weights = [(weight.to(inputs.dtype), bias.to(inputs.dtype)) for weight, bias in weights]
        if self._calls is not None and torch.is_grad_enabled():
            return self._recorded(weights, inputs)
        if (
            torch.is_grad_enabled()
            or torch.compiler.is_compiling()
            or not inputs.is_cpu
            or len(inputs) <= 4 * _IN_CACHE
        ):
            return self._through(weights, inputs)
        pieces = [self._through(weights, piece) for piece in inputs.split(_IN_CACHE)]
        return torch.cat(pieces) if pieces[0].shape[1] > NARROW else torch.cat([piece.T for piece in pieces], 1).T

    def _through(self, weights: list[tuple[Tensor, Tensor]], values: Tensor) -> Tensor:
        *hidden, (weight, bias) = weights
        for hidden_weight, hidden_bias in hidden:
            values = self._activation(torch.addmm(hidden_bias, values, hidden_weight))
        if len(bias) > NARROW:
            return torch.addmm(bias, values, weight)
        # By columns, as the instruments that these outputs weigh are.
        return torch.addmm(bias[:, None], weight.T, values.T).T


@contextmanager
def held_weights(*modules: nn.Module | None) -> Iterator[None]:
    """Mask and slice the weights once for a whole roll-out, not once for each date."""
    children = (child for module in modules if module is not None for child in module.modules())
    networks = [child for child in children if isinstance(child, Perceptron)]
    for network in networks:
        network.hold(True)
    try:
        yield
    finally:
        for network in networks:
            network.hold(False)
