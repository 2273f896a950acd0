"""The residual of the equation for u itself, which has no time grid and none of a step's noise."""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.derivatives import slopes
from ..equation.coefficients import Point
from ..equation.equation import Equation
from ..equation.scheme.euler import diffuse, flow
from ..equation.scheme.jump_source import JumpSource, Rule
from ..networks.martingale import integral
from ..noise.jumps import single_jumps
from ..noise.marks import ScalarMarks
from ..noise.source import Source, derive_seed
from ..simulation.noise_batch import PILOT, Noise, draw_noise
from ..simulation.pilot.pilot import Structure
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
# Each axis brings its own rounding and less of u's curvature, so beyond this many that share grows with their number.
_FEW_AXES = 5
# Random marks for each point, where the integral against nu must have no bias.
_MARKS = 32
# Each row stands for dozens of points, so this many fill the processor's cache.
_ROWS = 2048
# Where u is smooth, R changes slowly along a path, and so many of its dates tell nearly as much as all.
_DATES_OF_A_PATH = 12
# A shift that is held is computed on so many dates of a path.
_SHIFTS_ALONG_A_PATH = 10
# On so many paths, the weights that make up for holding it may have at most this mean square.
_TRIAL_PATHS, _MOST_MEAN_SQUARE = 256, 4.0


