"""A table of cases. Its header is known by the names in it, so no row is taken for a title and left out."""

import re
from collections.abc import Callable
from pathlib import Path

from ..core.errors import InputError, shown
from .config import parse_yaml
from .sheets import UNCALCULATED, is_workbook, read_sheets
from .table import DELIMITERS, FLAGS, MAX_TABLE_BYTES, TOTAL, Row, Table, is_missing, is_number, split_rows
from .text import read_text

# The header is looked for among so many rows.
_FIRST_ROWS = 50
_NOTHING = ("null", "none")
_TOTAL_IN_A_LABEL = re.compile(r"(grand )?total\b|.*\btotal$|sub.?total|zwischensumme|sous.total", re.IGNORECASE)


def read_book(path: Path, is_known: Callable[[str], bool]) -> Table:
    """`is_known` says whether a column's title is, or nearly is, that of an argument."""
    if is_workbook(path):
        sheets = read_sheets(path, MAX_TABLE_BYTES)
        tables = {name: _headed(path, [Row(*row) for row in rows], ",", is_known) for name, rows in sheets.items()}
        found = {name: table for name, table in tables.items() if table is not None}
        if len(found) > 1:
            names = ", ".join(map(shown, found))
            raise InputError(f"{path}: the sheets {names} each hold a table; keep one, or hide the rest")
        candidates = list(found.values())
    else:
        text = read_text(path, MAX_TABLE_BYTES, keep_bytes=True)
        readings = [_headed(path, split_rows(text, mark, path), mark, is_known) for mark in DELIMITERS]
        candidates = [table for table in readings if table is not None]
    if not candidates:
        raise InputError(f"{path}: no column is named after an argument of the problem, such as spot or payoff.strike")
    return _tidied(max(candidates, key=lambda table: _plausibility(table, is_known)))


def _plausibility(table: Table, is_known: Callable[[str], bool]) -> tuple[int, int, bool]:
    """With one column, a comma is a decimal mark and no delimiter."""
    header = table.header or []
    return sum(map(is_known, header)), len(header), table.delimiter == ";"


def _headed(path: Path, rows: list[Row], delimiter: str, is_known: Callable[[str], bool]) -> Table | None:
    """The header is the first of the rows with the most known titles. A title above it may mention an argument too."""
    rows = [row for row in rows if any(row.cells)]

    def known_titles(row: Row) -> int:
        return 0 if any(map(is_number, row.cells)) else sum(is_known(cell.lstrip("# ")) for cell in row.cells if cell)

    ranks = [(known_titles(row), sum(map(bool, row.cells))) for row in rows[:_FIRST_ROWS]]
    if not ranks or max(ranks)[0] == 0:
        return None
    place = max(range(len(ranks)), key=lambda index: (ranks[index][0], ranks[index][1] > 1))
    first, *others = rows[place].cells
    return Table(path, [first.removeprefix("# "), *others], rows[place + 1 :], delimiter, rows[:place])


def _is_comment(row: Row, header: list[str]) -> bool:
    """A label may start as a comment does, but its row then has a cell for each title."""
    first, *others = row.cells
    is_full = len(row.cells) == len(header) and any(others)
    return first.startswith("# ") and not is_full and not any(map(is_number, others))


def _tidied(table: Table) -> Table:
    """Without comments, repeated headers and empty columns. What is left must be cases, all of one length."""
    assert table.header is not None
    header = table.header
    for row in table.preamble:
        if any(map(is_number, row.cells)) and sum(map(bool, row.cells)) >= max(sum(map(bool, header)) - 1, 2):
            raise table.error(row, "this looks like a case, but stands above the header; keep one table in the file")
    rows = [row for row in table.rows if not _is_comment(row, header) and row.cells != header]
    if not rows:
        raise InputError(f"{table.path}: there is a header, but no cases")
    for row in rows:
        if any(row.cells[len(header) :]):
            advice = "; put quotes around a cell that holds the delimiter" * (not is_workbook(table.path))
            raise table.error(row, f"it has more cells than the header has titles{advice}")
        later_lines = (line for cell in row.cells for line in cell.splitlines()[1:])
        if not is_workbook(table.path) and any(line.count(table.delimiter) >= len(header) - 1 for line in later_lines):
            raise table.error(row, "a quote that was opened above is not closed, and takes in whole rows")
        if any(TOTAL.match(cell) or _TOTAL_IN_A_LABEL.match(cell) for cell in row.cells[:1]):
            raise table.error(row, "this looks like a row of totals, and not a case; take it out, or rename it")
    rows = [Row(row.line, [*row.cells, *[""] * len(header)][: len(header)]) for row in rows]
    used = [column for column, title in enumerate(header) if title or any(row.cells[column] for row in rows)]
    rows = [Row(row.line, [row.cells[column] for column in used]) for row in rows]
    return table.with_rows(rows, [header[column] for column in used])


def cell_value(table: Table, row: Row, column: int, is_flag: bool) -> object:
    """A cell that is not empty, as a config would have it."""
    cell = row.cells[column]
    if cell.lower() in _NOTHING:
        return None
    if cell == UNCALCULATED:
        raise InputError("a formula has never been calculated; open the workbook in a spreadsheet, and save it")
    if is_missing(cell):
        raise InputError(f"{shown(cell)} is no value; leave the cell empty to keep the config's, or write none")
    if is_flag and cell.lower() in (*FLAGS, "0", "1"):
        return FLAGS.get(cell.lower(), cell == "1")
    if cell.endswith("%") and is_number(cell[:-1].strip()):
        raise InputError(f"{shown(cell)} is in percent; write a plain number, such as 0.2 for 20%")
    if is_number(cell):
        number = table.number(row, column)
        return int(number) if re.fullmatch(r"[+-]?\d{1,15}", cell) else number
    if not cell.startswith(("[", "{")):
        return cell
    may_be_decimal = table.delimiter != "," or re.search(r",\s|;", cell)
    if re.search(r"\d,\d", cell) and may_be_decimal and not re.search(r"\d\.\d", cell):
        raise InputError(f"in {shown(cell)}, write decimal points, and a space after each comma")
    return parse_yaml(cell, "the list")
