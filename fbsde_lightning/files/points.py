"""A table of points (t, x). None of them is left out, or made up, in silence."""

import math
import re
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

from ..core.errors import InputError, shown
from .table import TOTAL, Table, is_number, read_table
from .titles import HOW_TO_KEEP_A_LABEL, nearly_named, plain

_MOST_NAMED = 6
_TOTALS = "this looks like a row of totals, and not a point; take it out, or give it another label"
_SUBTOTAL = re.compile(r"sub.?total|zwischensumme|sous.total|subtotaal", re.IGNORECASE)
_SUMMARY_WORD = re.compile(r"\b(total[es]?|sum|summe|gesamt|somme|totaal|average|mean)\b", re.IGNORECASE)


class Wanted(NamedTuple):
    """One component of the state."""

    titles: Sequence[str]
    """Those that may head its column. The first that is there counts, and the last is its own name."""
    optional: bool = False


class Points(NamedTuple):
    table: Table
    names: dict[int, str]
    """Of the columns of t and of the states that are given, in that order, by their places in the table."""
    numbers: dict[int, list[float]]


def read_points(path: Path, states: Sequence[Wanted]) -> Points:
    table = read_table(path)
    if 0 not in _point_columns(table, states):
        table = read_table(path, labelled=True)
    names = _point_columns(table, states)
    _refuse_stray_rows(table, list(names))
    flags = {title for state in states if state.optional for title in state.titles}
    numbers = {column: table.numbers(column, flags=name in flags) for column, name in names.items()}
    _refuse_subtotals(table, numbers[list(names)[1]])
    return Points(table, names, numbers)


def _point_columns(table: Table, states: Sequence[Wanted]) -> dict[int, str]:
    """The columns of t and the states, in that order, with their names."""
    own = [state.titles[-1] for state in states if not state.optional]
    needed = f"t and {', '.join(own) if len(own) <= _MOST_NAMED else f'{own[0]} ... {own[-1]}'}"
    if table.header is None or table.names is None:
        raise InputError(f"{table.path}: the first row must name the columns {needed}")
    titles, found = list(map(plain, table.names)), {}
    for state in [Wanted(["t"]), *states]:
        name = next((title for title in state.titles if plain(title) in titles), None)
        if name is None and state.optional:
            continue
        if name is None or titles.count(plain(name)) > 1 or ({"x", "x1"} <= {*titles} & {*state.titles}):
            fault = f"{name} appears twice" if name else f"{state.titles[-1]} is missing"
            raise InputError(f"{table.path}: the column {fault}; need {needed}, found {shown(table.header)}")
        found[titles.index(plain(name))] = name
    left_out = [state.titles[-1] for state in states if not set(state.titles) & set(found.values())]
    for column, title in enumerate(table.header):
        if column not in found and re.fullmatch(r"x\d+", titles[column]):
            raise InputError(f"{table.path}: it has the column {title}, but the problem's dimension is {len(states)}")
        if column not in found and (meant := nearly_named(title, left_out)):
            raise InputError(
                f"{table.path}: is the column {shown(title)} the state {meant}? Then name it so; {HOW_TO_KEEP_A_LABEL}"
            )
    return found


def _refuse_stray_rows(table: Table, columns: list[int]) -> None:
    for row in table.preamble:
        if len(row.cells) > max(columns) and all(is_number(row.cells[column]) for column in columns):
            raise table.error(row, "this looks like a point, but stands above the header; keep one table in the file")
    last = table.rows[-1]
    if len(table.rows) > 1 and any(TOTAL.match(cell) and cell not in table.rows[-2].cells for cell in last.cells):
        raise table.error(last, _TOTALS)


def _refuse_subtotals(table: Table, states: list[float]) -> None:
    """A label such as "mean" may name a point. It does not if its state is the sum or the mean of the rows above."""
    block_start = 0
    for index, row in enumerate(table.rows):
        words = [cell for cell in row.cells if index and cell not in table.rows[index - 1].cells]
        if any(map(_SUBTOTAL.search, words)):
            raise table.error(row, _TOTALS)
        if any(map(_SUMMARY_WORD.search, words)):
            above, block_start = states[block_start:index], index + 1
            sums = list(accumulate(reversed(above)))
            candidates = [*sums, *(total / count for count, total in enumerate(sums, 1))]
            if any(math.isclose(states[index], value, rel_tol=1e-4) for value in candidates):
                raise table.error(row, _TOTALS)
