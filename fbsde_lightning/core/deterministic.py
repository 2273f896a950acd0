"""Sums and medians along the first axis that also work on CUDA under `Trainer(deterministic=True)`.

There, torch refuses its own `cumsum` of floats, and any `median` along an axis.
"""

import torch
from torch import Tensor


def _is_refused(values: Tensor) -> bool:
    return values.is_cuda and torch.are_deterministic_algorithms_enabled()


def running_sums(values: Tensor) -> Tensor:
    if not _is_refused(values):
        return values.cumsum(0)
    # Each pass doubles the number of terms that every entry holds.
    reach = 1
    while reach < len(values):
        values, reach = torch.cat([values[:reach], values[reach:] + values[:-reach]]), 2 * reach
    return values


def sums_to_the_end(values: Tensor) -> Tensor:
    return running_sums(values.flip(0)).flip(0)


def median(values: Tensor) -> Tensor:
    """Of two middle values it is the lower."""
    if not _is_refused(values):
        return values.median(0).values
    return values.sort(dim=0, stable=True).values[(len(values) - 1) // 2]
