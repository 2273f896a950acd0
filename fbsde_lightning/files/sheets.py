"""The cells of an .xlsx workbook, as text."""

import datetime
import warnings
import zipfile
from pathlib import Path
from typing import Any

from ..core.errors import InputError

# A workbook's XML is several times the size of the same table as CSV.
_XML_FACTOR = 4
# openpyxl pads rows and columns up to the last that is named, so the cells are counted as they come.
_MOST_ROWS, _BYTES_FOR_A_CELL = 2**20, 4


def is_workbook(path: Path) -> bool:
    return path.is_file() and zipfile.is_zipfile(path)


def read_sheet(path: Path, limit: int) -> list[tuple[int, list[str]]]:
    """The rows that are not empty, with their numbers, of the visible sheet with the most cells. Others hold notes."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _XML_FACTOR * limit:
                raise InputError(
                    f"{path}: the workbook unpacks to more than the limit of {_XML_FACTOR * limit // 2**20} MB"
                )
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            sheets, room = [], limit // _BYTES_FOR_A_CELL
            for sheet in visible:
                rows, room = _rows(sheet, room, path)
                sheets.append(rows)
    except InputError:
        raise
    except Exception:
        # openpyxl passes on whatever its zip and XML readers raise.
        raise InputError(f"{path}: not an .xlsx workbook, or a damaged one; save it again, or as CSV") from None
    return max(sheets, key=lambda rows: sum(bool(cell) for _, row in rows for cell in row), default=[])


def _rows(sheet: Any, room: int, path: Path) -> tuple[list[tuple[int, list[str]]], int]:
    """And for how many more cells there is room."""
    # The size that a sheet declares is often wrong.
    sheet.reset_dimensions()
    rows = []
    for number, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        room -= len(cells)
        if number > _MOST_ROWS or room < 0:
            raise InputError(f"{path}: the sheet {sheet.title!r} spans too many rows or cells; save its table as CSV")
        if (filled := len(cells) - cells.count(None)) == 0:
            continue
        # The filled cells usually come first.
        texts = list(map(_text, cells[:filled] if None not in cells[:filled] else cells))
        while texts and not texts[-1]:
            texts.pop()
        rows.append((number, texts))
    return rows, room


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime) and cell.year <= 1900:
        # A time of 24:00 or later, which a spreadsheet holds as a day count.
        cell = cell - datetime.datetime(1899, 12, 31)
    if isinstance(cell, datetime.timedelta):
        return "{:02d}:{:02d}".format(*divmod(round(cell.total_seconds() / 60), 60))
    return "" if cell is None else str(cell).strip()
