"""The two failures that are reported without a traceback, and the parameter checks that raise the first."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """A mistake in what the user gave. The message is short and names the cause."""


class UnsuitableSolverError(InputError):
    """This solver cannot handle this problem, though others can."""


class DivergenceError(RuntimeError):
    """Training produced a loss that is not finite."""


def shown(value: object) -> str:
    """A user's value, cut to fit in a one-line message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one."""
    lowered = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1, cutoff=0.5)
    if nearest:
        return InputError(f"unknown {kind} {shown(name)}; did you mean '{lowered[nearest[0]]}'?")
    options = ", ".join(list(lowered.values())[:16]) or "none"
    return InputError(f"unknown {kind} {shown(name)}; the choices are: {options}")


def real(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    least: float | None = None,
    below: float | None = None,
    most: float | None = None,
) -> float:
    """`value` as a finite float inside the given strict (above, below) and loose (least, most) bounds."""
    try:
        finite = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    except OverflowError:
        finite = False
    if not finite:
        raise InputError(f"{name} must be a finite number, got {shown(value)}")
    for broken, words, bound in (
        (above is not None and value <= above, "above", above),
        (least is not None and value < least, "at least", least),
        (below is not None and value >= below, "below", below),
        (most is not None and value > most, "at most", most),
    ):
        if broken:
            raise InputError(f"{name} must be {words} {bound:.10g}, got {value:.10g}")
    return float(value)


def whole(name: str, value: Any, *, least: int = 1, most: int | None = None) -> int:
    """`value` as an integer inside the bounds. A float such as 1e3 counts."""
    if not real(name, value, least=least, most=most).is_integer():
        raise InputError(f"{name} must be a whole number, got {shown(value)}")
    return int(value)


def choice(name: str, value: Any, options: Iterable[str]) -> None:
    options = list(options)
    if value not in options:
        raise unknown(name, value, options)
