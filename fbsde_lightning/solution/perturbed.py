"""The real numbers among a problem's arguments, and the problem with one of them moved."""

import logging
import numbers
from typing import Any, NamedTuple

import numpy as np
import torch

from ..core.errors import InputError, shown, unknown
from ..core.parts import PACKAGE, Part, arguments
from ..equation.problem import Problem
from ..storage.building import parameters

INITIAL_STATE = "initial_state"


class Entry(NamedTuple):
    """One real number: an argument, or the item `index` of an argument that is a list."""

    name: str
    index: int | None  # type: ignore[assignment]
    value: float

    @property
    def label(self) -> str:
        return self.name if self.index is None else f"{self.name}[{self.index}]"


def _is_real(value: Any) -> bool:
    if isinstance(value, torch.Tensor | np.ndarray):
        return value.ndim == 0
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_pair(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2 and all(map(_is_real, value))


def entries(problem: Problem, name: str) -> list[Entry]:
    """A dotted name reaches into a part. Of a shipped class's [time, value] pairs, the values count."""
    if name == INITIAL_STATE:
        return [Entry(name, index, value) for index, value in enumerate(problem.initial_state.tolist())]
    if not isinstance(name, str):
        raise InputError(f"name one argument of {type(problem).__name__}, got {shown(name)}")
    value: Any = problem
    for piece in name.split("."):
        if not isinstance(value, Part):
            raise InputError(f"{name}: {shown(value)} has no arguments that a dotted name could reach")
        owner, known = type(value), arguments(value)
        if piece not in known:
            raise unknown(f"argument of {owner.__name__}", piece, [*known, INITIAL_STATE])
        value = known[piece]
    declared = parameters(owner).get(piece)
    if declared is not None and declared.annotation in (int, int | None):
        raise InputError(f"{name} is a whole number, so Y0 has no derivative in it")
    if _is_real(value):
        return [Entry(name, None, float(value))]
    listed = list(value) if isinstance(value, list | tuple | torch.Tensor | np.ndarray) else []
    if listed and all(map(_is_pair, listed)) and piece != "correlation" and owner.__module__.startswith(PACKAGE):
        listed = [pair[1] for pair in listed]
    if not listed or not all(map(_is_real, listed)):
        inner = (
            f"; name one of its arguments, as in {name}.{next(iter(arguments(value)), '')}"
            if isinstance(value, Part)
            else ""
        )
        kind = type(value).__name__ if isinstance(value, Part) else shown(value)
        raise InputError(f"{name} is {kind}, and not a real number or a list of them{inner}")
    return [Entry(name, index, float(item)) for index, item in enumerate(listed)]


def moved(part: Any, entry: Entry, value: float) -> Any:
    """The problem or part built again, with the entry at this value."""
    first, _, rest = entry.name.partition(".")
    given = arguments(part)
    old = given[first]
    if rest:
        given[first] = moved(old, entry._replace(name=rest), value)
    elif isinstance(old, torch.Tensor | np.ndarray):
        given[first] = old * 1.0
        given[first][() if entry.index is None else entry.index] = value
    elif entry.index is None:
        given[first] = value
    else:
        item = [old[entry.index][0], value] if _is_pair(old[entry.index]) else value
        given[first] = [*old[: entry.index], item, *old[entry.index + 1 :]]
    # The constructor has given its notes once already.
    logger = logging.getLogger(PACKAGE)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with torch.random.fork_rng(devices=[]):
            other = type(part)(**given)
    finally:
        logger.setLevel(level)
    for name in part.features_chosen_by if isinstance(part, Problem) else ():
        setattr(other, name, getattr(part, name))
    return other
