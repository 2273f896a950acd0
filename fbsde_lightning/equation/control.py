"""What a problem declares of its control, and which controls are admissible at a state."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..core.errors import InputError, shown, whole
from ..core.parts import Part
from .coefficients import Point, call, overrides
from .scheme.euler import flow

if TYPE_CHECKING:
    from .problem import Problem

# Training tries each choice at each of its points, and has a few outputs for each component.
_MOST_CHOICES, _MOST_COMPONENTS = 256, 1000
# A store that fills within a step is overfilled by at most this part of that step's move.
_PARTS_OF_A_STEP = 128


class Control(Part):
    """The base of `Maximize` and `Minimize`.

    Attributes:
        sense: 1 to maximise, and -1 to minimise.
        dim: p, the number of components.
        low, high: (p,): the box. With `choices`, it is the smallest that holds them.
        choices: (K, p), or None.
        resting: (p,): a control at which the methods can be tried before any policy is known.
    """

    sense: ClassVar[int]

    def __init__(
        self,
        low: float | Sequence[float] | Tensor = -math.inf,
        high: float | Sequence[float] | Tensor = math.inf,
        *,
        choices: Sequence[float] | Sequence[Sequence[float]] | Tensor | None = None,
    ) -> None:
        self.low, self.high = _checked_box(low, high)
        self.choices = None if choices is None else _checked_choices(choices)
        if self.choices is not None:
            if self.low.isfinite().any() or self.high.isfinite().any():
                raise InputError("a control takes either bounds or choices, but not both")
            self.low, self.high = self.choices.aminmax(dim=0)
        self.dim = whole("the number of the control's components", len(self.low), most=_MOST_COMPONENTS)
        inside = torch.zeros_like(self.low).clamp(self.low + 1, self.high - 1)
        self.resting = torch.where((self.high - self.low).isfinite(), (self.low + self.high) / 2, inside)
        if self.choices is not None:
            self.resting = self.choices[len(self.choices) // 2]


class Maximize(Control):
    """Makes Y the largest value that a feedback control can reach. Pass it to `Problem` as `control`.

    Args:
        low: The control's lower bound: a number, or one for each component. It may be infinite.
        high: Its upper bound, likewise.
        choices: In the place of bounds, a finite set: a list of numbers, or of lists with one for each component.
    """

    sense = 1


class Minimize(Control):
    """Makes Y the smallest value that a feedback control can reach. It takes the arguments of `Maximize`."""

    sense = -1


def _numbers(name: str, given: object, wanted: str) -> Tensor:
    try:
        numbers = torch.as_tensor(given, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError):
        numbers = torch.zeros(0)
    if not numbers.numel() or numbers.isnan().any():
        raise InputError(f"the control's {name} must be {wanted}, got {shown(given)}")
    return numbers


def _checked_box(low: object, high: object) -> tuple[Tensor, Tensor]:
    ends = [_numbers(name, end, "a number or a list of them") for name, end in (("low", low), ("high", high))]
    if max(end.ndim for end in ends) > 1 or len({len(end) for end in ends if end.ndim}) > 1:
        raise InputError("the control's low and high must be numbers, or lists of the same length")
    lows, highs = (end.clone() for end in torch.broadcast_tensors(*map(torch.atleast_1d, ends)))
    if not ((lows <= highs) & (lows < math.inf) & (highs > -math.inf)).all():
        raise InputError(f"the control's low must not be above its high, got {shown(low)} and {shown(high)}")
    return lows, highs


def _checked_choices(choices: object) -> Tensor:
    wanted = "a list of finite numbers, or of equally long lists"
    listed = _numbers("choices", choices, wanted)
    if listed.ndim not in (1, 2) or not listed.isfinite().all():
        raise InputError(f"the control's choices must be {wanted}, got {shown(choices)}")
    whole("the number of choices", len(listed), most=_MOST_CHOICES)
    return listed.reshape(len(listed), -1)


class Box(NamedTuple):
    """The admissible controls on n rows. Each end is (n, p), and may be infinite."""

    low: Tensor
    high: Tensor

    @classmethod
    def at(cls, problem: "Problem", point: Point) -> "Box":
        """The declared box, as `control_bounds` narrows it."""
        declared = problem.declarations.control
        assert declared is not None
        low, high = (end.to(point.x).expand(len(point.x), -1) for end in (declared.low, declared.high))
        if not overrides(problem, "control_bounds"):
            return cls(low, high)
        ends = call(problem, "control_bounds", point)
        return cls(*(torch.as_tensor(end, dtype=low.dtype, device=low.device).clamp(low, high) for end in ends))

    def nearest(self, control: Tensor) -> Tensor:
        return control.clamp(self.low, self.high)

    def holds(self, controls: Tensor) -> Tensor:
        """(..., n), for controls (..., n, p)."""
        return ((controls >= self.low) & (controls <= self.high)).all(-1)


def admissible_over_a_step(problem: "Problem", point: Point) -> Tensor:
    """The point's control, cut down where its own flow would carry X to states at which it is no longer admissible.

    The step then ends just beyond the first such state, so that a store is full by the problem's own test.
    """
    declared, control = problem.declarations.control, point.control
    assert declared is not None and control is not None
    if declared.choices is not None or not overrides(problem, "control_bounds"):
        return control

    def at_the_end(start: Point) -> Box:
        start = start._replace(y=torch.zeros_like(start.t), z=start.x.new_zeros(len(start.x), 1, problem.brownian_dim))
        return Box.at(problem, start.at(start.x + flow(problem, start) * problem.dt))

    later = Box.at(problem, point).nearest(at_the_end(point).nearest(control))
    rows = (later != control).any(1).nonzero()[:, 0]
    if not len(rows):
        return control
    shares = torch.linspace(0, 1, _PARTS_OF_A_STEP + 1).to(control)[:, None, None]
    tried = later[rows].lerp(control[rows], shares)
    flat = tried.flatten(0, 1)
    too_far = ~at_the_end(point.rows(rows).tiled(len(tried))._replace(control=flat)).holds(flat).view(len(tried), -1)
    return control.index_copy(0, rows, tried.take_along_dim(too_far.int().argmax(0)[None, :, None], 0)[0])
