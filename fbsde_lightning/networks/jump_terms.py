"""The ways to learn ∫ U(e) Ñ(dt, de) over one step.

A term gives instruments, which are increments of mean zero that the martingale network weighs, and may add
an increment of its own.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..equation.problem import Problem
from ..noise.jumps import JumpStep, map_jumps
from ..noise.source import Source
from ..simulation.data import StepNoise
from ..simulation.pilot import Pilot
from .value import Architecture, Inputs

_WAVES = 3
_DRAWS_GIVEN_A_JUMP = 2

# The uncompensated change in Y, (n, k), when jumps take the state from x to `landed`: (problem, t, x, landed).
Response = Callable[[Problem, Tensor, Tensor, Tensor], Tensor]


class JumpPart(NamedTuple):
    move: Tensor | None = None
    """(n, d): an instrument in the units of X."""
    increment: Tensor | None = None
    """(n, k)"""
    penalty: Tensor | None = None
    """(n, k): to be squared and added to the loss."""


class JumpTerm(nn.Module):
    has_move = False
    size = 0
    # Set where the work for all dates at once would not fit in memory.
    date_by_date = False

    def __init__(self, response: Response | None = None) -> None:
        super().__init__()
        self.response = response

    def forward(self, problem: Problem, t: Tensor, x: Tensor, noise: StepNoise) -> JumpPart:
        raise NotImplementedError

    def shapes(self, jumps: JumpStep, dt: float) -> list[Tensor]:
        """Instruments without units, `size` columns in all, which need the noise alone."""
        return []

    def shapes_of_one_jump(self, marks: Tensor) -> Tensor:
        """How much a lone jump with each of the marks (Q, q) changes the instruments `shapes`: (Q, size)."""
        return marks.new_zeros(len(marks), 0)


class Basis(JumpTerm):
    """The jump network Σ c(t, x) phi(jumps), over functions phi whose means are known exactly.

    They are the move of X itself, whether any jump came, and waves in the sum J of the step's marks. The mean
    of a wave is the characteristic function exp(dt psi(omega)), in which a Cox intensity only scales dt.
    """

    has_move = True
    frequencies: Tensor
    phases: Tensor
    exponent: Tensor

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        jumps = problem.jumps
        assert jumps is not None
        size = jumps.typical_size(problem.dt) if jumps.has_exponent else 0.0
        self._waves, self.counted, self._cox = size > 0, jumps.counted, jumps.state_dependent
        self.size = 2 * _WAVES * self._waves + self.counted
        if self._waves:
            # The longest wave spans ten typical jumps. A sine is a cosine with a phase.
            frequencies = np.tile(np.arange(1, _WAVES + 1), 2) * 2 * math.pi / (10 * size)
            exponent = jumps.exponent((1j * frequencies).astype(complex))
            self.register_buffer("frequencies", torch.tensor(frequencies).float())
            self.register_buffer("phases", torch.tensor([0, -math.pi / 2]).repeat_interleave(_WAVES))
            self.register_buffer("exponent", torch.tensor(np.stack([exponent.real, exponent.imag])).float())

    def forward(self, problem: Problem, t: Tensor, x: Tensor, noise: StepNoise) -> JumpPart:
        assert noise.jumps is not None
        move = problem.after_jumps(t, x, noise.jumps) - x
        return JumpPart(move.sub(problem.jump_compensator(t, x), alpha=problem.dt))

    def shapes(self, jumps: JumpStep, dt: float) -> list[Tensor]:
        shapes = []
        if self._waves:
            decay, turn = self.exponent
            exposure = jumps.expected if self._cox else dt
            mean = torch.exp(decay * exposure) * torch.cos(turn * exposure + self.phases)
            shapes.append(self._wave(jumps.total) - mean)
        if self.counted:
            shapes.append(jumps.count.sign() + torch.expm1(-jumps.expected))
        return shapes

    def _wave(self, total: Tensor) -> Tensor:
        return torch.cos(torch.addcmul(self.phases, total, self.frequencies))

    def shapes_of_one_jump(self, marks: Tensor) -> Tensor:
        shapes = [self._wave(marks) - self.phases.cos()] if self._waves else []
        return torch.cat([*shapes, marks.new_ones(len(marks), int(self.counted))], 1)


class FewDraws(JumpTerm):
    """A response less its mean, estimated from two draws for each point, both conditioned on a jump.

    The response only reduces variance, so no gradient flows through it, and the noise of its compensator is
    never squared into a bias. The same draws' error on the mean move of X is an instrument, which takes out
    the linear part of that noise.
    """

    has_move = True

    @torch.no_grad()
    def forward(self, problem: Problem, t: Tensor, x: Tensor, noise: StepNoise) -> JumpPart:
        assert problem.jumps is not None and noise.jumps is not None and self.response is not None
        draws, source = _DRAWS_GIVEN_A_JUMP, Source(noise.seed, x.device, x.dtype)
        drawn, chance = problem.jumps.given_a_jump(source, noise.jumps.expected.repeat(draws, 1), problem.dt)
        landed = problem.after_jumps(t.repeat(draws, 1), x.repeat(draws, 1), drawn).unflatten(0, (draws, -1))
        stay, real, *others = (
            self.response(problem, t, x, state) for state in (x, problem.after_jumps(t, x, noise.jumps), *landed)
        )
        chance = chance[: len(x)]
        move = chance * (landed.mean(0) - x) - problem.jump_compensator(t, x) * problem.dt
        return JumpPart(move, increment=real - stay - chance * (torch.stack(others).mean(0) - stay))


class MonteCarlo(JumpTerm):
    """As printed in the paper: a response less its average over many draws, which a date's paths share."""

    date_by_date = True

    def __init__(self, response: Response, draws: int) -> None:
        super().__init__(response)
        self._draws = draws

    def draw(self, problem: Problem, actual: JumpStep, source: Source) -> JumpStep:
        """`draws` steps for each path, path after path."""
        assert problem.jumps is not None
        shared = problem.jumps.sample(source, 1, self._draws, problem.dt)
        drawn = map_jumps(lambda field: field.expand(len(actual.count), *field.shape[1:]).flatten(0, 1), shared)
        if problem.jumps.state_dependent:
            return problem.jumps.at_intensity(drawn, source, actual.expected.repeat_interleave(self._draws, 0))
        return drawn

    def forward(self, problem: Problem, t: Tensor, x: Tensor, noise: StepNoise) -> JumpPart:
        assert noise.jumps is not None and self.response is not None
        drawn = self.draw(problem, noise.jumps, Source(noise.seed, x.device, x.dtype))
        times, states = t.repeat_interleave(self._draws, 0), x.repeat_interleave(self._draws, 0)
        others = self.response(problem, times, states, problem.after_jumps(times, states, drawn))
        real = self.response(problem, t, x, problem.after_jumps(t, x, noise.jumps))
        return JumpPart(increment=real - others.unflatten(0, (len(x), self._draws)).mean(1))


