"""The learned feedback control."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..equation.coefficients import Point, overrides
from ..equation.control import Box
from ..equation.equation import Equation
from ..simulation.exploration import INSIDE_A_BOUND, WORKING_BOX, ControlRange
from ..simulation.pilot.pilot import Pilot
from .control_inputs import SmoothInputs, tamed
from .perceptron import Architecture

# A switch is sharp once the scores differ by tens, and a network is quickest to learn outputs of size one.
_SCORE_GAIN = 10.0
# A component has a smooth guess, its two bounds and zero.
_OPTIONS = 4
# In widths from the centre. The local optimum that was passed lies a whole width away.
_FENCE = 0.25


class Options(NamedTuple):
    """What a policy picks from. A box has a group for each component, and finitely many choices make one group."""

    controls: Tensor
    """(n, groups, options, components in a group)"""
    scores: Tensor
    """(n, groups, options): minus infinity for an option that is not open."""
    raw_guess: Tensor | None
    """(n, p): the first option, before it is held inside the box."""

    @property
    def picked(self) -> Tensor:
        """(n, groups)"""
        return self.scores.argmax(2)

    def control(self, picked: Tensor) -> Tensor:
        """(n, p)"""
        return self.controls.take_along_dim(picked[:, :, None, None], 2).flatten(1)

    def with_each_option(self, group: Tensor, options: list[int]) -> Tensor:
        """(options, n, p): the picked control, with each of these options in turn for one group (n,) on each row.

        One that is not open leaves the control as it is.
        """
        picked, varied = self.picked, group[:, None] == torch.arange(self.scores.shape[1], device=group.device)
        changed = (torch.where(varied & self.scores[..., option].isfinite(), option, picked) for option in options)
        return torch.stack([self.control(each) for each in changed])


class PolicyNetwork(nn.Module):
    """One network guesses a smooth control. Another scores that guess against the bounds and against zero.

    So a bang-bang control switches at once, and a store with a cost of trading rests at exactly zero. Among finitely
    many choices there are only scores.

    Attributes:
        possible: The options that may be open for some group at some state.
    """

    centre: Tensor
    width: Tensor
    _is_fenced_in = False

    def __init__(self, pilot: Pilot, inputs: SmoothInputs, shape: Architecture) -> None:
        super().__init__()
        assert pilot.control_range is not None
        declared, self._inputs = pilot.equation.control, inputs.forward
        self.register_buffer("centre", pilot.control_range.centre.clone())
        self.register_buffer("width", pilot.control_range.width.clone())
        if declared.choices is not None:
            self.scores = inputs.network(1, len(declared.choices), shape)
            self.possible = list(range(len(declared.choices)))
            return
        self.scores = inputs.network(1, declared.dim * (_OPTIONS - 1), shape)
        narrows, (low, high) = overrides(pilot.equation.problem, "control_bounds"), (declared.low, declared.high)
        is_open = (low.isfinite() | narrows, high.isfinite() | narrows, (low < 0) & (high > 0))
        self.possible = [0, *(option for option, able in enumerate(is_open, 1) if able.any())]
        self.guess = inputs.network(1, declared.dim, shape)
        # Many controls are nearly linear in the state, also far out.
        self.linear = nn.Parameter(torch.zeros(inputs.size, declared.dim))

    @property
    def control_range(self) -> ControlRange:
        return ControlRange(self.centre, self.width)

    @contextmanager
    def fenced_in(self, fenced: bool) -> Iterator[None]:
        """Keeps the control near the centre, where a u that is still poor would lead it back to a local optimum."""
        self._is_fenced_in = fenced
        try:
            yield
        finally:
            self._is_fenced_in = False

    def forward(self, segment: Equation, point: Point) -> Tensor:
        """(n, p)"""
        options = self.options(segment, point)
        return options.control(options.picked)

    def options(self, segment: Equation, point: Point) -> Options:
        inputs, box = tamed(self._inputs(segment, point.t, point.x)), Box.at(segment.problem, point)
        scores = _SCORE_GAIN * self.scores(inputs)
        if (choices := segment.control.choices) is not None:
            scores = torch.where(box.holds(choices[:, None]).T, scores, -torch.inf)
            return Options(choices.expand(len(inputs), 1, -1, -1), scores[:, None], None)
        raw = self.centre + self.width * (self.guess(inputs) + inputs @ self.linear.to(inputs))
        guess, zero = self.working_box(box).nearest(raw.detach()), torch.zeros_like(raw)
        controls = torch.stack([guess, box.low, box.high, zero], 2)
        is_open = torch.stack([box.low.isfinite(), box.high.isfinite(), (box.low < 0) & (box.high > 0)], 2)
        scores = torch.where(is_open & (not self._is_fenced_in), scores.unflatten(1, (-1, _OPTIONS - 1)), -torch.inf)
        # The guess has the score zero, and wins a tie.
        return Options(controls.nan_to_num(0.0, 0.0, 0.0).unsqueeze(3), torch.cat([zero[..., None], scores], 2), raw)

    def working_box(self, box: Box) -> Box:
        """Where the guess may lie: just inside the bounds, and finite where there are none."""
        margin, reach = torch.minimum(INSIDE_A_BOUND * self.width, (box.high - box.low) / 2), WORKING_BOX * self.width
        middle = box.nearest(self.centre)
        low = torch.where(box.low.isfinite(), box.low + margin, middle - reach)
        working = Box(low, torch.where(box.high.isfinite(), box.high - margin, middle + reach))
        if self._is_fenced_in:
            return Box(*(working.nearest(self.centre + side * _FENCE * self.width) for side in (-1, 1)))
        return working
