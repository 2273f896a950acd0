"""The residual of the equation for u itself, which has no time grid and none of a step's noise."""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.derivatives import slopes
from ..equation.equation import Equation
from ..equation.scheme.euler import Given, diffuse, flow
from ..equation.scheme.jump_source import JumpSource, Rule
from ..networks.martingale import integral
from ..noise.jumps import single_jumps
from ..noise.marks import ScalarMarks
from ..noise.source import Source, derive_seed
from ..simulation.pilot.pilot import Pilot
from ..simulation.rollout import over_dates
from .backward_scheme import Rollout, ValueScheme
from .trajectory import Trajectory

# The Brownian increments of the differences have about this share of a step's variance. Their error is then of
# first order in dt, as the estimate's three grids expect, and still far above float32's rounding.
_REACH = 1 / 32
# In float64, and where u is smooth, all differences are this share of the usual ones. They are then derivatives.
_POINTWISE = 1 / 32
# There the estimate takes the fixed quadrature, which has no noise. On one row in so many, all the marks' atoms
# correct it, so that it has no bias either.
_CHECKED_ONE_IN = 512
# Each axis brings its own rounding and holds less of u's bend, so beyond this many that share grows with their number.
_FEW_AXES = 5
# Random marks for each point, where the integral against nu must have no bias.
_MARKS = 32
# Each row stands for dozens of points, so this many fill the processor's cache.
_ROWS = 2048


