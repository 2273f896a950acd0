"""Which terms read Y, Z and U, and whether the driver is affine in them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..coefficients import Point, takes
from .probe import OBJECTIONS, Probe
from .tracing import NONLINEAR


class Dependence(NamedTuple):
    forward_uses_y: bool
    forward_uses_z: bool
    diffusion_uses_y: bool
    diffusion_uses_z: bool
    driver_uses_z: bool
    driver_uses_jump_term: bool
    nonlinear: bool = False
    """Whether the driver is more than affine in Y, Z and U."""
    controlled: bool = False

    @property
    def coupled(self) -> bool:
        return self.forward_uses_y or self.forward_uses_z

    @property
    def needs_training(self) -> bool:
        """If not, the correction on fresh paths is exact, whatever the networks are."""
        return self.coupled or self.nonlinear or self.controlled

    @property
    def needs_z(self) -> bool:
        return self.driver_uses_z or self.forward_uses_z

    def joined(self, other: "Dependence") -> "Dependence":
        return Dependence(*(own or theirs for own, theirs in zip(self, other, strict=True)))


def traced_dependence(probe: Probe) -> Dependence:
    """It holds at every state, whether a path has been there or not."""
    equation, forms = probe.equation, probe.forms
    step, diffusion, driver = (forms[name].reads for name in ("step", "diffusion", "driver"))
    has_z, uses_jump_term = equation.brownian_dim > 0, bool(equation.sources) and "jump_term" in driver
    return Dependence(
        "y" in step,
        has_z and "z" in step,
        has_z and "y" in diffusion,
        has_z and "z" in diffusion,
        has_z and "z" in driver,
        uses_jump_term,
        forms["driver"].degree == NONLINEAR or (uses_jump_term and forms["jump_integrand"].degree == NONLINEAR),
        equation.is_controlled,
    )


def observed_dependence(probe: Probe, scale: Tensor) -> Dependence:
    """What shows on the probe's own rows, which is what the networks are laid out for. `scale`, (k,), is Y's size."""
    equation, source, x = probe.equation, probe.source, probe.point.x
    point = Point(probe.point.t, x, equation.terminal(x), equation.zero_z(x), equation.zero_jump_term(x))
    point = point._replace(control=probe.point.control)
    brownian, jumps = probe.brownian(), probe.one_jump()

    def step(point: Point) -> Tensor:
        return equation.step(point, brownian, jumps)

    def responds(term: Callable[[Point], Tensor], name: str) -> bool:
        base = getattr(point, name)
        sizes = scale.mean() * 10 ** (12 * source.uniform(len(x), *[1] * (base.ndim - 1)) - 6)
        # Changes of every size show a dependence through a comparison, and NaN shows any other.
        before, trials = term(point), (base + sizes * source.normal(*base.shape), torch.full_like(base, torch.nan))
        try:
            changed = (term(point._replace(**{name: trial})) for trial in trials)
            return any(not torch.allclose(after, before, 0, 0, equal_nan=True) for after in changed)
        except OBJECTIONS:
            # To object to a value, it must have read it.
            return True

    has_z = equation.brownian_dim > 0
    offers_z = has_z and any("z" in takes(equation.problem, name) for name in ("step", "statistics"))
    uses_jump_term = bool(jumps) and responds(equation.driver, "jump_term")
    return Dependence(
        responds(step, "y"),
        offers_z and responds(step, "z"),
        has_z and responds(equation.diffusion, "y"),
        has_z and responds(equation.diffusion, "z"),
        has_z and responds(equation.driver, "z"),
        uses_jump_term,
    )
