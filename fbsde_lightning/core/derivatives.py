"""Jacobians of row-wise functions. They work without gradients enabled, and in Lightning's inference mode."""

from typing import Any

import torch
from torch import Tensor


@torch.inference_mode(False)
def differentiate(function: Any, point: Tensor) -> tuple[Any, Tensor | None]:
    """A row-wise function's values (n, k) and its Jacobian (n, k, d), which is None if autograd cannot follow it."""
    with torch.enable_grad():
        leaf = point.detach().clone().requires_grad_()
        try:
            values = function(leaf)
        except RuntimeError:
            # It goes through numpy, say.
            return function(leaf.detach()), None
        if values is None or not values.requires_grad:
            return values, None
        rows = [
            torch.autograd.grad(value.sum(), leaf, retain_graph=True, materialize_grads=True)[0] for value in values.T
        ]
    return values.detach(), torch.stack(rows, 1)
