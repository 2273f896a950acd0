"""What every kind of jump noise provides."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..core.parts import Part
from .source import Source

_SAMPLED_NODES = 256


class JumpStep(NamedTuple):
    """The jumps inside one time step, for n paths. Marks have q components.

    The sum of h(e) over a path's jumps is the sum of weights * h(marks) over its slots. A process with infinitely
    many jumps has one slot, which holds its increment.
    """

    total: Tensor
    """(n, q): the sum of the marks."""
    count: Tensor  # type: ignore[assignment]
    """(n, 1): the number of jumps."""
    expected: Tensor
    """(n, 1): the mean of `count`, given the state before the step."""
    marks: Tensor
    """(n, slots, q)"""
    weights: Tensor
    """(n, slots): 0 for an empty slot."""


def map_jumps(change: Callable[[Tensor], Tensor], jumps: JumpStep) -> JumpStep:
    return JumpStep(*map(change, jumps))


def single_jumps(marks: Tensor) -> JumpStep:
    """Exactly one jump on each path, from marks (..., q)."""
    one = marks.new_ones(1).expand(*marks.shape[:-1], 1)
    return JumpStep(marks, one, one, marks.unsqueeze(-2), one)


class Jumps(Part):
    """A jump measure nu. The defaults suit a process that is known by its increment over a step."""

    mark_dim = 1
    # Whether a step's count is Poisson, and so can be zero.
    counted = False
    # Whether the forward equation subtracts their mean. The backward equation always does.
    compensated = True
    # Whether the intensity depends on the state. Then nu, below, is per unit of intensity.
    state_dependent = False
    # Whether `exponent` is known, which lets the jump network use waves in the step's total.
    has_exponent = True
    # The relative error of `fine_quadrature`, in standard deviations of the integrand.
    fine_error = 0.0

    def sample(self, source: Source, steps: int, batch: int, dt: float) -> JumpStep:
        """The jumps of whole paths: each field has the leading shape (steps, batch)."""
        raise NotImplementedError

    def at_intensity(self, drawn: JumpStep, source: Source, expected: Tensor) -> JumpStep:
        """Complete drawn marks with counts, once the state has set their mean `expected` (n, 1)."""
        raise NotImplementedError

    def given_a_jump(self, source: Source, expected: Tensor, dt: float) -> tuple[JumpStep, Tensor]:
        """Fresh steps conditioned on holding a jump, one for each row of `expected`, and that event's chance."""
        drawn = self.sample(source, 1, len(expected), dt)
        return map_jumps(lambda field: field[0], drawn), torch.ones_like(expected)

    def exponent(self, z: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """log E exp(z J(1)) for the sum J of the marks, under the law that is sampled."""
        raise NotImplementedError

    def typical_size(self, dt: float) -> float:
        """The root mean square of a step's total, among the steps that jump."""
        raise NotImplementedError

    def quadrature(self, dt: float) -> tuple[Tensor, Tensor]:
        """Nodes (Q, q) and weights (Q,) for integrals against nu. By default, a sample of the step's increment."""
        nodes = self.sample(Source(0, torch.device("cpu"), torch.float64), 1, _SAMPLED_NODES, dt).total[0]
        return nodes, nodes.new_full((_SAMPLED_NODES,), 1 / (_SAMPLED_NODES * dt))

    def smooth_quadrature(self) -> tuple[Tensor, Tensor] | None:
        """The same with fewer nodes, if there is such a rule for integrands that are smooth."""
        return None

    def fine_quadrature(self, dt: float) -> tuple[Tensor, Tensor]:
        """The same with so many nodes that the integrand need not be smooth, in float64 on the CPU."""
        nodes, weights = self.quadrature(dt)
        return nodes.cpu().double(), weights.cpu().double()

    def random_rule(self, source: Source, count: int, rows: int) -> tuple[Tensor, Tensor]:
        """For counted jumps: fresh nodes (count, rows, q) for each row, and weights (count,). It has no bias."""
        raise NotImplementedError

    def merged(self, first: JumpStep, second: JumpStep) -> tuple[JumpStep, Tensor | None]:
        """Two consecutive steps as one. Where slots move, also where each came from among those of both steps."""
        return single_jumps(first.total + second.total), None

    def truncation(self, maturity: float) -> float:
        """A bound on the error that sampling's shortcuts cause in a mean, in standard deviations of the quantity."""
        return 0.0

    def rarest_rate(self) -> float:
        """Of jumps that cannot be counted in a step: how many of the rarest kind come in a unit of time."""
        return math.inf

    def listed_rate(self) -> float:
        """How many jumps in a unit of time are drawn one by one."""
        return 0.0

    def slots(self, dt: float) -> int:
        """How many marks a step has room for."""
        return 1
