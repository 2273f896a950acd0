"""Many small equations solved at once, each in one unknown."""

from collections.abc import Callable

import torch
from torch import Tensor

# Even bisection alone would be past float32's precision by then.
_ROUNDS = 40
# Where looking at a value makes the device wait, every root gets this many rounds.
_BLIND_ROUNDS = 16


def fixed_point(function: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    """v with v = function(v), entry by entry."""
    return root(lambda value: value - function(value), start)


def root(
    residual: Callable[[Tensor], Tensor], start: Tensor, slope: Tensor | float = 1.0, precision: float = 0.0
) -> Tensor:
    """v with residual(v) = 0, where each entry of the residual rises with its own entry of v at about `slope`.

    This is the secant method. Once an entry's root is bracketed, a step that leaves the bracket is replaced by
    bisection, so that kinks and flat stretches cannot make it cycle. Gradients follow the implicit function.
    """
    watched = start.device.type == "cpu"
    with torch.no_grad():
        value, miss = start, residual(start)
        rise = torch.ones_like(miss) * slope
        low, high = torch.full_like(miss, -torch.inf), torch.full_like(miss, torch.inf)
        precision = precision or 16 * torch.finfo(miss.dtype).eps ** 0.9
        size = (value - miss / rise).abs().mean()
        for _ in range(_ROUNDS if watched else _BLIND_ROUNDS):
            change = miss / rise
            settled = ~(change.abs() > precision * (value.abs() + size / 16))
            if watched and settled.all():
                break
            low, high = torch.where(miss < 0, value, low), torch.where(miss > 0, value, high)
            following, middle = value - change, (low + high) / 2
            # With several unknowns in a row the others move the root, and a bracket that has closed is stale.
            stale = (high - low) < change.abs() / 64
            low, high = low.masked_fill(stale, -torch.inf), high.masked_fill(stale, torch.inf)
            strays = ((following < low) | (following > high)) & middle.isfinite() & ~settled
            following = torch.where(strays, middle, following)
            new_miss = residual(following)
            secant = (new_miss - miss) / (following - value)
            rise = torch.where((secant > 0) & secant.isfinite() & ~settled, secant, rise)
            value, miss = following, new_miss
    return value - (residual(value) if torch.is_grad_enabled() else miss) / rise