class PDEScheme(ValueScheme):
    """By Itô's formula, u(t, X) + ∫ f dt is a martingale plus ∫ R dt, where

        R = ∂u/∂t + flow · ∇u + tr(sigma sigmaᵀ ∇²u) / 2 + ∫ (u(t, x + jump) - u) dnu + f.

    A trajectory's residuals are R dt. The derivatives are differences, since autograd would miss a kink or a step in u.
    """

    in_float64 = pointwise = by_differences = holds_shifts = False
    move_scale: Tensor

    def roll(self, equation: Equation, noise: Noise, shifted: bool = True) -> Rollout:
        return self._roll(equation, noise, shifted, _held_for(equation) if self.holds_shifts else 1)

    def roll_for_training(self, equation: Equation, noise: Noise) -> Rollout:
        # These paths only say where to look, and the shift is most of their cost.
        return self._roll(equation, noise, shifted=True, held_for=_held_for(equation))

    def can_hold_shifts(self, equation: Equation) -> bool:
        """The correction weighs a path for what a held shift misses, and the weights' mean square must stay small."""
        if not (self.pointwise and self.largest_shift) or self.dependence.coupled or _held_for(equation) == 1:
            return False
        shifts = self._roll(equation, draw_noise(equation, _TRIAL_PATHS, 0, PILOT), shifted=True, held_for=1).shift
        assert shifts is not None
        held = shifts[:: _held_for(equation)].repeat_interleave(_held_for(equation), 0)[: len(shifts)]
        missed = equation.times.diff() @ (shifts - held).square().sum(2)
        return bool(missed.exp().mean() < _MOST_MEAN_SQUARE)

    def trace(self, equation: Equation, rollout: Rollout) -> Trajectory:
        path, x = super().trace(equation, rollout), rollout.x
        source = Source(derive_seed(rollout.noise.seed), x.device, x.dtype)
        # A coupled path calls the network on every date anyway, so fewer dates would save little.
        if self.pointwise and not self.dependence.coupled and equation.steps > _DATES_OF_A_PATH:
            gained = self._on_some_dates(path, source)
        else:
            gained = over_dates(equation, lambda segment, at: self._gained(segment, at, source), Point(path.t, x))
        return replace(path, driver=gained - path.following() + path.y + path.martingale)

    def _on_some_dates(self, path: Trajectory, source: Source) -> Tensor:
        """(steps, batch, k), with the mean R dt. Each path takes evenly spaced dates, from a random first one."""
        equation, gained = path.equation, torch.zeros_like(path.y)
        spacing, offsets = equation.steps / _DATES_OF_A_PATH, source.uniform(1, gained.shape[1]).double()
        places = (torch.arange(_DATES_OF_A_PATH, device=offsets.device)[:, None] + offsets) * spacing
        dates = places.long().clamp(max=equation.steps - 1)
        for steps, segment in equation.segments:
            rows, paths = ((steps.start <= dates) & (dates < steps.stop)).nonzero(as_tuple=True)
            if len(paths):
                chosen = dates[rows, paths], paths
                gained[chosen] = spacing * self._gained(segment, Point(path.t[chosen], path.x[chosen]), source)
        return gained

    def _gained(self, segment: Equation, start: Point, source: Source) -> Tensor:
        return self._in_pieces(segment, start.t, start.x, source) * segment.dt

    def _in_pieces(self, segment: Equation, t: Tensor, x: Tensor, source: Source) -> Tensor:
        pieces = zip(t.split(_ROWS), x.split(_ROWS), strict=True) if x.is_cpu else [(t, x)]
        return torch.cat([self._over_a_step(segment, t, x, source).to(x) for t, x in pieces])

    def _over_a_step(self, segment: Equation, t: Tensor, x: Tensor, source: Source) -> Tensor:
        return self.residual(segment, Point(t, x), segment.dt, source, unbiased=True)

    def _values(self, segment: Equation, t: Tensor, states: Tensor) -> Tensor:
        """u at states (count, n, d), for times (n, 1) or (count, n, 1)."""
        inputs = self.inputs(segment, t.expand(len(states), -1, -1).flatten(0, 1), states.flatten(0, 1))
        return self.value(inputs, self.value.scale).unflatten(0, states.shape[:2])

    def residual(self, segment: Equation, start: Point, span: float | Tensor, source: Source, unbiased: bool) -> Tensor:
        """R, (n, k), over the times from t to t + span. With `unbiased`, the jumps' marks are random."""
        reach_share = _REACH
        if self.in_float64:
            segment, start = segment.in_float64, start.mapped(Tensor.double)
        t, x = start.t, start.x
        if self.pointwise:
            t, span = t + source.uniform(len(x), 1) * (span * (1 - _POINTWISE)), span * _POINTWISE
            reach_share *= _POINTWISE
        point = start._replace(t=t + span / 2)
        point = point._replace(y=self._values(segment, point.t, x[None])[0])
        rate, z = self._diffusive_part(segment, point, reach_share, source)
        point = point._replace(z=z)
        # Unless u is known to be smooth this spans the whole time, so that no change of u is left uncounted.
        half = flow(segment.problem, point) * (span / 2)
        later, earlier = self._values(segment, torch.stack([t + span, t]), torch.stack([x + half, x - half]))
        scalar_marks = all(isinstance(vars(kind.law)["mark_law"], ScalarMarks) for kind in segment.sources)
        exact_marks = scalar_marks and (self.pointwise or segment.is_controlled)
        rules = [kind.rules.terms for kind in segment.sources]
        rest = self._jumps_and_driver(segment, point, rules, source if unbiased and not exact_marks else None)
        if unbiased and exact_marks and rules:
            rest = rest + self._quadrature_error(segment, point, rest, source)
        return rate + (later - earlier) / span + rest

    def _diffusive_part(self, segment: Equation, point: Point, share: float, source: Source) -> tuple[Tensor, Tensor]:
        """tr(sigma sigmaᵀ ∇²u) / 2, and Z. The differences have this share of a step's variance."""
        x, y = point.x, point.value
        if not segment.brownian_dim:
            return torch.zeros_like(y), segment.zero_z(x)
        diffusion = self._diffusion(segment, point)
        axes = torch.eye(segment.brownian_dim).to(x) if segment.mixing is None else segment.mixing
        merged = segment.is_controlled and segment.brownian_dim > segment.dim and not self.dependence.needs_z
        if merged:
            diffusion, axes = _square_root(diffusion @ axes), torch.eye(segment.dim).to(x)
        # A reach that was the same on every row would be rounded the same way too.
        reach = (0.5 + source.uniform(len(x), 1).to(x)) * (share * max(len(axes) / _FEW_AXES, 1) * segment.dt) ** 0.5
        moves = torch.stack([diffuse(diffusion, axis * reach) for axis in axes])
        up, down = self._values(segment, point.t, torch.cat([x + moves, x - moves])).chunk(2)
        rate, z = (up - y + (down - y)).sum(0) / (2 * reach**2), ((up - down) / (2 * reach)).permute(1, 2, 0)
        if merged:
            return rate, segment.zero_z(x)
        return rate, z if segment.mixing is None else z @ torch.linalg.pinv(segment.mixing, rtol=1e-3)

    def _jumps_and_driver(self, segment: Equation, point: Point, rules: list[Rule], source: Source | None) -> Tensor:
        """∫ (u(t, x + jump) - u) dnu + f. With a source, the first takes random marks in the place of the rules."""
        x, y = point.x, point.value
        rate, jump_term = torch.zeros_like(y), segment.zero_jump_term(x)
        for kind, rule in zip(segment.sources, rules, strict=True):
            masses = rule.weights
            if source is None or self.dependence.driver_uses_jump_term:
                changes = self._after(segment, kind, point, rule.nodes[:, None]) - y
            if self.dependence.driver_uses_jump_term:
                jump_term = jump_term + integral(kind, point, changes, rule)
            if source is not None:
                own = Source(int(source.integers(2**31, 1)), x.device, x.dtype) if self.in_float64 else source
                marks, masses = kind.law.random_rule(own, min(len(rule.nodes), _MARKS), len(x))
                changes = self._after(segment, kind, point, marks) - y
            rate = rate + kind.per_unit_time(point, torch.tensordot(masses, changes, 1))
        return rate + segment.driver(point._replace(jump_term=jump_term))

    def _quadrature_error(self, segment: Equation, point: Point, rough: Tensor, source: Source) -> Tensor:
        rows = source.integers(len(rough), -(-len(rough) // _CHECKED_ONE_IN))
        rules = [Rule(*(field.to(rough) for field in kind.law.fine_quadrature(segment.dt))) for kind in segment.sources]
        error = self._jumps_and_driver(segment, point.rows(rows), rules, None) - rough[rows]
        return torch.zeros_like(rough).index_add(0, rows, error * (len(rough) / len(rows)))

    def _diffusion(self, segment: Equation, point: Point) -> Tensor:
        if self.dependence.diffusion_uses_z:
            assert self.martingale is not None
            point = point._replace(z=self.martingale.z(segment, point, self._gradient(segment, point.t, point.x)))
        return segment.diffusion(point)

    def _gradient(self, segment: Equation, t: Tensor, x: Tensor) -> Tensor:
        # Gauss-Newton's Jacobian follows the network's values, but not its derivatives.
        if not self.by_differences:
            return slopes(lambda state: self._values(segment, t, state[None])[0], x, tracked=torch.is_grad_enabled())[0]
        widths = self.move_scale.to(x) * torch.finfo(x.dtype).eps ** (1 / 3)
        moves = widths.diag()[:, None]
        up, down = self._values(segment, t, torch.cat([x + moves, x - moves])).chunk(2)
        return (up - down).permute(1, 2, 0) / (2 * widths)

    def _after(self, segment: Equation, kind: JumpSource, point: Point, marks: Tensor) -> Tensor:
        """u after a lone jump, (Q, n, k), for marks (Q, 1, q) or (Q, n, q)."""
        return self._values(segment, point.t, kind.after_lone_jumps(point, marks))


def _held_for(equation: Equation) -> int:
    return -(-equation.steps // _SHIFTS_ALONG_A_PATH)


def _square_root(diffusion: Tensor) -> Tensor:
    """(n, d, d): a diffusion with the same covariance as this one, (n, d, m), and so fewer differences."""
    covariance = diffusion @ diffusion.mT
    least = (1e-6 * covariance.diagonal(dim1=1, dim2=2) + 1e-30).diag_embed()
    return torch.linalg.cholesky_ex(covariance + least).L


def works_in_float64(pilot: Structure) -> bool:
    """A method that makes float32 tensors of its own may not."""
    segment, point = pilot.equation.in_float64, pilot.sample.rows(slice(4)).mapped(Tensor.double)
    try:
        found = [segment.terminal(point.x), segment.drift(point), segment.diffusion(point), segment.features(point)]
        found.append(segment.driver(point))
        for kind in segment.sources:
            mark = kind.rules.terms.nodes[:1].expand(len(point.x), -1)
            found += [kind.after(point, single_jumps(mark)), kind.compensator(point)]
            found.append(kind.integrand(point, mark, point.value))
    except (RuntimeError, TypeError):
        return False
    return all(term.dtype == torch.float64 for term in found)
