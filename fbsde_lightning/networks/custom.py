"""A user's own network, in the place of the built-in one."""

import copy

import torch
from torch import Tensor, nn

from ..core.errors import InputError
from ..storage.recipes import Recipe


class OwnNetwork(nn.Module):
    """It gets scaled inputs and gives outputs in units of Y's spread, as the built-in network does.

    With masks (bool, over inputs and outputs) a second copy, whose private inputs are zero, gives the common outputs.
    """

    common_inputs: Tensor
    common_outputs: Tensor

    def __init__(self, recipe: Recipe, inputs: int, outputs: int, common: tuple[Tensor, Tensor] | None) -> None:
        super().__init__()
        self.body = _fitted(recipe, inputs, outputs)
        self.common = None if common is None else _fitted(recipe, inputs, outputs)
        if common is not None:
            self.register_buffer("common_inputs", common[0].clone())
            self.register_buffer("common_outputs", common[1].clone())

    def forward(self, inputs: Tensor) -> Tensor:
        if self.common is None:
            return self.body(inputs)
        shared = self.common(torch.where(self.common_inputs, inputs, 0))
        return torch.where(self.common_outputs, shared, self.body(inputs))


def _fitted(recipe: Recipe, inputs: int, outputs: int) -> nn.Module:
    """A module with this many outputs, which start at zero if it can be seen how: training starts from the guess."""
    made = recipe.maker
    module = copy.deepcopy(made) if isinstance(made, nn.Module) else recipe.make(inputs, outputs)
    if not isinstance(module, nn.Module):
        raise InputError(f"{recipe.role} must give an nn.Module, but gave a {type(module).__name__}")
    label, probe = f"{recipe.role} {type(module).__name__}", torch.randn(7, inputs)
    try:
        with torch.no_grad():
            found = module.float().eval()(probe)
    except RuntimeError as error:
        raise InputError(f"{label} must take inputs of shape (n, {inputs}): {str(error).splitlines()[0]}") from None
    if not isinstance(found, Tensor) or found.ndim != 2 or len(found) != len(probe):
        raise InputError(f"{label} must return a tensor of shape (n, {outputs})")
    normalises = any("BatchNorm" in type(child).__name__ for child in module.modules())
    if normalises or not torch.allclose(module(probe[:3]), found[:3], atol=1e-4):
        raise InputError(f"{label} mixes its rows, which are separate paths; BatchNorm does, and LayerNorm does not")
    if found.shape[1] != outputs:
        module = nn.Sequential(module, nn.Linear(found.shape[1], outputs))
    layers = [child for child in module.modules() if isinstance(child, nn.Linear) and child.out_features == outputs]
    if layers:
        _silence(layers[-1])
    return module.train()


@torch.no_grad()
def _silence(layer: nn.Linear) -> None:
    """Make its outputs zero. Its weight may be a function of several parameters, as g v / |v|, of which one will do."""
    if layer.bias is not None:
        layer.bias.zero_()
    probe = torch.ones(1, layer.in_features)
    for weights in layer.parameters():
        before = weights.clone()
        weights.zero_()
        if (layer(probe) == 0).all():
            return
        weights.copy_(before)
