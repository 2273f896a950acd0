"""The one reader of CSV and .xlsx input, and the one writer of CSV output."""

import csv
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ..core.errors import InputError, shown
from .sheets import UNCALCULATED, is_workbook, read_sheets
from .text import read_text, write_text

MAX_TABLE_BYTES = 128 * 2**20
DELIMITERS = "\t;|,"
_SNIFFED_LINES = 200
# A sheet with fewer numbers than this, and than half of the largest sheet's, holds notes or a summary.
_FEWEST_ON_A_SHEET = 12
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_COMMA_DECIMAL = re.compile(r"[+-]?(\d*|[1-9]\d{0,2}(\.\d{3})+),\d+([eE][+-]?\d+)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_POINT_DECIMAL = re.compile(r"[+-]?(\d*|[1-9]\d{0,2}(,\d{3})+)\.\d+([eE][+-]?\d+)?")
_DATA = re.compile(r"[+\-.,]?\d[\d\s.,:/+\-'ehtzapm]*(uhr|utc)?", re.IGNORECASE)
_SHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
TOTAL = re.compile(r"(grand |sub)?(totals?|totale?|sum|summe|gesamt|somme|totaal|average|mean)\W*$", re.IGNORECASE)
# Spreadsheets write their two values in their own language.
FLAGS = dict.fromkeys(("true", "yes", "y", "wahr", "vrai", "verdadero", "vero", "waar"), True)
FLAGS |= dict.fromkeys(("false", "no", "n", "falsch", "faux", "falso", "onwaar"), False)
_MISSING = {"nan", "na", "n/a", "null", "none", "inf", "-inf", "-", "?", "--"}


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass
class Table:
    """Rows of equal length, and the header above them if there is one."""

    path: Path
    header: list[str] | None
    rows: list[Row]
    delimiter: str
    preamble: list[Row] = field(default_factory=list)
    """The rows above the header."""

    @property
    def names(self) -> list[str] | None:
        """The header in lower case and without spaces."""
        return None if self.header is None else [re.sub(r"\s", "", _tidy(cell)).lower() for cell in self.header]

    def error(self, row: Row, message: str) -> InputError:
        return InputError(f"{self.path}, line {row.line}: {message}")

    def with_rows(self, rows: list[Row], header: list[str] | None = None) -> "Table":
        return replace(self, rows=rows, header=header or self.header)

    def numbers(self, column: int, gaps: bool = False, flags: bool = False) -> list[float]:
        """A column as finite numbers. With `gaps`, a missing one is NaN. With `flags`, yes is 1 and no is 0."""
        values = []
        for row in self.rows:
            if gaps and is_missing(_tidy(row.cells[column])):
                values.append(math.nan)
            elif flags and row.cells[column].lower() in FLAGS:
                values.append(float(FLAGS[row.cells[column].lower()]))
            else:
                values.append(self.number(row, column))
        return values

    def number(self, row: Row, column: int) -> float:
        """One cell as a finite number, with the decimal mark that the file uses."""
        text = _tidy(row.cells[column])
        if "," in text or " " in text or "'" in text or (self.delimiter != "," and _GROUPED["."].fullmatch(text)):
            text = _without_grouping(text, self._decimal_mark(row, text))
        if not _PLAIN.fullmatch(text) or not math.isfinite(float(text)):
            found = f"{shown(row.cells[column])} is not a number" if text else "a value is missing"
            if text == UNCALCULATED:
                found = "a formula has never been calculated; open the workbook in a spreadsheet, and save it"
            raise self.error(row, found)
        return float(text)

    @cached_property
    def _certain_marks(self) -> list[str]:
        """The decimal marks that some cell shows beyond doubt: 0,5 does, and 1,234 does not."""
        found = []
        for mark, pattern in ((",", _COMMA_DECIMAL), (".", _POINT_DECIMAL)):
            cells = (_tidy(cell).replace(" ", "") for other in self.rows for cell in other.cells)
            if any(pattern.fullmatch(cell) and not _GROUPED[mark].fullmatch(cell) for cell in cells):
                found.append(mark)
        return found

    def _decimal_mark(self, row: Row, text: str) -> str:
        marks = self._certain_marks
        if len(marks) == 1 or (marks and not any(pattern.fullmatch(text) for pattern in _GROUPED.values())):
            return marks[0]
        if _GROUPED[","].fullmatch(text) or (self.delimiter == ";" and _GROUPED["."].fullmatch(text)):
            raise self.error(row, f"{shown(text)} may hold a decimal mark or a thousands mark; write 1234 or 1.2340")
        return "."


def _tidy(cell: str) -> str:
    if cell.isascii():
        return cell
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'").strip("\u200b ")


def _without_grouping(text: str, mark: str) -> str:
    integer, point, fraction = text.partition(mark)
    if re.fullmatch(r"[+-]?[1-9]\d{0,2}([ ',.]\d{3})+", integer):
        integer = re.sub(r"[ ',.]", "", integer)
    return integer + "." * bool(point) + fraction


def is_missing(cell: str) -> bool:
    return not cell or cell.lower() in _MISSING or (cell[0] == "#" and bool(_SHEET_ERROR.fullmatch(cell)))


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    text = re.sub(r"(?<=\d)[ '](?=\d{3}\b)", "", _tidy(cell))
    return any(pattern.fullmatch(text) for pattern in (_PLAIN, _COMMA_DECIMAL, _POINT_DECIMAL))


def _is_data(cell: str) -> bool:
    return bool(cell) and (bool(_DATA.fullmatch(_tidy(cell))) or (is_missing(cell) and cell not in "--"))


def _is_comment(cells: list[str]) -> bool:
    """A row that starts with #DIV/0! or with a label such as #12 is data."""
    return cells[0].startswith("# ") or (cells[0].startswith("#") and not any(map(_is_data, cells)))


def split_rows(text: str, delimiter: str, path: Path) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None


def _split(text: str, delimiter: str, path: Path, labelled: bool) -> list[Row]:
    rows = split_rows(text, delimiter, path)
    # A header may be commented, as numpy writes it.
    comments = [row for row in rows if row.cells and _is_comment(row.cells)]
    comments = _without_labelled_rows(comments, rows, labelled)
    skipped = {row.line for row in comments}
    rows = [row for row in rows if any(row.cells) and row.line not in skipped]
    above = [row for row in comments if rows and row.line < rows[0].line]
    if above and len(above[-1].cells) == len(rows[0].cells) and any(map(_is_data, rows[0].cells)):
        rows.insert(0, Row(above[-1].line, [above[-1].cells[0].lstrip("# "), *above[-1].cells[1:]]))
    return rows


def _without_labelled_rows(comments: list[Row], rows: list[Row], labelled: bool) -> list[Row]:
    """Where the first column holds labels, a full row of data is data, whatever its label starts with."""
    lines = {row.line for row in comments}
    data = [row for row in rows if row.line not in lines and any(map(_is_data, row.cells))][:_SNIFFED_LINES]
    if not labelled and any(_is_data(row.cells[0]) for row in data):
        return comments
    full = next((len(row.cells) for row in [*data, *rows[::-1]] if any(row.cells)), 0)

    def is_labelled(cells: list[str]) -> bool:
        return len(cells) == full > 2 and sum(map(is_number, cells[1:])) >= 2

    return [row for row in comments if not is_labelled(row.cells)]


def _without_repeated_headers(rows: list[Row], path: Path) -> list[Row]:
    """Exports that were joined end to end. With a title between them, they are different tables."""
    first = next((index for index, row in enumerate(rows) if any(map(_is_data, row.cells))), 0)
    if first == 0 or sum(map(bool, rows[first - 1].cells)) < 2:
        return rows
    header = rows[first - 1].cells
    repeats = [index for index in range(first, len(rows)) if rows[index].cells == header]
    for index in repeats:
        if not any(map(_is_data, rows[index - 1].cells)):
            raise InputError(
                f"{path}, line {rows[index].line}: a second table starts here, under "
                f"{shown(rows[index - 1].cells[0])}; keep one table in the file"
            )
    return [row for index, row in enumerate(rows) if index < first or row.cells != header] if repeats else rows


def _likeliest(delimiters: list[str], lines: list[str]) -> str:
    """A label may hold a rarer delimiter, and another then sets far more numbers and times apart."""

    def data_cells(delimiter: str) -> int:
        rarer = delimiters[: delimiters.index(delimiter)]
        cells = (cell.strip() for line in lines for cell in line.split(delimiter))
        return sum(_is_data(cell) and not any(other in cell for other in rarer) for cell in cells)

    rarest, best = delimiters[0], max(delimiters, key=data_cells)
    # Decimal and thousands marks set some digits apart too, but never twice as many.
    return best if data_cells(best) >= 2 * data_cells(rarest) else rarest


def _delimiter(text: str, path: Path) -> str:
    lines = text.split("\n", _SNIFFED_LINES)[:_SNIFFED_LINES]
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE):
        return declared[1]
    numeric = [re.sub(r'"[^"]*"', "0", line) for line in lines if re.search(r"\d", line) and not line.startswith("#")]
    common = [delimiter for delimiter in DELIMITERS if 2 * sum(delimiter in line for line in numeric) > len(numeric)]
    if not common:
        spaced = 2 * sum(len(line.split()) > 1 and all(map(_is_data, line.split())) for line in numeric) > len(numeric)
        return " " if spaced else ","
    delimiter = _likeliest(common, numeric)
    # Lines like 0,25 are one column with decimal commas, unless a header names two.
    digits = [re.fullmatch(r"\s*[+-]?\d+(,\d+([eE][+-]?\d+)?)?\s*", line) is not None for line in lines]
    above = [line for line in lines[: digits.index(True)] if line.strip()] if any(digits) else []
    if delimiter == "," and 2 * sum(digits) > len(numeric) and not (above and "," in above[-1]):
        return ";"
    return delimiter


