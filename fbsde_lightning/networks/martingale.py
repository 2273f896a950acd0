"""The learned increment Z dW + ∫ U Ñ of one step."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..core.derivatives import differentiate
from ..equation.problem import Problem, diffuse, z_from_gradient
from ..noise.jumps import single_jumps
from ..simulation.data import StepNoise
from ..simulation.pilot import Pilot, spread
from .jump_terms import JumpPart, JumpTerm
from .value import HIGH_DIM, Architecture, Inputs, flags

# Up to this many Brownian components, each product of two increments has a coefficient of its own.
_FEW_BROWNIAN = 3
# In standard deviations.
_FARTHEST = 3.5


class Increment(NamedTuple):
    """Each field is (n, k), but z, which is (n, k, m). Z and G are zeros unless the driver reads them."""

    martingale: Tensor
    z: Tensor
    jump_term: Tensor
    penalty: Tensor


class Martingale(nn.Module):
    """One network weighs a list of instruments, each of mean zero given the state:

    1. the whole random move of X, whose weight is the gradient, so that Z = sigmaᵀ gradient;
    2. the jump term's own instruments;
    3. second-order terms, dW dW - dt and dW times the jump instruments. They vanish as dt does, but on a real
       grid they remove most of the hedging error, which is what biases a coupled problem.

    Plain networks have dW itself in the first place, and no second-order terms.
    """

    scale: Tensor
    gain: Tensor
    covariance: Tensor
    hint_shift: Tensor
    hint_gain: Tensor

    def __init__(
        self, problem: Problem, pilot: Pilot, inputs: Inputs, shape: Architecture, scale: Tensor, jumps: JumpTerm | None
    ) -> None:
        super().__init__()
        d, k, m = problem.dim, problem.value_dim, problem.brownian_dim
        self.jumps, self._plain, self._dependence = jumps, shape.plain, pilot.dependence
        self._second_order = m > 0 and not shape.plain
        self._few = m <= _FEW_BROWNIAN
        mixing = torch.eye(m) if problem._brownian_mixing is None or not self._few else problem._brownian_mixing
        pairs = torch.triu_indices(m, m) if self._few else torch.zeros(2, 0, dtype=torch.long)
        self.register_buffer("covariance", (mixing @ mixing)[pairs[0], pairs[1]].float() * problem.dt)

        common = problem.common_noise
        states = inputs.common_states
        brownian = flags(range(m) if common is None else common.brownian, m)
        shapes = 0 if jumps is None else jumps.size
        # Each step that jumps explains about this share of Y's standard deviation.
        amplitude = 1 / math.sqrt(max(pilot.jumping_steps, 1))
        # For each block of instruments: which are common noise, and the factors that make them comparable.
        move_gain = 1 / (pilot.move_scale * math.sqrt(d))
        blocks = [
            (brownian, torch.ones(m)) if shape.plain or m == 0 else (states, move_gain),
            (states, move_gain) if jumps is not None and jumps.has_move else (states[:0], move_gain[:0]),
            (torch.ones(shapes, dtype=torch.bool), torch.full((shapes,), amplitude)),
        ]
        if self._second_order and self._few:
            squares, crossed = brownian[pairs].all(0), brownian.repeat_interleave(shapes)
            blocks.append((squares, torch.full((len(squares),), 0.5 / problem.maturity)))
            blocks.append((crossed, torch.full((len(crossed),), amplitude / math.sqrt(problem.maturity))))
        elif self._second_order:
            blocks.append((brownian.all()[None], torch.tensor([0.5 / (problem.maturity * math.sqrt(m))])))
        self._sizes = [len(gain) for _, gain in blocks]
        self.register_buffer("scale", scale.clone())
        self.register_buffer("gain", scale[:, None] * torch.cat([gain for _, gain in blocks]))
        if common is not None:
            self.gain *= torch.cat([flag for flag, _ in blocks]) | ~flags(common.values, k)[:, None]

        # In high dimension a narrow network cannot output d independent slopes. It can weigh two vectors that
        # usually point the right way: the state, and the gradient of g.
        self._hinted = d > HIGH_DIM and not shape.plain and common is None and sum(self._sizes[:2]) > 0
        if self._hinted:
            hints = self._hints(problem, pilot.x[:2048]).flatten(1)
            self.register_buffer("hint_gain", 1 / spread(hints).view(2, k, d))
            self.register_buffer("hint_shift", -hints.mean(0).view(2, k, d) * self.hint_gain)
        self._each = sum(self._sizes) + 4 * self._hinted
        self.network = (
            inputs.network(k, self._each, shape, torch.ones(int(not shape.plain), dtype=torch.bool))
            if self._each
            else None
        )

    def _hints(self, problem: Problem, x: Tensor) -> Tensor:
        states = x.unsqueeze(1).expand(-1, problem.value_dim, -1)
        _, gradient = differentiate(problem.terminal, x)
        gradient = torch.zeros_like(states) if gradient is None else gradient.nan_to_num(0.0, 0.0, 0.0)
        return torch.stack([states, gradient], 1)

    def weights(self, problem: Problem, t: Tensor, x: Tensor, inputs: Tensor) -> Tensor:
        """The weight of each instrument, (n, k, instruments)."""
        if self.network is None:
            return x.new_zeros(len(x), problem.value_dim, 0)
        if not self._plain:
            # A slope that grew with x, times a move that grows with x, would blow up on a rare, far path.
            inputs = inputs.clamp(-_FARTHEST, _FARTHEST)
            # Today's hedge is the one that people ask for, so the network may fit the first date on its own.
            inputs = torch.cat([inputs, t.sign() - 1], 1)
        raw = self.network(inputs).view(len(x), problem.value_dim, self._each)
        if self._hinted:
            state, gradient = torch.addcmul(self.hint_shift, self._hints(problem, x), self.hint_gain).unbind(1)
            *blocks, gates = raw.split([*self._sizes, 4], 2)
            for index, (first, second) in enumerate(gate.split(1, 2) for gate in gates.split(2, 2)):
                if self._sizes[index]:
                    blocks[index] = blocks[index].addcmul(first, state).addcmul(second, gradient)
            raw = torch.cat(blocks, 2)
        return raw * self.gain

    def gradient(self, weights: Tensor) -> Tensor | None:
        """The learned ∇u, (n, k, d), along the directions that the diffusion moves."""
        return None if self._plain or not self._sizes[0] else weights[..., : self._sizes[0]]

    def z(self, weights: Tensor, diffusion: Tensor) -> Tensor:
        gradient = self.gradient(weights)
        return weights[..., : self._sizes[0]] if gradient is None else z_from_gradient(diffusion, gradient)

    def stateless_instruments(self, problem: Problem, noise: StepNoise) -> Tensor:
        """The instruments that the noise alone decides, (n, any). A roll-out computes them for all dates at once."""
        brownian = noise.brownian
        shapes = [] if self.jumps is None or noise.jumps is None else self.jumps.shapes(noise.jumps, problem.dt)
        if self._second_order and self._few:
            columns = brownian.split(1, 1)
            squares = torch.cat([column * brownian[:, index:] for index, column in enumerate(columns)], 1)
            shapes += [squares - self.covariance, *(column * shape for column in columns for shape in shapes)]
        elif self._second_order:
            shapes.append(brownian.square().sum(1, keepdim=True) - problem.brownian_dim * problem.dt)
        return torch.cat(shapes, 1) if shapes else brownian[:, :0]

    def forward(
        self,
        problem: Problem,
        t: Tensor,
        x: Tensor,
        y: Tensor,
        inputs: Tensor,
        noise: StepNoise,
        stateless: Tensor | None = None,
    ) -> Increment:
        brownian = noise.brownian
        jump = JumpPart() if self.jumps is None else self.jumps(problem, t, x, noise)
        diffusion = problem.diffusion(t, x, y)
        first = brownian
        if self._second_order:
            first = diffuse(diffusion, brownian)
            first = first if jump.move is None else first + jump.move
        stateless = self.stateless_instruments(problem, noise) if stateless is None else stateless
        instruments = [part for part in (first, jump.move, stateless) if part is not None]

        weights = self.weights(problem, t, x, inputs)
        martingale = (weights * torch.cat(instruments, 1).unsqueeze(1)).sum(2)
        blank = zero_increment(problem, y)
        return Increment(
            martingale if jump.increment is None else martingale + jump.increment,
            self.z(weights, diffusion) if self._dependence.driver_uses_z else blank.z,
            self._jump_term(problem, t, x, weights) if self._dependence.driver_uses_jump_term else blank.jump_term,
            blank.penalty if jump.penalty is None else jump.penalty,
        )

    def _jump_term(self, problem: Problem, t: Tensor, x: Tensor, weights: Tensor) -> Tensor:
        """G = ∫ U(e) rho(e) nu(de), where U(e) is what one jump with the mark e adds to the increment."""
        assert problem.jumps is not None and self.jumps is not None
        nodes, masses = problem.jumps.quadrature(problem.dt)
        masses = masses * problem.jump_weight(nodes)[:, 0]
        times, states = t.repeat(len(nodes), 1), x.repeat(len(nodes), 1)
        landed = problem.after_jumps(times, states, single_jumps(nodes.repeat_interleave(len(x), 0)))

        def integral(values: Tensor) -> Tensor:
            return (masses @ values.reshape(len(nodes), -1)).view(len(x), -1)

        if self.jumps.response is not None:
            stay = self.jumps.response(problem, t, x, x)
            term = integral(self.jumps.response(problem, times, states, landed) - stay.repeat(len(nodes), 1))
        else:
            first, move, shapes = weights.split(self._sizes, 2)[:3]
            slope = first + move if self._second_order else move
            term = (slope * integral(landed - states).unsqueeze(1)).sum(2)
            term = term + shapes @ (masses @ self.jumps.shapes_of_one_jump(nodes))
        return term * problem.intensity(t, x) if problem.jumps.state_dependent else term


def zero_increment(problem: Problem, y: Tensor) -> Increment:
    return _zeros(y.shape, problem.brownian_dim, y.device, y.dtype)


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _zeros(shape: torch.Size, brownian_dim: int, device: torch.device, dtype: torch.dtype) -> Increment:
    zero = torch.zeros((), device=device, dtype=dtype)
    return Increment(zero.expand(shape), zero.expand(*shape, brownian_dim), zero.expand(shape), zero.expand(shape))
