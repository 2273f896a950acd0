"""What a problem's terms depend on, found by probing them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...noise.source import Source
from ..coefficients import takes
from ..equation import Equation
from .signatures import one_jump


class Dependence(NamedTuple):
    forward_uses_y: bool
    forward_uses_z: bool
    diffusion_uses_y: bool
    diffusion_uses_z: bool
    driver_uses_z: bool
    driver_uses_jump_term: bool
    nonlinear: bool
    """Whether the driver is more than affine in Y, Z and U."""

    @property
    def coupled(self) -> bool:
        return self.forward_uses_y or self.forward_uses_z

    @property
    def needs_z(self) -> bool:
        return self.driver_uses_z or self.forward_uses_z


def find_dependence(equation: Equation, t: Tensor, x: Tensor, scale: Tensor) -> Dependence:
    """Probe the terms on the rows (t, x). `scale`, (k,), is the size of Y, so that its units do not matter."""
    source, n = Source(0, x.device, x.dtype), len(x)
    y, z, jump_term = equation.terminal(x), equation.zero_z(x), equation.zero_jump_term(x)
    brownian = source.normal(n, equation.brownian_dim) * equation.dt**0.5
    jumps = [one_jump(kind, source, n) for kind in equation.sources]

    def change(base: Tensor) -> Tensor:
        return scale.mean() * 10 ** (12 * source.uniform(n, *[1] * (base.ndim - 1)) - 6) * source.normal(*base.shape)

    def depends(function: Callable[[Tensor], Tensor], base: Tensor) -> bool:
        # Changes of every size find a dependence through a comparison, and NaN finds any other.
        before, probes = function(base), (base + change(base), torch.full_like(base, torch.nan))
        try:
            return any(not torch.allclose(function(probe), before, 0, 0, equal_nan=True) for probe in probes)
        except (ValueError, IndexError, RuntimeError, AssertionError):
            # To object to a probe, it must have read it.
            return True

    def bends() -> bool:
        # Components of unlike sizes each get their turn.
        size = scale[source.integers(len(scale), n, 1)] * 10 ** (12 * source.uniform(n, 1) - 6)
        moves = [size.view(n, *[1] * (base.ndim - 1)) * source.normal(*base.shape) for base in (y, z, jump_term)]
        try:
            up, middle, down = (
                equation.driver(
                    t, x, *(base + sign * move for base, move in zip((y, z, jump_term), moves, strict=True))
                )
                for sign in (1, 0, -1)
            )
        except (ValueError, IndexError, RuntimeError, AssertionError):
            return True
        # Rounding can look like a bend on the few rows where terms cancel.
        straight = (up + down - 2 * middle).abs() <= 1e-3 * (up.abs() + down.abs() + middle.abs())
        return bool((~straight).any(1).float().mean() > 0.02)

    has_z = equation.brownian_dim > 0
    offers_z = has_z and any("z" in takes(equation.problem, name) for name in ("step", "statistics"))
    uses_jump_term = bool(jumps) and depends(lambda probe: equation.driver(t, x, y, z, probe), jump_term)
    return Dependence(
        depends(lambda probe: equation.step(t, x, probe, z, brownian, jumps), y),
        offers_z and depends(lambda probe: equation.step(t, x, y, probe, brownian, jumps), z),
        has_z and depends(lambda probe: equation.diffusion(t, x, probe, z), y),
        has_z and depends(lambda probe: equation.diffusion(t, x, y, probe), z),
        has_z and depends(lambda probe: equation.driver(t, x, y, probe, jump_term), z),
        uses_jump_term,
        bends() or (uses_jump_term and not equation.integrand_is_linear),
    )
