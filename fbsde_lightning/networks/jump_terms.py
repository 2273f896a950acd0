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

from ..core.columns import joined
from ..equation.coefficients import Point
from ..equation.equation import Equation
from ..equation.scheme.euler import compensated_move
from ..equation.scheme.jump_source import JumpSource
from ..noise.jumps import JumpStep, map_jumps
from ..noise.source import Source
from ..simulation.pilot.pilot import Pilot
from .inputs import Inputs
from .perceptron import Architecture

# Checkpoints rely on their number.
_WAVES = 3
_DRAWS_GIVEN_A_JUMP = 2

# The uncompensated change in Y, (n, k), when jumps take the state from x to `landed`: (equation, t, x, landed).
Response = Callable[[Equation, Tensor, Tensor, Tensor], Tensor]


class Occurrence(NamedTuple):
    """One source's jumps over one step, on n rows, with all that a term may need to know."""

    equation: Equation
    source: JumpSource
    point: Point
    jumps: JumpStep
    seed: int

    def stream(self) -> Source:
        return Source(self.seed, self.point.x.device, self.point.x.dtype)

    def landed(self) -> Tensor:
        return self.source.after(self.point, self.jumps)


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
    # Whether the increment has mean zero whatever the weights.
    centred = True
    # Set where the work for all dates at once would not fit in memory.
    date_by_date = False

    def __init__(self, response: Response | None = None) -> None:
        super().__init__()
        self.response = response

    def forward(self, step: Occurrence) -> JumpPart:
        raise NotImplementedError

    def follow(self, source: JumpSource) -> None:
        """Take any stored means from the law of this source."""

    def shapes(self, jumps: JumpStep, dt: float) -> Tensor:
        """Instruments without units, (n, size), which need the noise alone."""
        return jumps.count[:, :0]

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

    def __init__(self, source: JumpSource, dt: float) -> None:
        super().__init__()
        jumps = source.law
        size = jumps.typical_size(dt) if jumps.has_exponent else 0.0
        self._waves, self.counted, self._cox = size > 0, jumps.counted, jumps.state_dependent
        self.size = 2 * _WAVES * self._waves + self.counted
        if self._waves:
            # The longest wave spans ten typical jumps. A sine is a cosine with a phase.
            frequencies = np.tile(np.arange(1, _WAVES + 1), 2) * 2 * math.pi / (10 * size)
            exponent = jumps.exponent((1j * frequencies).astype(complex))
            self.register_buffer("frequencies", torch.tensor(frequencies).float())
            self.register_buffer("phases", torch.tensor([0, -math.pi / 2]).repeat_interleave(_WAVES))
            self.register_buffer("exponent", torch.tensor(np.stack([exponent.real, exponent.imag])).float())

    def forward(self, step: Occurrence) -> JumpPart:
        return JumpPart(compensated_move(step.source, step.point, step.jumps))

    def follow(self, source: JumpSource) -> None:
        if self._waves:
            exponent = source.law.exponent(1j * self.frequencies.cpu().double().numpy())
            self.exponent.copy_(torch.tensor(np.stack([exponent.real, exponent.imag])))

    def shapes(self, jumps: JumpStep, dt: float) -> Tensor:
        shapes = [jumps.count[:, :0]]
        if self._waves:
            decay, turn = self.exponent
            exposure = jumps.expected if self._cox else dt
            mean = torch.exp(decay * exposure) * torch.cos(turn * exposure + self.phases)
            shapes.append(self._wave(jumps.total) - mean)
        if self.counted:
            shapes.append(jumps.count.sign() + torch.expm1(-jumps.expected if self._cox else -jumps.expected[:1]))
        return joined(shapes)

    def _wave(self, total: Tensor) -> Tensor:
        return torch.addcmul(self.phases[:, None], self.frequencies[:, None], total.T).cos().T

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
    def forward(self, step: Occurrence) -> JumpPart:
        assert self.response is not None
        equation, source, t, x, draws = step.equation, step.source, step.point.t, step.point.x, _DRAWS_GIVEN_A_JUMP
        drawn, chance = source.law.given_a_jump(step.stream(), step.jumps.expected.repeat(draws, 1), equation.dt)
        landed = source.after(step.point.for_jumps().tiled(draws), drawn).unflatten(0, (draws, -1))
        stay, real, *others = (self.response(equation, t, x, state) for state in (x, step.landed(), *landed))
        chance = chance[: len(x)]
        move = chance * (landed.mean(0) - x) - source.compensator(step.point) * equation.dt
        return JumpPart(move, increment=real - stay - chance * (torch.stack(others).mean(0) - stay))


class MonteCarlo(JumpTerm):
    """As printed in the paper: a response less its average over many draws, which a date's paths share."""

    date_by_date = True

    def __init__(self, response: Response, draws: int) -> None:
        super().__init__(response)
        self._draws = draws

    def _draw(self, step: Occurrence) -> JumpStep:
        """`draws` steps for each path, path after path."""
        law, stream = step.source.law, step.stream()
        shared = law.sample(stream, 1, self._draws, step.equation.dt)
        drawn = map_jumps(lambda field: field.expand(len(step.point.x), *field.shape[1:]).flatten(0, 1), shared)
        if law.state_dependent:
            return law.at_intensity(drawn, stream, step.jumps.expected.repeat_interleave(self._draws, 0))
        return drawn

    def forward(self, step: Occurrence) -> JumpPart:
        assert self.response is not None
        t, x = step.point.t, step.point.x
        copies = step.point.for_jumps().mapped(lambda field: field.repeat_interleave(self._draws, 0))
        others = self.response(step.equation, copies.t, copies.x, step.source.after(copies, self._draw(step)))
        real = self.response(step.equation, t, x, step.landed())
        return JumpPart(increment=real - others.unflatten(0, (len(x), self._draws)).mean(1))


class LearnedCompensator(JumpTerm):
    """As in the paper's section 2.2: a network C(t, x) dt stands for the response's mean, under a penalty."""

    centred = False
    scale: Tensor

    def __init__(self, response: Response, inputs: Inputs, shape: Architecture, scale: Tensor) -> None:
        super().__init__(response)
        self.inputs = inputs
        self.network = inputs.network(len(scale), 1, shape)
        self.register_buffer("scale", scale.clone())

    def forward(self, step: Occurrence) -> JumpPart:
        assert self.response is not None
        equation, t, x = step.equation, step.point.t, step.point.x
        real = self.response(equation, t, x, step.landed()) - self.response(equation, t, x, x)
        increment = real - self.network(self.inputs(equation, t, x)) * self.scale * equation.dt
        return JumpPart(increment=increment, penalty=increment)


class JumpNetwork(nn.Module):
    """The paper's W(t, x, sum of the step's jumps), as a `Response`."""

    gain: Tensor
    scale: Tensor

    def __init__(self, pilot: Pilot, inputs: Inputs, shape: Architecture, scale: Tensor) -> None:
        super().__init__()
        self.inputs = inputs
        self.network = inputs.network(len(scale), 1, shape, extra=inputs.common_states)
        self.register_buffer("gain", torch.ones(pilot.equation.dim) if shape.plain else 1 / pilot.move_scale)
        self.register_buffer("scale", scale.clone())

    def forward(self, equation: Equation, t: Tensor, x: Tensor, landed: Tensor) -> Tensor:
        return self.network(torch.cat([self.inputs(equation, t, x), (landed - x) * self.gain], 1)) * self.scale
