"""What a problem declares in its constructor, beside its coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.errors import InputError, whole
from ..core.parts import Part
from ..noise.marks import symmetric_root
from .control import Control
from .grid import Grid
from .report import Report
from .states import StateLayout


@dataclass(frozen=True)
class CommonNoise:
    """Says that some components of Y may depend on the common noise only.

    Args:
        values: The indices of those components of Y.
        states: The indices of the components of X that the common noise alone drives.
        brownian: The indices of the common components of W.
        jumps: The indices of the common jump sources. By default, all are common.
    """

    values: Sequence[int]
    states: Sequence[int]
    brownian: Sequence[int]
    jumps: Sequence[int] | None = None


class MeanField(Part):
    """Says that a problem is one player among very many, whose `statistics` reach its coefficients as `mean`.

    Args:
        particles: How many players are simulated together. The bias is of order 1 / particles.
        common_brownian: The indices of the components of W that all players share.
        common_jumps: The indices of the jump sources that all players share.
        unknowns: The number of statistics, where they read `mean` themselves, as a control may.
    """

    def __init__(
        self,
        particles: int = 64,
        common_brownian: Sequence[int] = (),
        common_jumps: Sequence[int] = (),
        unknowns: int = 1,
    ) -> None:
        self.unknowns = whole("unknowns", unknowns, most=1000)
        self.particles = whole("particles", particles, least=2, most=2**16)
        self.common_brownian, self.common_jumps = tuple(common_brownian), tuple(common_jumps)


class Occasions(NamedTuple):
    """When a right may be used, a boundary is watched, or an event acts."""

    times: tuple[float, ...]
    continuous: bool
    """Whether it is at all times, so that none are listed."""


class Declarations(NamedTuple):
    grid: Grid
    grid_is_ours: bool
    """Whether the user has named no time_steps, so that a run to a tolerance may take fewer."""
    mixing: Tensor | None
    """A square root of the correlation matrix of W."""
    discrete: bool
    exercise: Occasions | None
    watch: Occasions | None
    mean_field: MeanField | None
    events: Occasions | None
    report: Report
    control: Control | None
    states: StateLayout


def mixing_matrix(correlation: Sequence[Sequence[float]] | Tensor, dim: int) -> Tensor:
    """A square root of the correlation matrix. Unlike Cholesky's, it exists for perfect correlation too."""
    try:
        matrix = torch.as_tensor(correlation, dtype=torch.float64)
    except (TypeError, ValueError):
        matrix = torch.zeros(0)
    if matrix.shape != (dim, dim) or not matrix.allclose(matrix.T) or (matrix.diag() - 1).abs().max() > 1e-6:
        raise InputError(f"correlation must be a symmetric {dim} by {dim} matrix with ones on its diagonal")
    if (lowest := torch.linalg.eigvalsh(matrix)[0]) < -1e-6:
        raise InputError(f"correlation must be positive semi-definite, but has the eigenvalue {lowest:.3g}")
    return symmetric_root(matrix)