class PDEScheme(ValueScheme):
    """By Itô's formula, u(t, X) + ∫ f dt is a martingale plus ∫ R dt, where

        R = ∂u/∂t + flow · ∇u + tr(sigma sigmaᵀ ∇²u) / 2 + ∫ (u(t, x + jump) - u) dnu + f.

    A trajectory's residuals are R dt. The derivatives are differences, since autograd would miss a kink or a step in u.
    """

    in_float64 = pointwise = by_differences = False
    move_scale: Tensor

    def trace(self, equation: Equation, rollout: Rollout) -> Trajectory:
        path, x = super().trace(equation, rollout), rollout.x
        source = Source(derive_seed(rollout.noise.seed), x.device, x.dtype)
        gained = over_dates(
            equation, lambda segment, t, x: self._in_pieces(segment, t, x, source) * segment.dt, path.t, x
        )
        return replace(path, driver=gained - path.following() + path.y + path.martingale)

    def _in_pieces(self, segment: Equation, t: Tensor, x: Tensor, source: Source) -> Tensor:
        pieces = zip(t.split(_ROWS), x.split(_ROWS), strict=True) if x.is_cpu else [(t, x)]
        return torch.cat([self.residual(segment, t, x, segment.dt, source, unbiased=True).to(x) for t, x in pieces])

    def _values(self, segment: Equation, t: Tensor, states: Tensor) -> Tensor:
        """u at states (count, n, d), for times (n, 1) or (count, n, 1)."""
        inputs = self.inputs(segment, t.expand(len(states), -1, -1).flatten(0, 1), states.flatten(0, 1))
        return self.value(inputs, self.value.scale).unflatten(0, states.shape[:2])

    def residual(self, segment: Equation, t: Tensor, x: Tensor, span: float, source: Source, unbiased: bool) -> Tensor:
        """R, (n, k), over the times from t to t + span. With `unbiased`, the jumps' marks are random."""
        reach_share = _REACH
        if self.in_float64:
            segment, t, x = segment.in_float64, t.double(), x.double()
        if self.pointwise:
            t, span = t + source.uniform(len(x), 1) * (span * (1 - _POINTWISE)), span * _POINTWISE
            reach_share *= _POINTWISE
        middle = t + span / 2
        y, diffusion = self._value_and_diffusion(segment, middle, x)
        axes = torch.eye(segment.brownian_dim).to(x) if segment.mixing is None else segment.mixing
        # A reach that was the same on every row would be rounded the same way too.
        reach = (0.5 + source.uniform(len(x), 1).to(x)) * (
            reach_share * max(len(axes) / _FEW_AXES, 1) * segment.dt
        ) ** 0.5
        moves = torch.stack([diffuse(diffusion, axis * reach) for axis in axes])
        up, down = self._values(segment, middle, torch.cat([x + moves, x - moves])).chunk(2)
        z = ((up - down) / (2 * reach)).permute(1, 2, 0)
        z = z if segment.mixing is None else z @ torch.linalg.pinv(segment.mixing, rtol=1e-3)
        rate = (up - y + (down - y)).sum(0) / (2 * reach**2)

        # Unless u is known to be smooth this spans the whole time, so that no change of u is left uncounted.
        half = flow(segment.problem, Given(middle, y, z), x) * (span / 2)
        later, earlier = self._values(segment, torch.stack([t + span, t]), torch.stack([x + half, x - half]))
        exact_marks = self.pointwise and all(isinstance(vars(s.law)["mark_law"], ScalarMarks) for s in segment.sources)
        rules = [kind.rules.terms for kind in segment.sources]
        rest = self._jumps_and_driver(segment, middle, x, y, z, rules, source if unbiased and not exact_marks else None)
        if unbiased and exact_marks and rules:
            rest = rest + self._quadrature_error(segment, (middle, x, y, z), rest, source)
        return rate + (later - earlier) / span + rest

    def _jumps_and_driver(
        self, segment: Equation, t: Tensor, x: Tensor, y: Tensor, z: Tensor, rules: list[Rule], source: Source | None
    ) -> Tensor:
        """∫ (u(t, x + jump) - u) dnu + f. With a source, the first takes random marks in the place of the rules."""
        rate, jump_term = torch.zeros_like(y), segment.zero_jump_term(x)
        for kind, rule in zip(segment.sources, rules, strict=True):
            masses = rule.weights
            if source is None or self.dependence.driver_uses_jump_term:
                changes = self._after(segment, kind, t, x, rule.nodes[:, None]) - y
            if self.dependence.driver_uses_jump_term:
                jump_term = jump_term + integral(kind, t, x, changes, rule)
            if source is not None:
                own = Source(int(source.integers(2**31, 1)), x.device, x.dtype) if self.in_float64 else source
                marks, masses = kind.law.random_rule(own, min(len(rule.nodes), _MARKS), len(x))
                changes = self._after(segment, kind, t, x, marks) - y
            rate = rate + kind.per_unit_time(t, x, torch.tensordot(masses, changes, 1))
        return rate + segment.driver(t, x, y, z, jump_term)

    def _quadrature_error(self, segment: Equation, point: tuple[Tensor, ...], rough: Tensor, source: Source) -> Tensor:
        rows = source.integers(len(rough), -(-len(rough) // _CHECKED_ONE_IN))
        rules = [Rule(*(field.to(rough) for field in kind.law.fine_quadrature(segment.dt))) for kind in segment.sources]
        t, x, y, z = (field[rows] for field in point)
        error = self._jumps_and_driver(segment, t, x, y, z, rules, None) - rough[rows]
        return torch.zeros_like(rough).index_add(0, rows, error * (len(rough) / len(rows)))

    def _value_and_diffusion(self, segment: Equation, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        y, z = self._values(segment, t, x[None])[0], segment.zero_z(x)
        if self.dependence.diffusion_uses_z:
            assert self.martingale is not None
            z = self.martingale.z(segment, t, x, y, self._gradient(segment, t, x))
        return y, segment.diffusion(t, x, y, z)

    def _gradient(self, segment: Equation, t: Tensor, x: Tensor) -> Tensor:
        # Gauss-Newton's Jacobian follows the network's values, but not its derivatives.
        if not self.by_differences:
            return slopes(lambda state: self._values(segment, t, state[None])[0], x, tracked=torch.is_grad_enabled())[0]
        widths = self.move_scale.to(x) * torch.finfo(x.dtype).eps ** (1 / 3)
        up, down = self._values(segment, t, torch.cat([x + widths.diag()[:, None], x - widths.diag()[:, None]])).chunk(
            2
        )
        return (up - down).permute(1, 2, 0) / (2 * widths)

    def _after(self, segment: Equation, kind: JumpSource, t: Tensor, x: Tensor, marks: Tensor) -> Tensor:
        """u after a lone jump, (Q, n, k), for marks (Q, 1, q) or (Q, n, q)."""
        count, jumps = len(marks), single_jumps(marks.expand(-1, len(x), -1).flatten(0, 1))
        return self._values(
            segment, t, kind.after(t.repeat(count, 1), x.repeat(count, 1), jumps).unflatten(0, (count, -1))
        )


def works_in_float64(pilot: Pilot) -> bool:
    """A method that makes float32 tensors of its own may not."""
    segment, (t, x, y) = pilot.equation.in_float64, (field[:4].double() for field in pilot.sample)
    z, jump_term = segment.zero_z(x), segment.zero_jump_term(x)
    try:
        found = [
            segment.terminal(x),
            segment.drift(t, x, y, z),
            segment.diffusion(t, x, y, z),
            segment.problem.features(t, x),
        ]
        found.append(segment.driver(t, x, y, z, jump_term))
        for kind in segment.sources:
            mark = kind.rules.terms.nodes[:1].expand(len(x), -1)
            found += [kind.after(t, x, single_jumps(mark)), kind.compensator(t, x), kind.integrand(t, x, mark, y)]
    except (RuntimeError, TypeError):
        return False
    return all(term.dtype == torch.float64 for term in found)
