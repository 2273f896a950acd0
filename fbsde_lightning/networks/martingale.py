"""The learned increment Z dW + ∫ U Ñ of one step."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..core.columns import joined, matrix_times_vector
from ..core.derivatives import differentiate
from ..core.deterministic import median
from ..core.roots import fixed_point
from ..core.statistics import spread
from ..equation.checks.dependence import Dependence
from ..equation.coefficients import Point
from ..equation.equation import Equation
from ..equation.scheme.euler import z_from_gradient
from ..equation.scheme.jump_source import JumpSource, Rule
from ..noise.source import derive_seed
from ..simulation.noise_batch import StepNoise
from ..simulation.pilot.pilot import Pilot
from ..storage.recipes import Recipe
from .inputs import Inputs, flags
from .instruments import Step, WholeMove, instruments_for
from .jump_terms import JumpTerm, Occurrence
from .perceptron import Architecture, Perceptron

# In the pilot's standard deviations. A control takes X far from where the pilot's paths went.
_FARTHEST, _FARTHEST_UNDER_CONTROL = 3.5, 20.0
_STEEPEST = 30.0
# How many times Z = sigma(Z)ᵀ∇u may exceed sigma(0)ᵀ∇u: enough for |∂sigma/∂z| |∇u| up to 0.9.
_MOST_GAIN = 10.0

# ∇u (n, k, d) as the value network has it, from (equation, t, x).
Guide = Callable[[Equation, Tensor, Tensor], Tensor]


class Increment(NamedTuple):
    """Each field is (n, k), but z, which is (n, k, m), and G, (n, r). Z and G are zeros unless a term reads them."""

    martingale: Tensor
    z: Tensor
    jump_term: Tensor
    penalty: Tensor
    excess: Tensor
    """What a shift of the Brownian increment adds to the martingale: M(dW + theta dt) - M(dW)."""


def zero_increment(equation: Equation, x: Tensor) -> Increment:
    zero = x.new_zeros(()).expand(len(x), equation.value_dim)
    return Increment(zero, equation.zero_z(x), equation.zero_jump_term(x), zero, zero)


class Martingale(nn.Module):
    """The sum of the instruments, each times a weight that one network gives, and of what the jump terms add."""

    learned = True
    scale: Tensor
    gain: Tensor
    hint_shift: Tensor
    hint_gain: Tensor
    profile: Tensor
    profile_dates: Tensor

    def __init__(
        self,
        pilot: Pilot,
        inputs: Inputs,
        shape: Architecture,
        scale: Tensor,
        terms: Sequence[JumpTerm],
        own: Recipe | None,
        guide: Guide | None,
    ) -> None:
        super().__init__()
        equation, common = pilot.equation, pilot.equation.common_noise
        self.jumps = nn.ModuleList(terms)
        instruments = instruments_for(pilot, inputs.common_states, terms, shape.plain)
        if not self.learned:
            instruments = {name: instrument for name, instrument in instruments.items() if name == "diffusive"}
        self.instruments = nn.ModuleDict(instruments)
        self._plain, self._dependence, self._guide = shape.plain, pilot.dependence, guide
        # In the diffusion, though, a large slope far out would carry X farther still.
        controlled = pilot.observed.forward_uses_z and not pilot.observed.diffusion_uses_z
        self._farthest = _FARTHEST_UNDER_CONTROL if controlled else _FARTHEST
        # Plain lists, since a roll-out goes through them on every date.
        self._terms = list(terms)
        self._listed = list(instruments.values())
        self._sizes = [instrument.size for instrument in self._listed]
        self.centred = all(term.centred for term in terms)
        self.date_by_date = any(term.date_by_date for term in terms)
        self.has_gradient = any(type(instrument) is WholeMove for instrument in self._listed)
        self.wholly_fitted = all(term.response is None or isinstance(term.response, nn.Module) for term in terms)

        self.register_buffer("scale", scale.clone())
        self.register_buffer("gain", scale[:, None] * torch.cat([scale[:0], *(item.gain for item in self._listed)]))
        if common is not None and self._listed:
            private = ~flags(common.values, equation.value_dim)
            self.gain *= torch.cat([item.common for item in self._listed]) | private[:, None]

        # Under control, u may bend far more near maturity than before, and outputs far above 1 are slow to learn.
        self._profiled = pilot.shares is not None and not shape.plain and bool(self._listed)
        if pilot.shares is not None and self._profiled:
            sizes = pilot.shares.abs()
            factors = (sizes / median(sizes).clamp(min=1e-3)).clamp(1, _STEEPEST).unsqueeze(2)
            second_order = torch.cat([torch.full((item.size,), not item.in_state_space) for item in self._listed])
            self.register_buffer("profile", torch.where(second_order, factors, 1))
            self.register_buffer("profile_dates", equation.times[1:-1].clone())

        # In high dimension a narrow network cannot output d independent slopes. It can weigh two vectors that
        # usually point the right way: the state, and the gradient of g.
        slopes = sum(item.in_state_space for item in self._listed)
        self._hinted = inputs.high_dim and not shape.plain and common is None and slopes > 0
        if self._hinted:
            hints = self._hints(equation, pilot.x[:2048]).flatten(1)
            self.register_buffer("hint_gain", 1 / spread(hints).view(2, equation.value_dim, equation.dim))
            self.register_buffer("hint_shift", -hints.mean(0).view_as(self.hint_gain) * self.hint_gain)
        # The gates of the diffusive slope come first, also where there is none.
        self._first_gate = int("diffusive" not in self.instruments)
        self._gates = 2 * max(2, slopes + self._first_gate) * self._hinted
        self._each = sum(self._sizes) + self._gates
        first_date = torch.ones(int(not shape.plain), dtype=torch.bool)
        wanted = self._each and self.learned
        self.network = inputs.network(equation.value_dim, self._each, shape, first_date, own) if wanted else None

    def _hints(self, equation: Equation, x: Tensor) -> Tensor:
        states = x.unsqueeze(1).expand(-1, equation.value_dim, -1)
        _, gradient = differentiate(equation.terminal, x)
        gradient = torch.zeros_like(states) if gradient is None else gradient.nan_to_num(0.0, 0.0, 0.0)
        return torch.stack([states, gradient], 1)

    def weights(self, equation: Equation, t: Tensor, x: Tensor, inputs: Tensor) -> Tensor:
        """The weights of all the instruments' columns, (n, k, columns)."""
        if self.network is None:
            return x.new_zeros(len(x), equation.value_dim, 0)
        if not self._plain:
            # A slope that grew with x, times a move that grows with x, would blow up on a rare, far path.
            inputs = inputs.clamp(-self._farthest, self._farthest)
            # Today's hedge is the one that people ask for, so the network may fit the first date on its own.
            inputs = joined([inputs, t.sign() - 1])
        raw = self.network(inputs).view(len(x), equation.value_dim, self._each)
        guide = None if self._guide is None else self._guide(equation, t, x)
        if self._hinted:
            if guide is None:
                state, gradient = torch.addcmul(self.hint_shift, self._hints(equation, x), self.hint_gain).unbind(1)
            else:
                state = torch.addcmul(self.hint_shift[0], x.unsqueeze(1), self.hint_gain[0])
                gradient = guide * self.hint_gain[1]
            *blocks, gates = raw.split([*self._sizes, self._gates], 2)
            pairs = iter(gates.split(2, 2)[self._first_gate :])
            for index, instrument in enumerate(self._listed):
                if instrument.in_state_space:
                    first, second = next(pairs).split(1, 2)
                    blocks[index] = blocks[index].addcmul(first, state).addcmul(second, gradient)
            raw = torch.cat(blocks, 2)
        weights = raw * self.gain
        if self._profiled:
            weights = weights * self.profile[torch.searchsorted(self.profile_dates, t[:, 0].contiguous(), right=True)]
        return weights if guide is None else weights + nn.functional.pad(guide, (0, weights.shape[2] - equation.dim))

    def widen(self, state: dict[str, Any], prefix: str) -> str | None:
        """Give the weight zero to the instruments that are newer than a stored state. Returns the layer that grew."""
        stored = state.get(f"{prefix}gain")
        if stored is None or not isinstance(self.network, Perceptron) or stored.shape[1] >= self.gain.shape[1]:
            return None
        known, name = stored.shape[1], f"{prefix}network.layers.{len(self.network.layers) - 1}"
        state[f"{prefix}gain"] = torch.cat([stored, self.gain[:, known:].to(stored)], 1)
        layer = state[name].unflatten(1, (len(stored), -1))
        zeros = layer.new_zeros(*layer.shape[:2], self.gain.shape[1] - known)
        state[name] = torch.cat([layer[..., :known], zeros, layer[..., known:]], 2).flatten(1)
        return name

    def follow(self, equation: Equation, dependence: Dependence) -> None:
        """Serve a slightly different equation. Every instrument must have mean zero under that one's laws.

        It may have further sources of jumps, which then have no instruments.
        """
        self._dependence = dependence
        for term, source in zip(self._terms, equation.sources, strict=False):
            term.follow(source)
        for instrument in self._listed:
            instrument.follow(equation)

    def named(self, weights: Tensor) -> dict[str, Tensor]:
        return dict(zip(self.instruments, weights.split(self._sizes, 2), strict=True)) if self._sizes else {}

    def gradient(self, weights: Tensor) -> Tensor | None:
        """The learned ∇u, (n, k, d), along the directions that the diffusion moves."""

        return weights[..., : self._sizes[0]] if self.has_gradient else None

    def z(self, equation: Equation, point: Point, weights: Tensor) -> Tensor:
        """(n, k, m). Where the diffusion reads Z, this solves Z = sigma(Z)ᵀ gradient."""
        if (gradient := self.gradient(weights)) is None:
            return self.named(weights).get("diffusive", equation.zero_z(point.x))

        def implied(z: Tensor) -> Tensor:
            return z_from_gradient(equation.diffusion(point._replace(z=z)), gradient)

        first = implied(equation.zero_z(point.x))
        if not self._dependence.diffusion_uses_z:
            return first
        # A half-trained gradient may pass the point at which the map stops contracting.
        limit = _MOST_GAIN * first.detach().abs().amax((1, 2), keepdim=True)
        return fixed_point(lambda z: implied(z.clamp(-limit, limit)), first.detach())

    def stateless_columns(self, equation: Equation, noise: StepNoise) -> list[Tensor | None]:
        """For each instrument, its columns if the noise alone decides them."""
        shapes = [term.shapes(jumps, equation.dt) for term, jumps in zip(self._terms, noise.jumps, strict=False)]
        step = Step(equation, noise.brownian, shapes)
        return [instrument.forward(step) if instrument.stateless else None for instrument in self._listed]

    def forward(
        self,
        equation: Equation,
        point: Point,
        weights: Tensor,
        noise: StepNoise,
        shift: Tensor | None = None,
        stateless: Sequence[Tensor | None] | None = None,
    ) -> Increment:
        blank = zero_increment(equation, point.x)
        z = self.z(equation, point, weights) if self._dependence.needs_z else blank.z
        # Jumps that fade over the step need the slope of the drift.
        point = equation.completed("drift", point._replace(z=z)) if equation.timed else point
        parts = [
            term(Occurrence(equation, source, point, jumps, derive_seed(noise.seed, i) if i else noise.seed))
            for i, (term, source, jumps) in enumerate(zip(self._terms, equation.sources, noise.jumps, strict=False))
        ]
        settled = z.detach() if self._dependence.diffusion_uses_z else z
        diffusion = equation.diffusion(point._replace(z=settled)) if equation.brownian_dim else None

        def fitted(noise: StepNoise, stateless: Sequence[Tensor | None] | None) -> Tensor:
            step = Step(equation, noise.brownian, (), diffusion, [part.move for part in parts], self.gradient(weights))
            ready = zip(self._listed, stateless or self.stateless_columns(equation, noise), strict=True)
            columns = [instrument.forward(step) if known is None else known for instrument, known in ready]
            return (weights * joined(columns).unsqueeze(1)).sum(2) if columns else blank.martingale

        martingale, penalty, excess = fitted(noise, stateless), blank.penalty, blank.excess
        if shift is not None:
            with torch.no_grad():
                excess = fitted(noise._replace(brownian=noise.brownian + shift * equation.dt), None) - martingale
        for part in parts:
            martingale = martingale if part.increment is None else martingale + part.increment
            penalty = penalty if part.penalty is None else penalty + part.penalty
        jump_term = blank.jump_term
        if self._dependence.driver_uses_jump_term:
            first, *others = (self._jump_term(equation, source, point, weights) for source in equation.sources)
            jump_term = sum(others, first)
        return Increment(martingale, z, jump_term, penalty, excess)

    def jump_in_y(self, equation: Equation, source: JumpSource, point: Point, weights: Tensor, marks: Tensor) -> Tensor:
        """U, (Q, n, k): what a lone jump adds to the increment, for marks (Q, 1, q) or (Q, n, q)."""
        t, x, count, term = point.t, point.x, len(marks), self._terms[source.index]
        landed = source.after_lone_jumps(point, marks)
        if term.response is not None:
            jumped = term.response(equation, t.repeat(count, 1), x.repeat(count, 1), landed.flatten(0, 1))
            return jumped.unflatten(0, (count, -1)) - term.response(equation, t, x, x)
        shapes = term.shapes_of_one_jump(marks.flatten(0, 1)).unflatten(0, marks.shape[:2])
        slope, shape_weights = self._response_to(source, weights)
        moves = landed - x
        if shapes.shape[1] == 1:
            of_shapes = (shapes[:, 0] @ shape_weights.flatten(0, 1).T).unflatten(1, shape_weights.shape[:2])
        else:
            of_shapes = matrix_times_vector(shape_weights, shapes)
        return matrix_times_vector(slope, moves) + of_shapes

    def _response_to(self, source: JumpSource, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The weights of a source's move of X, and of its shapes."""
        named = self.named(weights)
        first, *others = (
            named[name]
            for name, item in zip(self.instruments, self._listed, strict=True)
            if item.holds_move_of(source.index)
        )
        return sum(others, first), named.get(f"shapes{source.index}", weights[..., :0])

    def _jump_term(self, equation: Equation, source: JumpSource, point: Point, weights: Tensor) -> Tensor:
        """One source's part of G, (n, r)."""
        (nodes, masses), term = source.rules.terms, self._terms[source.index]
        if not equation.integrand_is_linear or term.response is not None:
            return integral(source, point, self.jump_in_y(equation, source, point, weights, nodes[:, None]))
        # U is linear in the instruments, so they can be integrated first.
        masses = masses * source.weight(nodes)[:, 0]
        moves = source.after_lone_jumps(point, nodes[:, None]) - point.x
        move = (masses @ moves.reshape(len(nodes), -1)).view(len(point.x), -1)
        slope, shapes = self._response_to(source, weights)
        total = (slope * move.unsqueeze(1)).sum(2) + shapes @ (masses @ term.shapes_of_one_jump(nodes))
        return source.per_unit_time(point, total)


def integral(source: JumpSource, point: Point, jumps_in_y: Tensor, rule: Rule | None = None) -> Tensor:
    """∫ h(t, x, e, U(e)) nu(de), (n, r), from U (Q, n, k) at the nodes of a rule, by default the source's."""
    nodes, masses = rule or source.rules.terms
    marks, count = nodes.repeat_interleave(len(point.x), 0), len(nodes)
    values = source.integrand(point.for_jumps().tiled(count), marks, jumps_in_y.flatten(0, 1))
    return source.per_unit_time(point, (masses @ values.reshape(count, -1)).view(len(point.x), -1))
