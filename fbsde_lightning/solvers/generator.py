"""The residual of the equation for u itself, which has no time grid and none of a step's noise."""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.derivatives import slopes
from ..equation.equation import Equation
from ..equation.sources import JumpSource
from ..equation.stepping import Given, diffuse, flow
from ..networks.martingale import integral
from ..noise.jumps import single_jumps
from ..noise.source import Source, derive_seed
from ..simulation.rollout import over_dates
from .tracing import Rollout, ValueTracer
from .trajectory import Trajectory

# The Brownian increments of the differences have about this share of a step's variance. Their error is then of
# first order in dt, as the estimate's three grids expect, and still far above float32's rounding.
_REACH = 1 / 32
# Each axis brings its own rounding and holds less of u's bend, so beyond this many that share grows with their number.
_FEW_AXES = 5
# Random marks for each point, where the integral against nu must have no bias.
_MARKS = 32
# Each row stands for dozens of points, so this many fill the processor's cache.
_ROWS = 2048


class GeneratorTracer(ValueTracer):
    """By Itô's formula, u(t, X) + ∫ f dt is a martingale plus ∫ R dt, where

        R = ∂u/∂t + flow · ∇u + tr(sigma sigmaᵀ ∇²u) / 2 + ∫ (u(t, x + jump) - u) dnu + f.

    A trajectory's residuals are R dt. The derivatives are differences, since autograd would miss a kink or a step in u.
    """

    def trace(self, equation: Equation, rollout: Rollout) -> Trajectory:
        path, x = super().trace(equation, rollout), rollout.x
        source = Source(derive_seed(rollout.noise.seed), x.device, x.dtype)
        gained = over_dates(equation, lambda view, t, x: self._in_pieces(view, t, x, source) * view.dt, path.t, x)
        return replace(path, driver=gained - path.following() + path.y + path.martingale)

    def _in_pieces(self, view: Equation, t: Tensor, x: Tensor, source: Source) -> Tensor:
        pieces = zip(t.split(_ROWS), x.split(_ROWS), strict=True) if x.is_cpu else [(t, x)]
        return torch.cat([self.residual(view, t, x, view.dt, source, unbiased=True) for t, x in pieces])

    def _values(self, view: Equation, t: Tensor, states: Tensor) -> Tensor:
        """u at states (count, n, d), for times (n, 1) or (count, n, 1)."""
        inputs = self.inputs(view, t.expand(len(states), -1, -1).flatten(0, 1), states.flatten(0, 1))
        return self.value(inputs, self.value.scale).unflatten(0, states.shape[:2])

    def residual(self, view: Equation, t: Tensor, x: Tensor, span: float, source: Source, unbiased: bool) -> Tensor:
        """R, (n, k), over the times from t to t + span. With `unbiased`, the jumps' marks are random."""
        middle = t + span / 2
        y, diffusion = self._value_and_diffusion(view, middle, x)
        axes = torch.eye(view.brownian_dim).to(x) if view.mixing is None else view.mixing
        # A reach that was the same on every row would be rounded the same way too.
        reach = (0.5 + source.uniform(len(x), 1)) * (_REACH * max(len(axes) / _FEW_AXES, 1) * view.dt) ** 0.5
        moves = torch.stack([diffuse(diffusion, axis * reach) for axis in axes])
        up, down = self._values(view, middle, torch.cat([x + moves, x - moves])).chunk(2)
        z = ((up - down) / (2 * reach)).permute(1, 2, 0)
        z = z if view.mixing is None else z @ torch.linalg.pinv(view.mixing, rtol=1e-3)
        rate = (up - y + (down - y)).sum(0) / (2 * reach**2)

        jump_term = view.zero_jump_term(x)
        for kind in view.sources:
            nodes, masses = kind.rules.terms
            if not unbiased or self.dependence.driver_uses_jump_term:
                changes = self._after(view, kind, middle, x, nodes[:, None]) - y
            if self.dependence.driver_uses_jump_term:
                jump_term = jump_term + integral(kind, middle, x, changes)
            if unbiased:
                marks, masses = kind.law.random_rule(source, min(len(nodes), _MARKS), len(x))
                changes = self._after(view, kind, middle, x, marks) - y
            rate = rate + kind.per_unit_time(middle, x, torch.tensordot(masses, changes, 1))

        # This difference spans the whole time, so that a path's residuals leave no change of u uncounted.
        half = flow(view.problem, Given(middle, y, z), x) * (span / 2)
        later, earlier = self._values(view, torch.stack([t + span, t]), torch.stack([x + half, x - half]))
        return rate + (later - earlier) / span + view.driver(middle, x, y, z, jump_term)

    def _value_and_diffusion(self, view: Equation, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        y, z = self._values(view, t, x[None])[0], view.zero_z(x)
        if self.dependence.diffusion_uses_z:
            assert self.martingale is not None
            [gradient] = slopes(lambda state: self._values(view, t, state[None])[0], x, tracked=torch.is_grad_enabled())
            z = self.martingale.z(view, t, x, y, gradient)
        return y, view.diffusion(t, x, y, z)

    def _after(self, view: Equation, kind: JumpSource, t: Tensor, x: Tensor, marks: Tensor) -> Tensor:
        """u after a lone jump, (Q, n, k), for marks (Q, 1, q) or (Q, n, q)."""
        count, jumps = len(marks), single_jumps(marks.expand(-1, len(x), -1).flatten(0, 1))
        return self._values(
            view, t, kind.after(t.repeat(count, 1), x.repeat(count, 1), jumps).unflatten(0, (count, -1))
        )
