"""A Brownian motion with drift, run on a Gamma clock."""

import math
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import special
from torch import Tensor

from ..core.errors import real
from .jumps import Jumps, JumpStep, single_jumps
from .marks import ScalarMarks, normal_scores
from .source import Source


@lru_cache(maxsize=16)
def _increment_law(volatility: float, theta: float, kappa: float, dt: float) -> ScalarMarks:
    clock_scores, clock_masses = normal_scores(512)
    scores, masses = normal_scores(64)
    clock = kappa * special.gammainccinv(dt / kappa, special.ndtr(clock_scores))[:, None]
    atoms = theta * clock + volatility * np.sqrt(clock) * scores
    return ScalarMarks(atoms.ravel(), np.outer(clock_masses, masses).ravel())


@lru_cache(maxsize=16)
def _increment_rule(
    volatility: float, theta: float, kappa: float, dt: float, device: torch.device, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    nodes, weights = _increment_law(volatility, theta, kappa, dt).quadrature
    return nodes.to(device, dtype), (weights / dt).to(device, dtype)


class VarianceGammaJumps(Jumps):
    """J(t) = theta G(t) + volatility B(G(t)), where the clock G has mean t and variance kappa t.

    The increment over a step is exact, and reaches `Problem.jump` as one mark.
    """

    def __init__(self, volatility: float, theta: float, kappa: float) -> None:
        self.volatility = real("volatility", volatility, least=0)
        self.theta = real("theta", theta)
        self.kappa = real("kappa", kappa, above=0)
        # Follows the problem from device to device, for the quadrature to be made there.
        self._place = torch.zeros((), dtype=torch.float64)

    def sample(self, source: Source, steps: int, batch: int, dt: float) -> JumpStep:
        clock = self.kappa * source.gamma(dt / self.kappa, steps, batch, 1)
        motion = clock.sqrt() * source.normal(steps, batch, 1)
        if source.stratified:
            # A Brownian bridge to a stratified end point.
            elapsed = clock.sum(0).clamp(min=1e-30)
            end = elapsed.sqrt() * torch.special.ndtri(source.spread(batch, 1))
            motion = motion + clock / elapsed * (end - motion.sum(0))
        return single_jumps(self.theta * clock + self.volatility * motion)

    def exponent(self, z: NDArray[np.complex128]) -> NDArray[np.complex128]:
        return -special.log1p(-self.kappa * (self.theta * z + (self.volatility * z) ** 2 / 2)) / self.kappa

    def typical_size(self, dt: float) -> float:
        # Over a short step the variance comes from rare jumps, whose size is set by kappa and not by dt.
        return math.sqrt((self.volatility**2 + self.theta**2 * self.kappa) * (dt + self.kappa / 2))

    def quadrature(self, dt: float) -> tuple[Tensor, Tensor]:
        return _increment_rule(self.volatility, self.theta, self.kappa, dt, self._place.device, self._place.dtype)

    def fine_quadrature(self, dt: float) -> tuple[Tensor, Tensor]:
        nodes, masses = _increment_law(self.volatility, self.theta, self.kappa, dt).fine_quadrature()
        return nodes, masses / dt
