"""The cells of an .xlsx workbook, as text."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..core.errors import InputError

# A workbook's XML is several times the size of the same table as CSV.
_XML_FACTOR = 4
# openpyxl pads rows and columns up to the last that is named, so the cells are counted as they come.
_MOST_ROWS, _BYTES_FOR_A_CELL = 2**20, 4
# Stands for a formula that a program wrote, and that no spreadsheet has worked out since. It reads as a sheet's error.
UNCALCULATED = "#UNCALCULATED!"
_FORMULA = re.compile(rb"<(\w+:)?f[ />]")


def is_workbook(path: Path) -> bool:
    return path.is_file() and zipfile.is_zipfile(path)


def read_sheets(path: Path, limit: int) -> dict[str, list[tuple[int, list[str]]]]:
    """By the name of each visible sheet: the rows that are not empty, with their numbers."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _XML_FACTOR * limit:
                raise InputError(
                    f"{path}: the workbook unpacks to more than the limit of {_XML_FACTOR * limit // 2**20} MB"
                )
            has_formulas = any(
                _FORMULA.search(archive.read(name)) for name in archive.namelist() if "worksheets/" in name
            )
        with path.open("rb") as file, path.open("rb") as again, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            # openpyxl gives either the values or the formulas.
            formulas = openpyxl.load_workbook(again, read_only=True) if has_formulas else None
            sheets, cells_left = {}, limit // _BYTES_FOR_A_CELL
            for sheet in [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]:
                rows, cells_left = _rows(sheet, None if formulas is None else formulas[sheet.title], cells_left, path)
                sheets[sheet.title] = rows
    except InputError:
        raise
    except Exception:
        # openpyxl passes on whatever its zip and XML readers raise.
        raise InputError(f"{path}: not an .xlsx workbook, or a damaged one; save it again, or as CSV") from None
    return sheets


def _values(sheet: Any, formulas: Any) -> Iterator[tuple[object, ...]]:
    # The size that a sheet declares is often wrong.
    sheet.reset_dimensions()
    if formulas is None:
        yield from sheet.iter_rows(values_only=True)
        return
    formulas.reset_dimensions()
    for cells, written in zip(sheet.iter_rows(), formulas.iter_rows(), strict=True):
        # A formula that gave an empty text has no value either, but it has that type.
        yield tuple(
            UNCALCULATED if source.data_type == "f" and cell.value is None and cell.data_type != "str" else cell.value
            for cell, source in zip(cells, written, strict=True)
        )


def _rows(sheet: Any, formulas: Any, cells_left: int, path: Path) -> tuple[list[tuple[int, list[str]]], int]:
    """The rows that are not empty, and how many more cells may be read."""
    rows = []
    for number, cells in enumerate(_values(sheet, formulas), 1):
        cells_left -= len(cells)
        if number > _MOST_ROWS or cells_left < 0:
            raise InputError(f"{path}: the sheet {sheet.title!r} spans too many rows or cells; save its table as CSV")
        if (filled := len(cells) - cells.count(None)) == 0:
            continue
        # The filled cells usually come first.
        texts = list(map(_text, cells[:filled] if None not in cells[:filled] else cells))
        while texts and not texts[-1]:
            texts.pop()
        rows.append((number, texts))
    return rows, cells_left


def _text(cell: object) -> str:
    if isinstance(cell, datetime.datetime) and cell.year <= 1900:
        # A time of 24:00 or later, which a spreadsheet holds as a day count.
        cell = cell - datetime.datetime(1899, 12, 31)
    if isinstance(cell, datetime.timedelta):
        return "{:02d}:{:02d}".format(*divmod(round(cell.total_seconds() / 60), 60))
    return "" if cell is None else str(cell).strip()
