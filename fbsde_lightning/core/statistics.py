"""Small statistics that several folders use."""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import special
from torch import Tensor

Array = NDArray[np.float64]


def spread(values: Tensor) -> Tensor:
    """The standard deviation of each column. A constant column gets its own size, or else 1."""
    deviation, size = values.double().std(0), values.double().abs().mean(0)
    return torch.where(deviation > 1e-6 * size, deviation, torch.where(size > 0, size, 1.0)).to(values.dtype)


def root_mean_square(values: Tensor) -> Tensor:
    """Of each column."""
    return values.double().square().mean(0).sqrt().to(values.dtype)


def margin(samples: Array) -> Array:
    """Half the width of Student's 95% interval for the mean of independent samples, along the first axis."""
    return np.asarray(special.stdtrit(len(samples) - 1, 0.975) * samples.std(0, ddof=1) / len(samples) ** 0.5)
