"""The cells of an .xlsx workbook, as text."""

import datetime
import warnings
import zipfile
from pathlib import Path
from typing import Any

from ..core.errors import InputError

# A workbook's XML is several times the size of the same table as CSV.
_XML_FACTOR = 4


def is_workbook(path: Path) -> bool:
    return path.is_file() and zipfile.is_zipfile(path)


def read_sheet(path: Path, limit: int) -> list[list[str]]:
    """The sheet with the most cells, since others tend to hold notes."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _XML_FACTOR * limit:
                raise InputError(
                    f"{path}: the workbook unpacks to more than the limit of {_XML_FACTOR * limit // 2**20} MB"
                )
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = []
            for sheet in book.worksheets:
                # The size that a sheet declares is often wrong.
                sheet.reset_dimensions()
                sheets.append([list(map(_text, row)) for row in sheet.iter_rows(values_only=True)])
    except InputError:
        raise
    except Exception:
        # openpyxl passes on whatever its zip and XML readers raise.
        raise InputError(f"{path}: not an .xlsx workbook, or a damaged one; save it again, or as CSV") from None
    return max(sheets, key=lambda rows: sum(bool(cell) for row in rows for cell in row), default=[])


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime) and cell.year <= 1900:
        # A time of 24:00 or later, which a spreadsheet holds as a day count.
        cell = cell - datetime.datetime(1899, 12, 31)
    if isinstance(cell, datetime.timedelta):
        return "{:02d}:{:02d}".format(*divmod(round(cell.total_seconds() / 60), 60))
    return "" if cell is None else str(cell).strip()
