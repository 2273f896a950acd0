"""The martingale's instruments: increments of mean zero given the state, which one network weighs.

To add one, subclass `Instrument` and list it in `instruments_for`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..core.columns import joined
from ..equation.equation import Equation
from ..equation.scheme.euler import diffuse, z_from_gradient
from ..simulation.pilot.pilot import Pilot
from .inputs import flags
from .jump_terms import JumpTerm

# Up to this many Brownian components, each product of two increments has a coefficient of its own.
_FEW_BROWNIAN = 3


class Step(NamedTuple):
    """What one step's instruments are made from, on n rows."""

    equation: Equation
    brownian: Tensor
    shapes: Sequence[Tensor]
    """For each jump source, its functions of the noise alone: (n, any)."""
    diffusion: Tensor | None = None
    moves: Sequence[Tensor | None] = ()
    """For each jump source, its move in the units of X: (n, d)."""
    gradient: Tensor | None = None
    """The learned ∇u, (n, k, d)."""


class Instrument(nn.Module):
    """A block of columns.

    Attributes:
        common: (size,): which columns the common noise alone decides.
        gain: (size,): the factors that make the columns' weights comparable.
    """

    # Whether the noise alone decides it, so that a roll-out can work it out for all dates at once.
    stateless = False
    # Whether it is a vector in the space of X, whose weights are slopes of u.
    in_state_space = False

    def __init__(self, common: Tensor, gain: Tensor | float) -> None:
        super().__init__()
        self.common, self.size = common, len(common)
        self.gain = torch.full((self.size,), gain) if isinstance(gain, float) else gain

    def forward(self, step: Step) -> Tensor:
        """(n, size)"""
        raise NotImplementedError

    def follow(self, equation: Equation) -> None:
        """Take any stored means from this equation."""

    def holds_move_of(self, source: int) -> bool:
        """Whether a jump of this source adds its move of X to the columns."""
        return False


class Brownian(Instrument):
    """dW, whose weight is Z. Plain networks have this in the place of `WholeMove`."""

    in_state_space = True

    def forward(self, step: Step) -> Tensor:
        return step.brownian


class WholeMove(Instrument):
    """The whole random move of X. Its weight is the gradient, so that Z = sigmaᵀ gradient."""

    in_state_space = True

    def forward(self, step: Step) -> Tensor:
        move = step.brownian.new_zeros(())
        if step.diffusion is not None:
            move = diffuse(step.diffusion, step.brownian)
        for jump in step.moves:
            move = move if jump is None else move + jump
        return move

    def holds_move_of(self, source: int) -> bool:
        return True


class MeanMove(WholeMove):
    """The mean of the whole move over a group of players, through which the others' noise reaches Y."""

    in_state_space = False

    def forward(self, step: Step) -> Tensor:
        assert step.equation.population is not None
        return step.equation.population.average(super().forward(step).expand(len(step.brownian), self.size))

    def holds_move_of(self, source: int) -> bool:
        return source in self.shared_sources

    shared_sources: tuple[int, ...] = ()


class JumpMove(Instrument):
    """One source's own move of X."""

    in_state_space = True

    def __init__(self, source: int, common: Tensor, gain: Tensor) -> None:
        super().__init__(common, gain)
        self.source = source

    def forward(self, step: Step) -> Tensor:
        move = step.moves[self.source]
        assert move is not None
        return move

    def holds_move_of(self, source: int) -> bool:
        return source == self.source


class JumpShapes(Instrument):
    """One source's waves, and whether it jumped at all."""

    stateless = True

    def __init__(self, source: int, common: Tensor, gain: float) -> None:
        super().__init__(common, gain)
        self.source = source

    def forward(self, step: Step) -> Tensor:
        return step.shapes[self.source]