def read_table(path: Path, labelled: bool = False) -> Table:
    """Read a workbook, or a CSV file in any usual encoding and delimiter, without titles, comments and empty rows.

    With `labelled`, the first column is known to hold labels, even where they look like numbers.
    """
    tables = read_tables(path, labelled)
    if len(tables) > 1:
        raise InputError(
            f"{path}: the sheets {', '.join(map(shown, tables))} each hold a table; keep one, or hide the rest"
        )
    return next(iter(tables.values()))


def read_tables(path: Path, labelled: bool = False) -> dict[str, Table]:
    """By the name of each sheet that holds one. A CSV file's name is empty."""
    if not is_workbook(path):
        text = read_text(path, MAX_TABLE_BYTES, keep_bytes=True)
        delimiter = _delimiter(text, path)
        return {"": _table(path, _split(text, delimiter, path, labelled), delimiter)}
    sheets = {
        name: [Row(line, cells) for line, cells in rows if any(cells)]
        for name, rows in read_sheets(path, MAX_TABLE_BYTES).items()
    }
    sizes = {
        name: sum(is_number(cell) for row in rows[:_SNIFFED_LINES] for cell in row.cells)
        for name, rows in sheets.items()
    }
    if not any(sizes.values()):
        raise InputError(f"{path}: no rows of numbers")
    fewest = min(max(sizes.values()) / 2, _FEWEST_ON_A_SHEET)
    return {name: _table(path, rows, ",") for name, rows in sheets.items() if sizes[name] >= fewest}


