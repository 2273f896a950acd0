"""The Hamiltonian of a control problem at some points, as a function of the control, and its maximum."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.derivatives import differentiate
from ..equation.coefficients import Point
from ..equation.control import Box
from ..equation.equation import Equation
from ..networks.policy import Options
from ..noise.source import Source
from ..simulation.exploration import constant_policy
from .control_scheme import ControlScheme

# From the policy's control, a smooth maximum is reached to some percent of the gap in so many steps.
_ASCENTS = 8
# In widths of the control: the first step, and the longest. Much further out, u's differences say little.
_FIRST_STEP, _LONGEST_STEP = 0.02, 2.0
# Other options are tried for at most so many components, and so many controls are drawn from the whole range.
_COMPONENTS_TRIED, _DRAWN = 4, 6
# Each control's row stands for dozens of points, so this many fill the processor's cache.
_ROWS = 2048


@dataclass
class Hamiltonian:
    """The generator under a control, applied to the learned u, plus the driver. It is negated for a minimum.

    It also holds ∂u/∂t, which no control changes. Where a term is not finite, it is minus infinity.
    """

    scheme: ControlScheme
    segment: Equation
    point: Point
    span: Tensor
    """(n, 1): it is taken over so long a time from the point's."""
    seed: int

    def __call__(self, controls: Tensor) -> Tensor:
        """(count, n), for controls (count, n, p)."""
        pieces = controls.split(max(_ROWS // controls.shape[1], 1))
        found = [self._at(piece.flatten(0, 1), len(piece)) for piece in pieces]
        return torch.cat(found).view(controls.shape[:2]).nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def _at(self, control: Tensor, copies: int = 1) -> Tensor:
        point, span = self.point.tiled(copies)._replace(control=control), self.span.repeat(copies, 1)
        return self.segment.control.sense * self.scheme.residual_under(self.segment, point, span, self.source())

    def source(self) -> Source:
        """It starts anew each time, so that the steps of an ascent meet the same draws."""
        return Source(self.seed, self.point.x.device, self.point.x.dtype)

    def options(self) -> Options:
        return self.scheme.policy.options(self.segment, self.point)

    def with_slope(self, control: Tensor) -> tuple[Tensor, Tensor]:
        """Its value (n,) and its gradient (n, p), at one control for each row."""
        value, slope = differentiate(self._at, control)
        slope = torch.zeros_like(control) if slope is None else slope[:, 0].nan_to_num(0.0, 0.0, 0.0)
        return value[:, 0].nan_to_num(-torch.inf, -torch.inf, -torch.inf), slope

    def drawn(self, source: Source) -> Tensor:
        """(n, p): admissible controls from all over the range."""
        controls = self.scheme.policy.control_range.anywhere(self.segment.control, source, len(self.point.x))
        return constant_policy(controls.to(self.point.x))(self.segment, self.point)

    def gap(self) -> Tensor:
        """(n,): how far the policy's control falls short of the best one that a search finds."""
        options, source = self.options(), self.source()
        own, (rows, groups, _) = options.control(options.picked), options.scores.shape
        tried = [own]
        for group in range(min(groups, _COMPONENTS_TRIED)):
            varied = group + _COMPONENTS_TRIED * source.integers(-(-(groups - group) // _COMPONENTS_TRIED), rows)
            tried += list(options.with_each_option(varied, self.scheme.policy.possible))
        if options.raw_guess is None:
            values = self(torch.stack(tried))
            return values.amax(0) - values[0]
        controls = torch.stack([*tried, *(self.drawn(source) for _ in range(_DRAWN))])
        values = self(controls)
        # The best of the others may lie on another hill, and be the higher only once it has been climbed.
        rival = controls[len(tried) :].take_along_dim(values[len(tried) :].argmax(0)[None, :, None], 0)[0]
        best = controls.take_along_dim(values.argmax(0)[None, :, None], 0)[0]
        return torch.stack([values.amax(0), self._climbed(best), self._climbed(rival)]).amax(0) - values[0]

    def _climbed(self, control: Tensor) -> Tensor:
        """(n,): the highest value on a projected ascent, with the step lengths of Barzilai and Borwein (1988)."""
        policy = self.scheme.policy
        box, width = policy.working_box(Box.at(self.segment.problem, self.point)), policy.width.to(control)
        control = box.nearest(control)
        value, slope = self.with_slope(control)
        length = _FIRST_STEP / (slope * width).abs().amax(1, keepdim=True).clamp(min=1e-30)
        for _ in range(_ASCENTS):
            move = (length * slope * width).clamp(-_LONGEST_STEP, _LONGEST_STEP)
            tried = box.nearest(control + move * width)
            new_value, new_slope = self.with_slope(tried)
            move = (tried - control) / width
            bend = -(move * (new_slope - slope) * width).sum(1, keepdim=True)
            secant = torch.where(bend > 0, move.square().sum(1, keepdim=True) / bend, torch.inf)
            better = (new_value > value)[:, None]
            length = torch.minimum(secant, length * torch.where(better, 8.0, 0.25))
            control, slope = torch.where(better, tried, control), torch.where(better, new_slope, slope)
            value = torch.maximum(value, new_value)
        return value
