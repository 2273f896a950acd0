"""The value network."""

import torch
from torch import Tensor, nn

from ..equation.equation import Equation
from ..simulation.pilot.pilot import Pilot
from ..storage.recipes import Recipe
from .inputs import Inputs
from .perceptron import Architecture


class ValueNetwork(nn.Module):
    """u(t, x), (n, k): the pilot's guess, a learned level for each date, and a network, in units of Y's spread.

    Without `every_date` it is u(0, x) alone, and for a fixed initial state that is just the level. It is the
    continuation value: Y just after all that happens on the date.
    """

    guess: Tensor
    spread: Tensor
    scale: Tensor

    def __init__(self, pilot: Pilot, inputs: Inputs, shape: Architecture, every_date: bool, own: Recipe | None) -> None:
        super().__init__()
        equation = pilot.equation
        k, dates, self._grid = equation.value_dim, equation.steps if every_date else 1, equation.grid
        self._period_ends = equation.calendar.period_ends
        constant = not every_date and equation.problem.initial_distribution is None
        # Format 1 checkpoints with a single date have no network either.
        constant |= dates == 1 and equation.problem.initial_distribution is None and own is None
        self.network = None if constant else inputs.network(k, 1, shape, own=own)
        self.levels = nn.Parameter(torch.zeros(dates * k), requires_grad=constant or not shape.plain)
        self.register_buffer("guess", torch.zeros(dates, k) if shape.plain else pilot.mean_value[:dates].clone())
        self.register_buffer("scale", torch.ones(k) if shape.plain else pilot.value_scale.clone())
        self.register_buffer("spread", pilot.value_scale.clone())

    def baseline(self, equation: Equation) -> Tensor:
        """The part of u that depends on the date alone, (steps, k)."""
        return self.on_grid(torch.addcmul(self.guess, self.levels.view_as(self.guess), self.scale), equation)

    def on_grid(self, by_date: Tensor, equation: Equation) -> Tensor:
        """Values (dates, k) on the problem's own dates, carried over to the equation's along straight lines."""
        if equation.grid == self._grid:
            return by_date
        if len(by_date) == 1:
            return by_date.expand(equation.steps, -1)
        own, times = self._grid.tensor(by_date.device, by_date.dtype)[:-1], equation.times[:-1]
        later = torch.searchsorted(own, times, right=True).clamp(1, len(own) - 1)
        share = (times - own[later - 1]) / (own[later] - own[later - 1])
        if self._period_ends:
            # The level jumps at an event, so no line is drawn across one.
            at_event = torch.isin(later, later.new_tensor(self._period_ends))
            share = torch.where(at_event, (share >= 1 - 1e-4).to(share.dtype), share)
        return by_date[later - 1].lerp(by_date[later], share.clamp(max=2)[:, None])

    def level_errors(self, errors: Tensor, equation: Equation) -> Tensor:
        """Errors (steps, k) on the equation's grid, on the levels' own dates and in their units."""
        dates = [min(equation.grid.index(time), equation.steps - 1) for time in self._grid.times[: len(self.guess)]]
        return (errors[dates].nan_to_num(0.0, 0.0, 0.0) / self.scale).flatten()

    def forward(self, inputs: Tensor, baseline: Tensor) -> Tensor:
        if self.network is None:
            return baseline.expand(len(inputs), -1)
        return torch.addcmul(baseline, self.network(inputs), self.scale)
