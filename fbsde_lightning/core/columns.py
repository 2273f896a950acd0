"""Tables of many rows and few columns.

Stored column after column, they are joined by plain copies, and arithmetic on them runs along the rows. On a CPU that
is several times quicker. Their shapes and values are the same either way.
"""

from collections.abc import Sequence

import torch
from torch import Tensor


def joined(blocks: Sequence[Tensor]) -> Tensor:
    """Blocks (n, any) side by side, stored by columns."""
    return blocks[0] if len(blocks) == 1 else torch.cat([block.T for block in blocks]).T