class Squares(Instrument):
    """dW dW - its mean, for each pair of components.

    Like `Crossed`, it vanishes as dt does. On a real grid these two remove most of the hedging error, which is what
    biases a coupled problem.
    """

    stateless = True
    correlation: Tensor

    def __init__(self, equation: Equation, brownian: Tensor) -> None:
        pairs = torch.triu_indices(equation.brownian_dim, equation.brownian_dim)
        super().__init__(brownian[pairs].all(0), 0.5 / equation.maturity)
        self.register_buffer("correlation", torch.zeros(self.size), persistent=False)
        self.follow(equation)

    def follow(self, equation: Equation) -> None:
        rows, columns = torch.triu_indices(equation.brownian_dim, equation.brownian_dim)
        mixing = torch.eye(equation.brownian_dim) if equation.mixing is None else equation.mixing
        self.correlation.copy_((mixing @ mixing)[rows, columns])

    def forward(self, step: Step) -> Tensor:
        products = [column * step.brownian[:, index:] for index, column in enumerate(step.brownian.split(1, 1))]
        return joined(products) - self.correlation * step.equation.dt


class SquaredNorm(Instrument):
    """|dW|² - its mean, where there are too many pairs."""

    stateless = True

    def forward(self, step: Step) -> Tensor:
        return step.brownian.square().sum(1, keepdim=True) - step.equation.brownian_dim * step.equation.dt


class SquareAlongZ(Instrument):
    """(e · dW)² - its mean, for the unit vector e along the learned Z.

    In high dimension u often bends most in the direction in which it rises, as any function of a basket does.
    """

    def forward(self, step: Step) -> Tensor:
        assert step.diffusion is not None and step.gradient is not None
        z, mixing = z_from_gradient(step.diffusion, step.gradient)[:, 0].detach(), step.equation.mixing
        variance = (z if mixing is None else z @ mixing).square().sum(1, keepdim=True)
        square = (z * step.brownian).sum(1, keepdim=True).square()
        return torch.where(variance > 1e-24, square / variance.clamp(min=1e-24) - step.equation.dt, 0)


class Crossed(Instrument):
    """Each component of dW times each of a source's shapes."""

    stateless = True

    def __init__(self, shapes: JumpShapes, brownian: Tensor, gain: float) -> None:
        super().__init__((brownian[:, None] & shapes.common).flatten(), gain)
        self.source = shapes.source

    def forward(self, step: Step) -> Tensor:
        return joined([column * step.shapes[self.source] for column in step.brownian.split(1, 1)])


def instruments_for(pilot: Pilot, states: Tensor, terms: Sequence[JumpTerm], plain: bool) -> dict[str, Instrument]:
    """By name. The order is that of the network's outputs, which checkpoints rely on: add new ones last."""
    equation, common = pilot.equation, pilot.equation.common_noise
    m, horizon = equation.brownian_dim, equation.maturity
    brownian = flags(range(m) if common is None else common.brownian, m)
    shared = flags(range(len(terms)) if common is None or common.jumps is None else common.jumps, len(terms))
    move_gain = 1 / (pilot.move_scale * math.sqrt(equation.dim))
    # Each step that jumps explains about this share of Y's standard deviation.
    amplitudes = [1 / math.sqrt(max(steps, 1)) for steps in pilot.jumping_steps]
    shapes = [JumpShapes(i, shared[i].expand(term.size), amplitudes[i]) for i, term in enumerate(terms)]

    found: dict[str, Instrument] = {}
    found["diffusive"] = Brownian(brownian, 1.0) if plain or m == 0 else WholeMove(states, move_gain)
    found |= {f"move{i}": JumpMove(i, states & shared[i], move_gain) for i, term in enumerate(terms) if term.has_move}
    found |= {f"shapes{block.source}": block for block in shapes}
    if not plain and 0 < m <= _FEW_BROWNIAN:
        found["squares"] = Squares(equation, brownian)
        for block, amplitude in zip(shapes, amplitudes, strict=True):
            found[f"crossed{block.source}"] = Crossed(block, brownian, amplitude / math.sqrt(horizon))
    elif not plain and m:
        found["squares"] = SquaredNorm(brownian.all()[None], 0.5 / (horizon * math.sqrt(m)))
    if not plain and m > _FEW_BROWNIAN and equation.value_dim == 1 and common is None:
        found["along_z"] = SquareAlongZ(brownian.all()[None], 0.5 / horizon)
    if equation.population is not None:
        found["mean"] = mean = MeanMove(states, move_gain)
        mean.shared_sources = equation.population.jumps
    return {name: instrument for name, instrument in found.items() if instrument.size}
