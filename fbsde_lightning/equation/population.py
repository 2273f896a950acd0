"""How the rows of a batch form groups of players who share the common noise."""

from typing import NamedTuple

import torch
from torch import Tensor


class Population(NamedTuple):
    """Rows come group after group. The first `counted` of a group make its means, and any others only follow them."""

    size: int
    counted: int
    brownian: tuple[int, ...] = ()
    """The components of W that a group shares."""
    jumps: tuple[int, ...] = ()
    """The jump sources that a group shares."""
    held: bool = False
    """Whether derivatives treat the means as constants."""

    def means(self, values: Tensor) -> Tensor:
        """(groups, ...), from values (n, ...)."""
        means = values.unflatten(0, (-1, self.size))[:, : self.counted].mean(1)
        return means.detach() if self.held else means

    def to_all(self, shared: Tensor, dim: int = 0) -> Tensor:
        """Each group's value, on each of its rows."""
        return shared.repeat_interleave(self.size, dim)

    def average(self, values: Tensor) -> Tensor:
        return self.to_all(self.means(values))

    def followers(self, rows: int, device: torch.device) -> Tensor:
        """(rows,): True where a row does not count in the means."""
        return torch.arange(rows, device=device) % self.size >= self.counted
