"""Replayable random numbers, and the Brownian increments made from them."""

import math
import threading
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

_SOBOL_COLUMNS = 32
# The most bits for which (integer + 1/2) / 2^bits is exact in float32, and so never 0 or 1.
_BITS = 23
# Brownian directions that get Sobol points. The other columns are left for the jumps.
_BROWNIAN_COLUMNS = 4
_LARGEST_COUNT = 1e15
_GLOBAL_GENERATOR = threading.Lock()


def derive_seed(*keys: int) -> int:
    """Mix the keys into 32 bits, which is all that torch's CPU generator keeps of a seed."""
    return int(np.random.SeedSequence(list(keys)).generate_state(1)[0])


@lru_cache(maxsize=16)
def _sobol_points(batch: int, device: torch.device) -> Tensor:
    points = torch.quasirandom.SobolEngine(_SOBOL_COLUMNS, scramble=True, seed=0).draw(batch, dtype=torch.float64)
    return (points * 2**_BITS).to(device, torch.int32)


class Source:
    """Random numbers from one seed, on one device."""

    def __init__(self, seed: int, device: torch.device, dtype: torch.dtype, stratified: bool = False) -> None:
        self.seed, self.device, self.dtype, self.stratified = seed, device, dtype, stratified
        # The meta device has no generator of its own.
        self.generator = torch.Generator("cpu" if device.type == "meta" else device).manual_seed(seed)
        # Jumps are drawn with room for at least this many on a path. Two rates then use the same random numbers.
        self.least_slots = 0
        self._columns_left = _SOBOL_COLUMNS if stratified else 0

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, device=self.device, dtype=self.dtype)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, device=self.device, dtype=self.dtype)

    def integers(self, high: int, *shape: int) -> Tensor:
        return torch.randint(high, shape, generator=self.generator, device=self.device)

    def poisson(self, mean: Tensor) -> Tensor:
        # A diverged state must reach the loss as NaN, not stop the sampler with an error of its own.
        return torch.poisson(mean.nan_to_num(0.0, 0.0, 0.0).clamp(0, _LARGEST_COUNT), generator=self.generator)

    def gamma(self, concentration: float, *shape: int) -> Tensor:
        # torch.distributions.Gamma wraps this function, but takes no generator.
        filled = torch.full(shape, concentration, device=self.device, dtype=self.dtype)
        return torch._standard_gamma(filled, generator=self.generator)

    def spread(self, batch: int, columns: int) -> Tensor:
        """Uniforms (batch, columns). A row is independent uniforms; together the rows fill the cube evenly.

        These are Sobol points under a fresh random digital shift, so every batch mean is unbiased. Callers ask
        for what matters most first: once the Sobol columns run out, the rest are plain uniforms.
        """
        taken = min(columns, self._columns_left)
        if not taken:
            return self.uniform(batch, columns)
        first = _SOBOL_COLUMNS - self._columns_left
        self._columns_left -= taken
        shifted = _sobol_points(batch, self.device)[:, first : first + taken] ^ self.integers(2**_BITS, taken)
        even = (shifted.to(self.dtype) + 0.5) / 2**_BITS
        return torch.cat([even, self.uniform(batch, columns - taken)], dim=1)

    def draw(self, distribution: Distribution, *shape: int) -> Tensor:
        """Sample a distribution on the CPU. It takes no generator, so the global one is borrowed and put back."""
        self.seed = derive_seed(self.seed)
        with _GLOBAL_GENERATOR, torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.seed)
            return distribution.sample(torch.Size(shape)).to(self.device, self.dtype)


def brownian_increments(source: Source, steps: int, batch: int, dim: int, dt: float) -> Tensor:
    """Increments (steps, batch, dim), independent N(0, dt) along each path.

    A stratified source sets each path's lowest cosine modes, of which the first is W(T).
    """
    noise = source.normal(steps, batch, dim)
    if source.stratified and 0 < dim <= _BROWNIAN_COLUMNS:
        modes = min(steps, _BROWNIAN_COLUMNS // dim)
        dates = torch.arange(steps, device=source.device, dtype=source.dtype)
        cosines = torch.cos(math.pi / steps * dates[:modes, None] * (dates + 0.5))
        cosines = cosines / cosines.norm(dim=1, keepdim=True)
        wanted = torch.special.ndtri(source.spread(batch, modes * dim)).view(batch, modes, dim)
        flat = noise.view(steps, batch * dim)
        flat += cosines.T @ (wanted.transpose(0, 1).reshape(modes, -1) - cosines @ flat)
    return noise.mul_(math.sqrt(dt))
