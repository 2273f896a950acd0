"""Tables of many rows and few columns.

Stored column after column, they are joined by plain copies, and arithmetic on them runs along the rows. On a CPU that
is several times quicker. Their shapes and values are the same either way.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

# Beyond this width, rows are long enough by themselves, and turning them costs more than it saves.
NARROW = 32
# Up to this width, a loop over the columns is quicker than a sum along them.
_LOOPED = 6


def joined(blocks: Sequence[Tensor]) -> Tensor:
    """Blocks (n, any) side by side, stored by columns if they are few."""
    if len(blocks) == 1:
        return blocks[0]
    if sum(block.shape[1] for block in blocks) > NARROW:
        return torch.cat(list(blocks), 1)
    return torch.cat([block.T for block in blocks]).T


def matrix_times_vector(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Matrices (..., a, b) times vectors (..., b), which broadcast against each other."""
    if not 0 < vectors.shape[-1] <= _LOOPED:
        return (matrices * vectors.unsqueeze(-2)).sum(-1)
    total = matrices[..., 0] * vectors[..., :1]
    for column in range(1, vectors.shape[-1]):
        total = total.addcmul(matrices[..., column], vectors[..., column, None])
    return total