def _table(path: Path, rows: list[Row], delimiter: str) -> Table:
    rows = _without_repeated_headers(rows, path)
    widest = max((len(row.cells) for row in rows), default=0)
    used = [index for index in range(widest) if any(index < len(cells) and cells[index] for _, cells in rows)]
    if len(used) < widest:
        rows = [Row(row.line, [row.cells[index] for index in used if index < len(row.cells)]) for row in rows]

    def filled(row: Row) -> int:
        return len(row.cells) if row.cells[-1] else max(index for index, cell in enumerate(row.cells) if cell) + 1

    numeric = list(islice((row for row in rows if any(map(_is_data, row.cells))), _SNIFFED_LINES))
    if not numeric:
        raise InputError(f"{path}: no rows of numbers")
    usual = Counter(map(filled, numeric)).most_common(1)[0][0]
    # A short row that starts with a word is a title, even if it holds a date.
    first = rows.index(next(row for row in numeric if _is_data(row.cells[0]) or 2 * filled(row) >= usual))
    # Above the data, the last full row of words is the header. Anything else there is a title.
    for index, row in enumerate(rows[:20]):
        words = not any(map(_is_data, row.cells)) and sum(map(bool, row.cells)) >= max(usual - 1, min(usual, 2))
        if (
            index > first
            and words
            and all(filled(title) < usual or not _is_data(title.cells[0]) for title in rows[:index])
        ):
            first = index + 1
            break
    header = rows[first - 1] if first and filled(rows[first - 1]) >= usual else None
    if first == len(rows):
        raise InputError(f"{path}: no rows of numbers")
    # A first row that starts with a word may be a header of times, with spare columns.
    width = filled(header) if header else usual if _is_data(rows[first].cells[0]) else max(usual, filled(rows[first]))
    # A column without a title may hold a remark on a few rows.
    beyond = [cell for row in rows[first:] for cell in row.cells[width:] if cell]
    if header is not None and beyond and not any(map(_is_data, beyond)) and len(header.cells) > width:
        width = len(header.cells)
    table = Table(
        path, None if header is None else header.cells[:width], [], delimiter, rows[: first - (header is not None)]
    )
    for row in rows[first:]:
        if filled(row) > width:
            raise table.error(row, f"{filled(row)} cells, where the other rows have {width}")
        table.rows.append(row if len(row.cells) == width else Row(row.line, [*row.cells, *[""] * width][:width]))
    return table


def _as_text(cell: object) -> object:
    """Stop a spreadsheet from running a user's text as a formula."""
    risky = isinstance(cell, str) and _tidy(cell).lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "\n"))
    return f"'{cell}" if risky and not _PLAIN.fullmatch(str(cell)) else cell


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write UTF-8 with commas. None becomes an empty cell."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([_as_text(cell) for cell in row] for row in (header, *rows))
    write_text(path, buffer.getvalue())
