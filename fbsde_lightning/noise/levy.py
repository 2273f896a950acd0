"""Infinitely many jumps, made finite by truncation."""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..core.errors import InputError, real
from ..core.statistics import Array
from .jumps import Jumps, JumpStep, single_jumps
from .marks import ScalarMarks
from .poisson import CompoundPoisson
from .source import Source, brownian_increments

_CELLS = 8192
# Below threshold * exp(-_DEPTH), the density is extended as a power law.
_DEPTH = 20.0


def _cells(density: Callable[[Tensor], Tensor], low: float, high: float) -> tuple[Array, Array]:
    """Midpoints and masses (2, cells) of cells that are even in log |e|, below and above zero."""
    width = math.log(high / low) / _CELLS
    sizes = low * np.exp(width * (np.arange(_CELLS) + 0.5))
    atoms = np.stack([-sizes, sizes])
    values = density(torch.from_numpy(atoms.ravel()))
    if values.shape != (atoms.size,) or not bool((values.isfinite() & (values >= 0)).all()):
        raise InputError("density must map a vector of non-zero jump sizes to as many finite values, none negative")
    return atoms, values.numpy().reshape(atoms.shape) * sizes * width


def _rate_beyond(density: Callable[[Tensor], Tensor], largest: float) -> float:
    """The rate of jumps beyond `largest`. A density need not be defined out there."""
    try:
        return float(_cells(density, largest, 1e3 * largest)[1].sum())
    except InputError:
        return 0.0


def _moment_below(density: Callable[[Tensor], Tensor], threshold: float, power: int) -> float:
    atoms, masses = _cells(density, threshold * math.exp(-_DEPTH), threshold)
    return float((masses * atoms**power).sum())


def _variance_below(density: Callable[[Tensor], Tensor], threshold: float) -> float:
    atoms, masses = _cells(density, threshold * math.exp(-_DEPTH), threshold)
    shares = (masses * atoms**2).sum(0)
    if shares[0] == 0:
        return float(shares.sum())
    if shares[1] <= shares[0]:
        raise InputError("density is not a Lévy density: the variance of its small jumps is infinite")
    return float(shares.sum() + shares[0] ** 2 / (shares[1] - shares[0]))


class TruncatedLevy(Jumps):
    """Jumps with a Lévy density. Those under the threshold are replaced by a Brownian term of the same variance.

    The Brownian term's increment over a step reaches `Problem.jump` as one more mark.

    Args:
        density: nu(e), from a float64 tensor of non-zero sizes to a tensor of the same shape.
        threshold: The size under which jumps are replaced. The error shrinks with it, and the work grows.
        largest: Jumps beyond this size are dropped.
    """

    def __init__(self, density: Callable[[Tensor], Tensor], threshold: float, largest: float = 20.0) -> None:
        real("largest", largest, above=real("threshold", threshold, above=0))
        self.small_jump_variance = _variance_below(density, threshold)
        atoms, masses = (array.ravel() for array in _cells(density, threshold, largest))
        if not masses.sum() > 0:
            raise InputError(f"threshold {threshold:g} leaves no jumps: the density is zero beyond it")
        # Atoms too rare to be drawn must not count in the means either.
        self._large = CompoundPoisson(masses.sum(), ScalarMarks(atoms, masses * (masses > 1e-13 * masses.sum())))
        self._variance = self.small_jump_variance + float(masses @ atoms**2)
        self._lost_cumulants = [_moment_below(density, threshold, power) for power in (3, 4)]
        self._dropped_rate = _rate_beyond(density, largest)

    def truncation(self, maturity: float) -> float:
        # Edgeworth's first two terms, bounded by Cauchy and Schwarz, and the paths that lose a jump altogether.
        (third, fourth), variance = self._lost_cumulants, self._variance * maturity
        edgeworth = maturity * (abs(third) / variance**1.5 / math.sqrt(6) + fourth / variance**2 / math.sqrt(24))
        return edgeworth + math.sqrt(self._dropped_rate * maturity)

    def listed_rate(self) -> float:
        return self._large.listed_rate()

    def slots(self, dt: float) -> int:
        return self._large.slots(dt) + 1

    def sample(self, source: Source, steps: int, batch: int, dt: float) -> JumpStep:
        small = brownian_increments(source, steps, batch, 1, self.small_jump_variance * dt)
        return self._with_small(self._large.sample(source, steps, batch, dt), small)

    def merged(self, first: JumpStep, second: JumpStep) -> tuple[JumpStep, Tensor | None]:
        def large(step: JumpStep) -> JumpStep:
            total = step.total - step.marks[..., -1, :]
            return step._replace(total=total, marks=step.marks[..., :-1, :], weights=step.weights[..., :-1])

        small = first.marks[..., -1, :] + second.marks[..., -1, :]
        return self._with_small(self._large.merged(large(first), large(second))[0], small), None

    def _with_small(self, large: JumpStep, small: Tensor) -> JumpStep:
        one = single_jumps(small)
        marks, weights = torch.cat([large.marks, one.marks], -2), torch.cat([large.weights, one.weights], -1)
        return JumpStep(large.total + small, large.count, large.expected, marks, weights)

    def exponent(self, z: NDArray[np.complex128]) -> NDArray[np.complex128]:
        return self._large.exponent(z) + self.small_jump_variance * z**2 / 2

    def typical_size(self, dt: float) -> float:
        return math.sqrt(self._large.typical_size(dt) ** 2 + self.small_jump_variance * dt)

    def quadrature(self, dt: float) -> tuple[Tensor, Tensor]:
        return self._with_small_nodes(*self._large.quadrature(dt), dt)

    def fine_quadrature(self, dt: float) -> tuple[Tensor, Tensor]:
        return self._with_small_nodes(*self._large.fine_quadrature(dt), dt)

    def _with_small_nodes(self, nodes: Tensor, weights: Tensor, dt: float) -> tuple[Tensor, Tensor]:
        # Three Gauss-Hermite points for the Brownian term.
        sides = torch.arange(-1, 2, device=nodes.device, dtype=nodes.dtype)
        small = sides[:, None] * math.sqrt(3 * self.small_jump_variance * dt)
        return torch.cat([nodes, small]), torch.cat([weights, (4 - 3 * sides.abs()) / (6 * dt)])
