"""What a problem's terms depend on, found by probing them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...noise.source import Source
from ..coefficients import Point, takes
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
    def needs_training(self) -> bool:
        """If not, the correction on fresh paths is exact, whatever the networks are."""
        return self.coupled or self.nonlinear

    @property
    def needs_z(self) -> bool:
        return self.driver_uses_z or self.forward_uses_z


def find_dependence(equation: Equation, sample: Point, scale: Tensor) -> Dependence:
    """Probe the terms on the sample. `scale`, (k,), is the size of Y, so that its units do not matter."""
    x = sample.x
    source, n = Source(0, x.device, x.dtype), len(x)
    y, z, jump_term = equation.terminal(x), equation.zero_z(x), equation.zero_jump_term(x)
    point = Point(sample.t, x, y, z, jump_term)
    brownian = source.normal(n, equation.brownian_dim) * equation.dt**0.5
    jumps = [one_jump(kind, source, n) for kind in equation.sources]

    def change(base: Tensor) -> Tensor:
        return scale.mean() * 10 ** (12 * source.uniform(n, *[1] * (base.ndim - 1)) - 6) * source.normal(*base.shape)

    def step(point: Point) -> Tensor:
        return equation.step(point, brownian, jumps)

    def depends(term: Callable[[Point], Tensor], name: str) -> bool:
        base = getattr(point, name)

        def function(probe: Tensor) -> Tensor:
            return term(point._replace(**{name: probe}))

        # Changes of every size find a dependence through a comparison, and NaN finds any other.
        before, probes = function(base), (base + change(base), torch.full_like(base, torch.nan))
        try:
            return any(not torch.allclose(function(probe), before, 0, 0, equal_nan=True) for probe in probes)
        except (ValueError, IndexError, RuntimeError, AssertionError):
            # To object to a probe, it must have read it.
            return True

    def is_nonlinear() -> bool:
        # Components of unlike sizes each get their turn.
        size = scale[source.integers(len(scale), n, 1)] * 10 ** (12 * source.uniform(n, 1) - 6)
        moves = [size.view(n, *[1] * (base.ndim - 1)) * source.normal(*base.shape) for base in (y, z, jump_term)]
        try:
            up, middle, down = (
                equation.driver(
                    Point(sample.t, x, y + sign * moves[0], z + sign * moves[1], jump_term + sign * moves[2])
                )
                for sign in (1, 0, -1)
            )
        except (ValueError, IndexError, RuntimeError, AssertionError):
            return True
        # Rounding can look like curvature on the few rows where terms cancel.
        straight = (up + down - 2 * middle).abs() <= 1e-3 * (up.abs() + down.abs() + middle.abs())
        return bool((~straight).any(1).float().mean() > 0.02)

    has_z = equation.brownian_dim > 0
    offers_z = has_z and any("z" in takes(equation.problem, name) for name in ("step", "statistics"))
    uses_jump_term = bool(jumps) and depends(equation.driver, "jump_term")
    return Dependence(
        depends(step, "y"),
        offers_z and depends(step, "z"),
        has_z and depends(equation.diffusion, "y"),
        has_z and depends(equation.diffusion, "z"),
        has_z and depends(equation.driver, "z"),
        uses_jump_term,
        is_nonlinear() or (uses_jump_term and not equation.integrand_is_linear),
    )
