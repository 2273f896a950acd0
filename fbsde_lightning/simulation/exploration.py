"""Controls that are tried in the place of a policy's, so that paths also go where that policy would not."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..equation.coefficients import Point
from ..equation.control import Box, Control
from ..equation.equation import Equation
from ..noise.source import Source
from .rollout import Policy

# In widths from the centre. No control goes further, since while u is wrong the Hamiltonian may have no maximum.
WORKING_BOX = 30.0
# In widths: how far training explores an unbounded control. Further out, paths would tell little of the policy's own.
_EXPLORED = 4.0
# Of the distance from the centre, or of the horizon: how far a search varies what it has found.
_VARIATION = 0.1
# A draw is stretched by this and cut back, so that a quarter of the draws lie at the end of their range.
_TO_THE_END = 4 / 3
# Of a width. At a bound itself a reward may be infinite, as log 0 is.
INSIDE_A_BOUND = 1e-4


class ControlRange(NamedTuple):
    """Where controls are of use. Each field is (p,)."""

    centre: Tensor
    width: Tensor

    def nearby(self, declared: Control, source: Source, rows: int) -> Tensor:
        """(rows, p): admissible controls within a width of the centre."""
        if declared.choices is not None:
            return declared.choices[source.integers(len(declared.choices), rows)]
        return self._inside(declared, self.width * (2 * source.uniform(rows, declared.dim) - 1))

    def anywhere(self, declared: Control, source: Source, rows: int, farthest: float = _EXPLORED) -> Tensor:
        """(rows, p): the same, out to the bounds. Each order of magnitude on the way is as likely as any other."""
        if declared.choices is not None:
            return self.nearby(declared, source, rows)
        shares = (_TO_THE_END * (2 * source.uniform(rows, declared.dim) - 1)).clamp(-1, 1)
        to_the_bound = torch.where(shares > 0, declared.high - self.centre, self.centre - declared.low)
        widths = (to_the_bound / self.width).nan_to_num(1.0, farthest).clamp(min=1)
        order = (_TO_THE_END * source.uniform(rows, 1)).clamp(max=1)
        return self._inside(declared, shares * self.width * widths**order)

    def around(self, declared: Control, source: Source, controls: Tensor) -> Tensor:
        """Each of the controls (rows, p), varied a little."""
        if declared.choices is not None:
            return controls
        moves = (controls - self.centre) / self.width
        moves = moves + _VARIATION * moves.abs().amax(1, keepdim=True) * source.normal(*controls.shape)
        return self._inside(declared, self.width * moves.clamp(-WORKING_BOX, WORKING_BOX))

    def _inside(self, declared: Control, moves: Tensor) -> Tensor:
        margin = torch.minimum(INSIDE_A_BOUND * self.width, (declared.high - declared.low) / 2)
        return (self.centre + moves).clamp(declared.low + margin, declared.high - margin)


def constant_policy(controls: Tensor) -> Policy:
    """Each path keeps to its own of the controls (batch, p), as far as that is admissible."""

    def policy(segment: Equation, point: Point) -> Tensor:
        box, choices = Box.at(segment.problem, point), segment.control.choices
        nearest = box.nearest(controls)
        if choices is None:
            return nearest
        distances = torch.where(box.holds(choices[:, None]), (choices[:, None] - nearest).abs().sum(2), torch.inf)
        return choices[distances.min(0).indices]

    return policy


class Detours(NamedTuple):
    """Each path leaves its policy from `start` to `stop`, some share of the way toward a control of its own.

    Among finitely many choices, the share is the chance of leaving it on each step. `toward` is (batch, p), and the
    others are (batch, 1).
    """

    toward: Tensor
    shares: Tensor
    start: Tensor
    stop: Tensor

    @classmethod
    def drawn(
        cls, equation: Equation, control_range: ControlRange, source: Source, boldness: Tensor,
        farthest: float = _EXPLORED,
    ) -> "Detours":  # fmt: skip
        """`boldness`, (batch, 1), is from 0, for a path that keeps to the policy, to 1."""
        rows, first, horizon = len(boldness), equation.grid.times[0], equation.grid.horizon
        toward = control_range.anywhere(equation.control, source, rows, farthest)
        shares = boldness * (_TO_THE_END * source.uniform(rows, 1)).clamp(max=1).square()
        stop = _TO_THE_END * horizon * source.uniform(rows, 1)
        # Half of them begin at once, since a far region takes time to reach.
        start = stop * (2 * source.uniform(rows, 1) - 1)
        return cls(toward, shares, first + start, first + stop)

    def rows(self, chosen: Tensor) -> "Detours":
        return Detours(*(field[chosen] for field in self))

    def followed_by(self, others: "Detours") -> "Detours":
        return Detours(*map(torch.cat, zip(self, others, strict=True)))

    def varied(self, equation: Equation, control_range: ControlRange, source: Source) -> "Detours":
        early, late = _VARIATION * (self.stop - self.start).abs() * source.normal(2, *self.start.shape)
        toward = control_range.around(equation.control, source, self.toward)
        return Detours(toward, self.shares, self.start + early, self.stop + late)

    def leaving(self, policy: Policy, source: Source) -> Policy:
        toward = constant_policy(self.toward)

        def with_detours(segment: Equation, point: Point) -> Tensor:
            own, other = policy(segment, point), toward(segment, point)
            shares = self.shares * ((point.t >= self.start) & (point.t < self.stop))
            if segment.control.choices is None:
                return own.lerp(other, shares)
            return torch.where(source.uniform(*shares.shape) < shares, other, own)

        return with_detours
