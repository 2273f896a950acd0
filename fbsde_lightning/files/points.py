"""A table of points (t, x). None of them is left out, or made up, in silence."""

import math
import re
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

from ..core.errors import InputError, shown
from .table import TOTAL, Table, is_number, read_table

_TOTALS = "this looks like a row of totals, and not a point; take it out, or give it another label"
_SUBTOTAL = re.compile(r"sub.?total|zwischensumme|sous.total|subtotaal", re.IGNORECASE)
_SUMMARY_WORD = re.compile(r"\b(total[es]?|sum|summe|gesamt|somme|totaal|average|mean)\b", re.IGNORECASE)


class Points(NamedTuple):
    table: Table
    names: dict[int, str]
    """Of the columns of t and x, in that order, by their places in the table."""
    numbers: dict[int, list[float]]


def read_points(path: Path, dim: int) -> Points:
    table = read_table(path)
    if 0 not in _point_columns(table, dim):
        table = read_table(path, labelled=True)
    names = _point_columns(table, dim)
    _refuse_stray_rows(table, list(names))
    numbers = {column: table.numbers(column) for column in names}
    _refuse_subtotals(table, numbers[list(names)[1]])
    return Points(table, names, numbers)


def _point_columns(table: Table, dim: int) -> dict[int, str]:
    """The columns of t and x, in that order, with their names."""
    wanted = ["t", "x"] if dim == 1 else ["t", *(f"x{index + 1}" for index in range(dim))]
    needed = "t and x" if dim == 1 else f"t and x1 ... x{dim}"
    if table.names is None:
        raise InputError(f"{table.path}: the first row must name the columns {needed}")
    names = ["x" if name == "x1" and dim == 1 else name for name in table.names]
    for name in wanted:
        if names.count(name) != 1:
            fault = "appears twice" if name in names else "is missing"
            raise InputError(f"{table.path}: the column {name} {fault}; need {needed}, found {shown(table.header)}")
    if surplus := [name for name in names if re.fullmatch(r"x\d+", name) and name not in wanted]:
        raise InputError(f"{table.path}: it has the column {surplus[0]}, but the problem's dimension is {dim}")
    return {names.index(name): name for name in wanted}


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
