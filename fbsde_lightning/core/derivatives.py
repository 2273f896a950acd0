"""Jacobians of row-wise functions. They work without gradients enabled, and in Lightning's inference mode."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor


@contextmanager
def outside_inference() -> Iterator[None]:
    """Lightning validates in inference mode, where no Jacobian can be taken. Gradients stay on or off as they were."""
    tracking = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(tracking):
        yield


@torch.inference_mode(False)
def jacobians(function: Callable[..., Any], *points: Tensor, tracked: bool = False) -> tuple[Any, list[Tensor] | None]:
    """A row-wise function's values (n, k), and its Jacobian (n, k, ...) in each of the points (n, ...).

    The Jacobians are None if autograd cannot follow the function. With `tracked`, a loss can be formed of them.
    """
    with torch.enable_grad():
        leaves = [point.detach().clone().requires_grad_() for point in points]
        try:
            values = function(*leaves)
        except RuntimeError:
            # It goes through numpy, say.
            return function(*(leaf.detach() for leaf in leaves)), None
        if values is None or not values.requires_grad:
            return values, None
        rows = [
            torch.autograd.grad(value.sum(), leaves, retain_graph=True, create_graph=tracked, materialize_grads=True)
            for value in values.T
        ]
    return values.detach(), [torch.stack(parts, 1) for parts in zip(*rows, strict=True)]


def differentiate(function: Callable[[Tensor], Any], point: Tensor) -> tuple[Any, Tensor | None]:
    """`jacobians` for one point."""
    values, found = jacobians(function, point)
    return values, None if found is None else found[0]


def slopes(function: Callable[..., Tensor], *points: Tensor, tracked: bool = False) -> list[Tensor]:
    """The Jacobians alone, and always: by central differences where autograd cannot follow. NaN becomes 0."""
    values, found = jacobians(function, *points, tracked=tracked)
    if found is None:
        found = [_by_differences(function, points, index, values) for index in range(len(points))]
    return [jacobian.nan_to_num(0.0, 0.0, 0.0) for jacobian in found]


def _by_differences(function: Callable[..., Tensor], points: tuple[Tensor, ...], index: int, values: Tensor) -> Tensor:
    point = points[index].detach()
    flat = point.flatten(1)

    def moved(change: Tensor) -> Tensor:
        return function(*points[:index], (flat + change).view_as(point), *points[index + 1 :])

    size = flat.abs().mean(0)
    width = torch.where(size > 0, 1e-2 * size, 1e-4)
    if not flat.numel() or flat.is_meta or torch.equal(moved(width), values):
        return values.new_zeros(*values.shape, *point.shape[1:])
    columns = [(moved(change) - moved(-change)) / (2 * change.sum()) for change in width.diag()]
    return torch.stack(columns, 2).view(*values.shape, *point.shape[1:])
