"""One source of jumps, together with what the problem says that it does."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ...noise.jumps import JumpStep, single_jumps
from ..coefficients import Point, call, overrides

if TYPE_CHECKING:
    from ..problem import Problem

# How many of a step's jumps are told apart when all have one size. Any more share the places.
_TOLD_APART = 8
# In one call of a quadrature, which keeps it to some tens of megabytes.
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

    def __init__(self, problem: "Problem", index: int) -> None:
        assert problem.jumps is not None
        self.problem, self.index = problem, index
        self.law = problem.jumps[index] if isinstance(problem.jumps, tuple) else problem.jumps
        # What the problem's methods get as `source`.
        self.label = index if isinstance(problem.jumps, tuple) else None
        # Whether a step's jumps can be taken one after another.
        self.itemised = self.law.counted and not overrides(problem, "after_jumps")

    def jump(self, point: Point, mark: Tensor) -> Tensor:
        return call(self.problem, "jump", point, mark=mark, source=self.label)

    def intensity(self, point: Point) -> Tensor:
        return call(self.problem, "intensity", point, source=self.label)

    def weight(self, mark: Tensor) -> Tensor:
        return call(self.problem, "jump_weight", mark=mark, source=self.label)

    def integrand(self, point: Point, mark: Tensor, u: Tensor) -> Tensor:
        return call(self.problem, "jump_integrand", point, mark=mark, u=u, source=self.label)

    def after(self, point: Point, jumps: JumpStep) -> Tensor:
        """The state after one step's jumps alone."""
        if overrides(self.problem, "after_jumps"):
            return call(self.problem, "after_jumps", point, jumps=jumps, source=self.label)
        return self.after_each_mark(point, jumps)

    def after_each_mark(self, point: Point, jumps: JumpStep) -> Tensor:
        return point.x + self.summed(point, jumps.marks, jumps.weights)

    def after_lone_jumps(self, point: Point, marks: Tensor) -> Tensor:
        """The states (Q, n, d) after one jump, for marks (Q, 1, q) or (Q, n, q)."""
        jumps = single_jumps(marks.expand(-1, len(point.x), -1).flatten(0, 1))
        return self.after(point.for_jumps().tiled(len(marks)), jumps).unflatten(0, (len(marks), -1))

    def compensator(self, point: Point) -> Tensor:
        if overrides(self.problem, "jump_compensator"):
            return call(self.problem, "jump_compensator", point, source=self.label)
        return self.compensator_by_quadrature(point)

    def compensator_by_quadrature(self, point: Point) -> Tensor:
        return self.per_unit_time(point, self.mean_move(point, self.rules.moves))

    def activity(self, point: Point) -> Tensor:
        """∫ |jump| dnu, (n, d)."""
        nodes, weights = self.rules.terms
        return self.per_unit_time(point, torch.tensordot(weights.abs(), self.at_nodes(point, nodes).abs(), 1))

    def per_unit_time(self, point: Point, integral: Tensor) -> Tensor:
        """A Cox source's nu is per unit of intensity."""
        if not self.law.state_dependent:
            return integral
        return integral * self.intensity(point).view(-1, *[1] * (integral.ndim - 1))

    @property
    def rules(self) -> Rules:
        """Those that the pilot fitted to this problem. Before that, all the atoms of the law."""
        if fitted := self.problem.fitted_step.rules:
            return fitted[self.index]
        return Rules(Rule(*self.law.fine_quadrature(self.problem.dt)), Rule(*self.law.quadrature(self.problem.dt)))

    def at_nodes(self, point: Point, nodes: Tensor) -> Tensor:
        """The move that each node would cause on each row, (Q, n, d)."""
        moves = self.jump(point.for_jumps().tiled(len(nodes)), nodes.repeat_interleave(len(point.x), 0))
        return moves.reshape(len(nodes), *point.x.shape)

    def mean_move(self, point: Point, rule: Rule) -> Tensor:
        """∫ jump dnu, (n, d), without the intensity of a Cox source."""
        x = point.x
        if len(rule.nodes) == 1:
            return self.jump(point, rule.nodes.to(x).expand(len(x), -1)) * rule.weights.to(x)
        chunk = max(1, _NUMBERS_AT_ONCE // max(x.numel(), 1))
        total = 0
        for nodes, weights in zip(rule.nodes.to(x).split(chunk), rule.weights.to(x).split(chunk), strict=True):
            total = total + weights @ self.at_nodes(point, nodes).flatten(1)
        return torch.as_tensor(total).view_as(x)

    def summed(
        self, point: Point, marks: Tensor, weights: Tensor, kept: Callable[[Tensor, Tensor], Tensor] | None = None
    ) -> Tensor:
        """Σ weights * jump(marks) over the slots, (n, d). `kept(rows, slots)` may give a factor for each term."""
        if kept is None and weights.shape[1] == 1 and weights.stride(0) == 0:
            # Every row has the same number of jumps, so none needs to be picked out.
            return self.jump(point, marks[:, 0]) * weights
        rows, slots = occupied(weights)
        moves = point.x[:0]
        if len(rows):
            moves = self.jump(point.for_jumps().rows(rows), marks[rows, slots]) * weights[rows, slots, None]
        return torch.zeros_like(point.x).index_add(0, rows, moves if kept is None else moves * kept(rows, slots))

    def jump_slots(self, slots: int) -> int:
        """How many separate jumps a step can hold, if it has so many slots for marks."""
        if not self.itemised:
            return 1
        return _TOLD_APART if slots == 1 and self.law.state_dependent else slots

    def one_by_one(self, jumps: JumpStep) -> tuple[Tensor, Tensor]:
        """The marks (n, slots, q) and weights (n, slots) of an itemised source, one jump to a slot."""
        if jumps.marks.shape[1] > 1 or not self.law.state_dependent:
            return jumps.marks, jumps.weights
        taken = torch.arange(_TOLD_APART, device=jumps.count.device) < jumps.count
        return jumps.marks.expand(-1, _TOLD_APART, -1), taken * (jumps.count / _TOLD_APART).clamp(min=1)


def sources_of(problem: "Problem") -> list[JumpSource]:
    count = len(problem.jumps) if isinstance(problem.jumps, tuple) else int(problem.jumps is not None)
    return [JumpSource(problem, index) for index in range(count)]


def occupied(weights: Tensor) -> tuple[Tensor, Tensor]:
    """The rows and slots that may hold a jump. Off the CPU that is all, since looking would make the device wait."""
    if weights.device.type == "cpu":
        rows, slots = weights.nonzero(as_tuple=True)
        return rows, slots
    index = torch.arange(weights.numel(), device=weights.device)
    return index // weights.shape[1], index % weights.shape[1]
