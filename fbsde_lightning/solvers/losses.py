"""The pieces of the shipped losses."""

import torch
from torch import Tensor


def mean_square(residuals: Tensor, scale: Tensor) -> Tensor:
    """The mean over paths of the sum over dates and components, for residuals (dates, batch, k)."""
    return (residuals / scale).square().sum() / residuals.shape[1]


def weighted(values: Tensor, weights: Tensor) -> Tensor:
    """The same values, for a loss in which whatever gave them is fitted by weighted least squares.

    Each network minimises a sum of the same squared residuals, under weights of its own. One expression serves both,
    and its value, which is what gets logged, is the sum without weights.
    """
    if not (values.requires_grad and torch.is_grad_enabled()):
        return values
    return torch.addcmul(values.detach(), values - values.detach(), weights)
