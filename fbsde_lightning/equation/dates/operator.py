"""The map from Y just after a date to Y just before it, and its linearisation.

    Y(t-) = inside * max(obstacle, event_value(t, x, Y(t+))) + (1 - inside) * exit_value

Fields lead with (dates, batch).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.columns import matrix_times_vector
from ...core.derivatives import slopes


class Settlement(NamedTuple):
    """Y(t-) = slope Y(t+) + paid, with the decisions held as the learned continuation value makes them."""

    slope: Tensor
    """(..., k, k), or (..., 1, 1) for a multiple of the identity."""
    paid: Tensor
    """(..., k)"""
    exercised: Tensor
    """(..., 1), bool"""

    def settle(self, continuation: Tensor) -> Tensor:
        return times_vector(self.slope, continuation) + self.paid

    def on_date(self, place: int) -> "Settlement":
        return Settlement(*(field[place] for field in self))


def times_vector(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Matrices (..., k, k) or (..., 1, 1), times vectors (..., k)."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0] * vectors
    return matrix_times_vector(matrices, vectors)


class Event(NamedTuple):
    places: list[int]
    """Which of an arrival's dates have the event."""
    function: Callable[[Tensor], Tensor]
    """From Y after to Y before, on the rows of those dates, one date after the other."""

    def apply(self, y: Tensor) -> Tensor:
        before = y.clone()
        before[self.places] = self.function(y[self.places].flatten(0, 1)).unflatten(0, (len(self.places), -1))
        return before

    def jacobian(self, y: Tensor) -> Tensor:
        jacobian = torch.eye(y.shape[2]).to(y).repeat(*y.shape[:2], 1, 1)
        [on_rows] = slopes(self.function, y[self.places].flatten(0, 1))
        jacobian[self.places] = on_rows.unflatten(0, (len(self.places), -1))
        return jacobian


class Arrival(NamedTuple):
    """All that paths meet on some dates, as far as their states decide it."""

    inside: Tensor
    """(..., 1): the chance of having stayed in the domain since the date before."""
    exit_value: Tensor
    """(..., k)"""
    obstacle: Tensor
    """(..., 1): minus infinity where there is no right to exercise."""
    event: Event | None

    def value(self, continuation: Tensor, floor: float = -torch.inf) -> Tensor:
        """Y just before, with the decisions that are best if `continuation` is Y just after."""
        held = continuation if self.event is None else self.event.apply(continuation)
        kept = torch.where(self.obstacle > held.clamp(min=floor), self.obstacle, held)
        return torch.where(self.inside == 1, kept, self.inside * kept + (1 - self.inside) * self.exit_value)

    def linearised(self, continuation: Tensor, floor: float) -> Settlement:
        """`floor` is a value that going on is known to reach, whatever the network says."""
        held, slope, offset = continuation, continuation.new_ones(1, 1), continuation.new_zeros(())
        if self.event is not None:
            held, slope = self.event.apply(continuation), self.event.jacobian(continuation)
            offset = held - times_vector(slope, continuation)
        exercised = self.obstacle > held[..., :1].clamp(min=floor)
        paid = self.inside * torch.where(exercised, self.obstacle, offset) + (1 - self.inside) * self.exit_value
        return Settlement((self.inside * ~exercised).unsqueeze(-1) * slope, paid, exercised)

    def with_rights_on(self, kept: Tensor) -> "Arrival":
        """Exercise is offered only on the dates where `kept`, (dates, batch), holds."""
        return self._replace(obstacle=torch.where(kept.unsqueeze(2), self.obstacle, -torch.inf))