class LearnedCompensator(JumpTerm):
    """The remark that closes section 2.2: a network C(t, x) dt stands for the response's mean, under a penalty."""

    scale: Tensor

    def __init__(
        self, response: Response, problem: Problem, inputs: Inputs, shape: Architecture, scale: Tensor
    ) -> None:
        super().__init__(response)
        self.inputs = inputs
        self.network = inputs.network(problem.value_dim, 1, shape)
        self.register_buffer("scale", scale.clone())

    def forward(self, problem: Problem, t: Tensor, x: Tensor, noise: StepNoise) -> JumpPart:
        assert noise.jumps is not None and self.response is not None
        real = self.response(problem, t, x, problem.after_jumps(t, x, noise.jumps)) - self.response(problem, t, x, x)
        increment = real - self.network(self.inputs(problem, t, x)) * self.scale * problem.dt
        return JumpPart(increment=increment, penalty=increment)


class JumpNetwork(nn.Module):
    """The paper's W(t, x, sum of the step's jumps), as a `Response`."""

    gain: Tensor
    scale: Tensor

    def __init__(self, problem: Problem, pilot: Pilot, inputs: Inputs, shape: Architecture, scale: Tensor) -> None:
        super().__init__()
        self.inputs = inputs
        self.network = inputs.network(problem.value_dim, 1, shape, extra=inputs.common_states)
        self.register_buffer("gain", torch.ones(problem.dim) if shape.plain else 1 / pilot.move_scale)
        self.register_buffer("scale", scale.clone())

    def forward(self, problem: Problem, t: Tensor, x: Tensor, landed: Tensor) -> Tensor:
        return self.network(torch.cat([self.inputs(problem, t, x), (landed - x) * self.gain], 1)) * self.scale
