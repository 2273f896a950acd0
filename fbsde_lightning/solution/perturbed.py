"""The real numbers among a problem's arguments, and the problem with one of them moved."""

import logging
import numbers
from typing import Any, NamedTuple

import numpy as np
import torch

from ..core.errors import InputError, shown, unknown
from ..core.parts import PACKAGE, Part, arguments
from ..equation.dates.calendar import EVENT_KINDS
from ..equation.problem import Problem
from ..equation.scheme.refinement import Refiner
from ..storage.building import parameters

INITIAL_STATE, TIME = "initial_state", "time"
_LISTS = (list, tuple, torch.Tensor, np.ndarray)


class Entry(NamedTuple):
    """One real number: an argument, or an item of one that is a list or a matrix."""

    name: str
    index: int | None  # type: ignore[assignment]
    value: float
    column: int | None = None
    symmetric: bool = False
    """Whether its mirror image in the matrix moves with it."""
    tenor: tuple[float, float] | None = None
    """Over which it holds, if it is a piece of a curve."""
    moves_the_start: bool = False
    """Whether it is the initial state or the present time, and so leaves the problem as it is."""

    @property
    def label(self) -> str:
        return self.name + "".join(f"[{place}]" for place in (self.index, self.column) if place is not None)


def _is_real(value: Any) -> bool:
    if isinstance(value, torch.Tensor | np.ndarray):
        return value.ndim == 0
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_pair(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2 and all(map(_is_real, value))


def entries(problem: Problem, name: str) -> list[Entry]:
    """A dotted name reaches into a part. Of a shipped class's [time, value] pairs, the values count."""
    if name == INITIAL_STATE:
        starts = enumerate(problem.initial_state.tolist())
        return [Entry(name, index, value, moves_the_start=True) for index, value in starts]
    if name == TIME and TIME not in arguments(problem):
        return [Entry(name, None, 0.0, moves_the_start=True)]
    if not isinstance(name, str):
        raise InputError(f"name one argument of {type(problem).__name__}, got {shown(name)}")
    value: Any = problem
    for piece in name.split("."):
        if not isinstance(value, Part):
            raise InputError(f"{name}: {shown(value)} has no arguments that a dotted name could reach")
        owner, known = type(value), arguments(value)
        if piece not in known:
            raise unknown(f"argument of {owner.__name__}", piece, [*known, INITIAL_STATE, TIME])
        value = known[piece]
    declared = parameters(owner).get(piece)
    if declared is not None and declared.annotation in (int, int | None):
        raise InputError(f"{name} is a whole number, so Y0 has no derivative in it")
    if _is_real(value):
        return [Entry(name, None, float(value))]
    listed = list(value) if isinstance(value, _LISTS) else []
    if listed and all(map(_is_pair, listed)) and piece != "correlation" and owner.__module__.startswith(PACKAGE):
        listed = [pair[1] for pair in listed]
    if listed and all(isinstance(row, _LISTS) and not _is_real(row) and all(map(_is_real, row)) for row in listed):
        return _of_a_matrix(problem, name, listed)
    if not listed or not all(map(_is_real, listed)):
        inner = (
            f"; name one of its arguments, as in {name}.{next(iter(arguments(value)), '')}"
            if isinstance(value, Part)
            else ""
        )
        kind = type(value).__name__ if isinstance(value, Part) else shown(value)
        raise InputError(f"{name} is {kind}, and not a real number or a list of them{inner}")
    tenors = problem.tenors_of_curves.get(name, ())
    is_curve = len(tenors) == len(listed) and all(map(_is_pair, value))
    return [Entry(name, i, float(item), tenor=tenors[i] if is_curve else None) for i, item in enumerate(listed)]


def checked_entries(refiner: Refiner, problem: Problem, name: str) -> list[Entry]:
    """The same, if a derivative in them can be had."""
    listed = entries(problem, name)
    if listed[0].moves_the_start and name == TIME and (reason := refiner.why_not):
        raise InputError(f"there is no theta, since {reason}; value_at gives the value on the grid's later dates")
    return listed


def _of_a_matrix(problem: Problem, name: str, rows: list[Any]) -> list[Entry]:
    """Row after row. Of one that must stay symmetric, as a correlation matrix must, only those above the diagonal."""
    each = [Entry(name, i, float(item), j) for i, row in enumerate(rows) for j, item in enumerate(row)]
    values = {(entry.index, entry.column): entry.value for entry in each}
    above = [entry._replace(symmetric=True) for entry in each if entry.column > entry.index]  # type: ignore[operator]
    if not above or any(values.get((entry.column, entry.index)) != entry.value for entry in each):
        return each
    try:
        moved(problem, above[0]._replace(symmetric=False), above[0].value * 0.99 or 0.01)
    except (ValueError, TypeError, AssertionError):
        return above
    return each


def _with_dates_at_maturity(problem: Problem, given: dict[str, Any], maturity: float) -> dict[str, Any]:
    """In an argument that lists the dates of an event, the one at maturity moves with it."""
    declared, changed = problem.declarations, {}
    schedules = [getattr(declared, kind.argument) for kind in EVENT_KINDS]
    for name, times in given.items():
        if not isinstance(times, _LISTS) or _is_real(times) or not all(map(_is_real, times)):
            continue
        listed = tuple(sorted(map(float, times)))
        if any(schedule is not None and schedule.times == listed for schedule in schedules):
            changed[name] = [maturity if time == problem.maturity else float(time) for time in times]
    return given | changed


def moved(part: Any, entry: Entry, value: float) -> Any:
    """The problem or part built again, with the entry at this value."""
    first, _, rest = entry.name.partition(".")
    given = arguments(part)
    old = given[first]
    if rest:
        given[first] = moved(old, entry._replace(name=rest), value)
    elif entry.index is not None and entry.column is not None:
        given[first] = old * 1.0 if isinstance(old, torch.Tensor | np.ndarray) else [list(row) for row in old]
        given[first][entry.index][entry.column] = value
        if entry.symmetric:
            given[first][entry.column][entry.index] = value
    elif isinstance(old, torch.Tensor | np.ndarray):
        given[first] = old * 1.0
        given[first][() if entry.index is None else entry.index] = value
    elif entry.index is None:
        given[first] = value
    else:
        item = [old[entry.index][0], value] if _is_pair(old[entry.index]) else value
        given[first] = [*old[: entry.index], item, *old[entry.index + 1 :]]
    if entry.name == "maturity" and isinstance(part, Problem):
        given = _with_dates_at_maturity(part, given, value)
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
