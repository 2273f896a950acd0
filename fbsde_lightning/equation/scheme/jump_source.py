"""One source of jumps, together with what the problem says that it does."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...noise.jumps import Jumps, JumpStep
from ..coefficients import call, overrides

# How many of a step's jumps are told apart when all have one size. Any more share the places.
_EVENTS = 8
_NUMBERS_AT_ONCE = 2**22


class Rule(NamedTuple):
    """Nodes (Q, q) and weights (Q,) for an integral against nu."""

    nodes: Tensor
    weights: Tensor


class Rules(NamedTuple):
    moves: Rule
    """For the compensator."""
    terms: Rule
    """For the driver's jump term."""


class JumpSource:
    """The source number `index` of a problem. Methods take n rows, as the problem's do."""

    def __init__(self, problem: Any, index: int) -> None:
        several = isinstance(problem.jumps, tuple)
        self.problem, self.index = problem, index
        self.law: Jumps = problem.jumps[index] if several else problem.jumps
        self._label = index if several else None
        # Whether a step's jumps can be taken one after another.
        self.itemised = self.law.counted and not overrides(problem, "after_jumps")

    def jump(self, t: Tensor, x: Tensor, mark: Tensor) -> Tensor:
        return call(self.problem, "jump", t, x, mark, source=self._label)

    def intensity(self, t: Tensor, x: Tensor) -> Tensor:
        return call(self.problem, "intensity", t, x, source=self._label)

    def weight(self, mark: Tensor) -> Tensor:
        return call(self.problem, "jump_weight", mark, source=self._label)

    def integrand(self, t: Tensor, x: Tensor, mark: Tensor, u: Tensor) -> Tensor:
        return call(self.problem, "jump_integrand", t, x, mark, u, source=self._label)

    def after(self, t: Tensor, x: Tensor, jumps: JumpStep) -> Tensor:
        return call(self.problem, "after_jumps", t, x, jumps, source=self._label)

    def compensator(self, t: Tensor, x: Tensor) -> Tensor:
        return call(self.problem, "jump_compensator", t, x, source=self._label)

    def per_unit_time(self, t: Tensor, x: Tensor, integral: Tensor) -> Tensor:
        """A Cox source's nu is per unit of intensity."""
        if not self.law.state_dependent:
            return integral
        return integral * self.intensity(t, x).view(-1, *[1] * (integral.ndim - 1))

    @property
    def rules(self) -> Rules:
        """Those that the pilot fitted to this problem. Before that, all the atoms of the law."""
        if fitted := self.problem.fitted_step.rules:
            return fitted[self.index]
        return Rules(Rule(*self.law.fine_quadrature(self.problem.dt)), Rule(*self.law.quadrature(self.problem.dt)))

    def at_nodes(self, t: Tensor, x: Tensor, nodes: Tensor) -> Tensor:
        """The move that each node would cause on each row, (Q, n, d)."""
        count = len(nodes)
        moves = self.jump(t.repeat(count, 1), x.repeat(count, 1), nodes.repeat_interleave(len(x), 0))
        return moves.reshape(count, *x.shape)

    def mean_move(self, t: Tensor, x: Tensor, rule: Rule) -> Tensor:
        """∫ jump dnu, (n, d), without the intensity of a Cox source."""
        if len(rule.nodes) == 1:
            return self.jump(t, x, rule.nodes.to(x).expand(len(x), -1)) * rule.weights.to(x)
        chunk = max(1, _NUMBERS_AT_ONCE // max(x.numel(), 1))
        total = 0
        for nodes, weights in zip(rule.nodes.to(x).split(chunk), rule.weights.to(x).split(chunk), strict=True):
            total = total + weights @ self.at_nodes(t, x, nodes).flatten(1)
        return torch.as_tensor(total).view_as(x)

    def summed(self, t: Tensor, x: Tensor, marks: Tensor, weights: Tensor, kept: Any = None) -> Tensor:
        """Σ weights * jump(marks) over the slots, (n, d). `kept(rows, slots)` may give a factor for each term."""
        if kept is None and weights.shape[1] == 1 and weights.stride(0) == 0:
            # Every row has the same number of jumps, so none needs to be picked out.
            return self.jump(t, x, marks[:, 0]) * weights
        rows, slots = occupied(weights)
        moves = self.jump(t[rows], x[rows], marks[rows, slots]) * weights[rows, slots, None] if len(rows) else x[:0]
        return torch.zeros_like(x).index_add(0, rows, moves if kept is None else moves * kept(rows, slots))

    def event_slots(self, slots: int) -> int:
        """How many separate events a step has room for, if it has so many slots for marks."""
        if not self.itemised:
            return 1
        return _EVENTS if slots == 1 and self.law.state_dependent else slots

    def events(self, jumps: JumpStep) -> tuple[Tensor, Tensor]:
        """The marks (n, slots, q) and weights (n, slots) of an itemised source, one jump to a slot."""
        if jumps.marks.shape[1] > 1 or not self.law.state_dependent:
            return jumps.marks, jumps.weights
        taken = torch.arange(_EVENTS, device=jumps.count.device) < jumps.count
        return jumps.marks.expand(-1, _EVENTS, -1), taken * (jumps.count / _EVENTS).clamp(min=1)


def sources_of(problem: Any) -> list[JumpSource]:
    count = len(problem.jumps) if isinstance(problem.jumps, tuple) else int(problem.jumps is not None)
    return [JumpSource(problem, index) for index in range(count)]


def occupied(weights: Tensor) -> tuple[Tensor, Tensor]:
    """The rows and slots that may hold a jump. Off the CPU that is all, since looking would make the device wait."""
    if weights.device.type == "cpu":
        rows, slots = weights.nonzero(as_tuple=True)
        return rows, slots
    index = torch.arange(weights.numel(), device=weights.device)
    return index // weights.shape[1], index % weights.shape[1]
