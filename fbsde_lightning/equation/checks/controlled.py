"""What a control problem may not have, and the shape of its bounds."""

from torch import Tensor

from ...core.errors import InputError
from ..coefficients import SIGNATURES, Point, call, overrides, takes
from ..control import Box
from ..equation import Equation
from ..problem import Problem
from ..scheme.jump_source import sources_of


def refusal(problem: Problem, feature: str) -> InputError:
    return InputError(f"{type(problem).__name__} has a control, which cannot be combined with {feature}")


def refuse_what_does_not_combine(problem: Problem) -> None:
    """As far as the declarations tell."""
    declared = problem.declarations
    found = {
        "a mean field": declared.mean_field,
        "common noise": problem.common_noise,
        "early exercise": declared.exercise,
        "a Y with several components": problem.value_dim > 1,
        "discrete=True": declared.discrete,
        "a step of its own": overrides(problem, "step"),
        "after_jumps": problem.jumps is not None and overrides(problem, "after_jumps"),
        "infinitely many jumps": not all(source.law.counted for source in sources_of(problem)),
    }
    if feature := next((name for name, present in found.items() if present), None):
        raise refusal(problem, feature)
    readers = [name for name, signature in SIGNATURES.items() if "control" in signature.optional]
    if not any(overrides(problem, name) and "control" in takes(problem, name) for name in readers):
        raise InputError(
            f"{type(problem).__name__} has a control, but no method takes it; "
            "add the argument, as in drift(self, t, x, y, control)"
        )
    reads = "control" in takes(problem, "jump") or "control" in takes(problem, "intensity")
    if reads and overrides(problem, "jump_compensator") and "control" not in takes(problem, "jump_compensator"):
        raise InputError(f"{type(problem).__name__}.jump_compensator must take control, since the jumps do")


def check_control_bounds(equation: Equation, point: Point) -> None:
    ends, shape = call(equation.problem, "control_bounds", point), (len(point.x), equation.control.dim)

    def fits(end: object) -> bool:
        return isinstance(end, int | float) or (isinstance(end, Tensor) and end.shape in ((), shape))

    if not (isinstance(ends, tuple | list) and len(ends) == 2 and all(map(fits, ends))):
        raise InputError(
            f"{equation.name}.control_bounds must return low and high, each a number or a tensor of shape "
            f"(n, p) = {shape} for n = {shape[0]} rows"
        )
    require_some_control(equation, Point(point.t[:1] * 0, equation.start[None]))


def require_some_control(equation: Equation, point: Point) -> None:
    box, choices = Box.at(equation.problem, point), equation.control.choices
    possible = (box.low <= box.high).all(1) if choices is None else box.holds(choices[:, None]).any(0)
    if not possible.all():
        row = int(possible.int().argmin())
        state = ", ".join(f"{value:.4g}" for value in point.x[row, :6].tolist())
        raise InputError(
            f"{equation.name}.control_bounds leaves no control at t = {point.t[row, 0]:.3g}, x = ({state})"
        )
