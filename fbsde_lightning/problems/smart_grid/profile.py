"""Load profiles: the built-in one, and a user's own from a list or a CSV file."""

import logging
import math
import os
import re
from collections.abc import Iterable, Sequence
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError, real, shown
from ...files.table import Row, Table, read_table

Array = NDArray[np.float64]
# A list of values, a CSV file, or the stored form {"minutes": spacing, "start": first minute, "values": [...]}.
Profile = Sequence[float] | dict[str, Any] | Path | str

_log = logging.getLogger(__name__)

_DAY = 1440
_SPACINGS = (60, 30, 15)
# (height in kW, hour, width in hours) of each peak of the built-in day.
_PEAKS = ((0.30, 7.5, 1.25), (0.12, 12.0, 2.0), (0.54, 19.0, 2.25))
_CLOCK = re.compile(
    r"(?P<date>.*?\d{2}.*?[ T,]+)??"
    r"(?P<hour>\d{1,2})(?:(?:[:h.](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?)|h)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?:Z|UTC|Uhr|[+-]\d\d:?\d\d)?",
    re.IGNORECASE,
)


def resolve_profile(name: str, given: Profile | None, minutes: float | None, times: Array) -> tuple[Array, Any]:
    """The profile at `times` (the grid, in days), and plain data that gives the same profile without the file."""
    if given is None:
        hours = times * 24
        bumps = (high * np.exp(-((((hours - hour + 12) % 24 - 12) / wide) ** 2) / 2) for high, hour, wide in _PEAKS)
        return 0.20 + sum(bumps, np.zeros_like(hours)), None
    start, spacing = 0.0, minutes
    if isinstance(given, str | os.PathLike):
        table = read_table(Path(given))
        label = f"{given}, lines {table.rows[0].line} to {table.rows[-1].line}"
        values, start, found = _read(table.only_data())
        spacing = found or spacing
    else:
        if isinstance(given, dict):
            spacing = real(f"{name}.minutes", given.get("minutes"), above=0)
            start = real(f"{name}.start", given.get("start", 0))
        listed: Any = given.get("values") if isinstance(given, dict) else given
        if not isinstance(listed, Iterable):
            raise InputError(f"{name} must be a CSV file or a list of values, got {shown(given)}")
        label, values = name, [real(f"each value of {name}", value) for value in listed]
    spacing = spacing or _infer_spacing(label, len(values), times, announce=label != name)

    horizon = times[-1] * _DAY
    # One value more is allowed, for a last row that closes the span, such as 24:00.
    counts = [
        count for count in (len(values), len(values) - 1) if round(count * spacing, 4) in (_DAY, round(horizon, 4))
    ]
    if not counts:
        raise InputError(
            f"{label}: {len(values)} values {spacing:g} minutes apart cover {len(values) * spacing / 60:g} hours; "
            f"a profile covers one day or the whole horizon of {horizon / 60:g} hours"
        )
    values = values[: counts[0]]
    at = start + spacing * np.arange(len(values))
    load = np.interp(np.round(times * _DAY, 6), at, values, period=len(values) * spacing)
    return load, {"minutes": spacing, "start": start, "values": values}


def _infer_spacing(label: str, count: int, times: Array, announce: bool) -> float:
    step, horizon = times[1] * _DAY, times[-1] * _DAY

    def fits(spacing: float) -> bool:
        return count in (round(_DAY / spacing, 6), round(horizon / spacing, 6))

    readings = [spacing for spacing in _SPACINGS if fits(spacing)]
    if fits(step):
        if announce and len(readings) > 1:
            _log.warning("%s: no times, so read as one value every %g minutes (see profile_minutes).", label, step)
        return float(step)
    if len(readings) == 1:
        return float(readings[0])
    if readings:
        options = " or ".join(map(str, readings))
        raise InputError(f"{label}: {count} values could be {options} minutes apart; set profile_minutes, or add times")
    raise InputError(
        f"{label}: {count} values are neither one day nor the horizon of {horizon / 60:g} hours, "
        "at hourly, half-hourly or quarter-hourly spacing"
    )


def _read(table: Table) -> tuple[list[float], float, float | None]:
    """The values, and the minute of the first and their spacing if the file has times."""
    if len(table.rows[0].cells) == 3 and all(":" in row.cells[1] for row in table.rows):
        # The date and the time have a column each.
        rows = [Row(row.line, [" ".join(row.cells[:2]), row.cells[2]]) for row in table.rows]
        table = Table(table.path, None, rows, table.delimiter)
    columns = len(table.rows[0].cells)
    if columns not in (1, 2):
        raise InputError(f"{table.path}: a profile has one column of values, or times and values; found {columns}")
    if columns == 1:
        return table.numbers(0), 0.0, None
    names = table.names or ["", ""]
    swapped = ":" in table.rows[0].cells[1] or (names[1] in ("t", "time", "hour") and names[0] not in ("t", "time"))
    values = table.numbers(0 if swapped else 1)
    if len(values) < 2:
        raise InputError(f"{table.path}: a profile needs a value for each hour at least, found one")
    minutes = _minutes(table, int(swapped))
    steps = np.diff(minutes)
    spacing = float(np.median(steps))
    for row, step in zip(table.rows[1:], steps, strict=True):
        time = shown(row.cells[int(swapped)])
        if step == 0:
            raise table.error(row, f"the time {time} is a duplicate")
        if step < 0:
            raise table.error(row, f"the time {time} is out of order")
        if abs(step - spacing) > 0.1:
            fault = "a gap" if step > spacing else "an uneven step"
            raise table.error(row, f"{fault} before {time}: {step:g} minutes, where the others are {spacing:g} apart")
    return values, float(minutes[0] % _DAY), spacing


def _minutes(table: Table, column: int) -> Array:
    """The time of each row, in minutes from the first midnight."""
    cells = [row.cells[column] for row in table.rows]
    # 0.30 after 0.00 is a clock with a point, since no profile has steps of 0.3 hours.
    dotted = all(re.fullmatch(r"\d\d?\.(00|15|30|45)", cell) for cell in cells)
    if not dotted and not any(re.search(r"[:hm]", cell, re.IGNORECASE) for cell in cells):
        return _plain_minutes(table, column)
    minutes: list[float] = []
    day, last_date = 0, None
    for row, cell in zip(table.rows, cells, strict=True):
        minute, written_date = _clock(table, row, cell)
        if written_date is not None and last_date is not None:
            day += _days_between(last_date, written_date)
        elif minutes and minutes[-1] - (day * _DAY + minute) > _DAY / 2:
            day += 1
        last_date = written_date
        minutes.append(day * _DAY + minute)
    return np.array(minutes)


def _clock(table: Table, row: Row, cell: str) -> tuple[float, str | None]:
    match = _CLOCK.fullmatch(cell)
    if match is None or int(match["minute"] or 0) > 59:
        raise table.error(row, f"{shown(cell)} is not a time such as 18:30")
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    seconds = float((match["second"] or "0").replace(",", "."))
    return round(60 * hour + int(match["minute"] or 0) + seconds / 60), match["date"] and match["date"].strip(" T,")


def _days_between(earlier: str, later: str) -> int:
    try:
        return (date.fromisoformat(later) - date.fromisoformat(earlier)).days
    except ValueError:
        # 01/02 may be January or February. Only the change of date matters here.
        return int(earlier != later)


def _plain_minutes(table: Table, column: int) -> Array:
    """Times as numbers: hours, minutes, or days as a spreadsheet stores them. Their spacing tells which."""
    numbers = np.array(table.numbers(column))
    step = float(np.median(np.diff(numbers)))
    name = table.names[column] if table.names else ""
    if step == 1 and len(numbers) > 25 and not name.startswith("h"):
        raise InputError(
            f"{table.path}: the first column counts {numbers[0]:g}, {numbers[1]:g}, ..., which may be hours or row "
            "numbers; head it 'hour', write times such as 00:30, or remove it"
        )
    for unit in (60, 1, _DAY):
        if any(math.isclose(step * unit, spacing, rel_tol=0.02) for spacing in _SPACINGS):
            return np.round(numbers * unit)
    raise InputError(f"{table.path}: times that are {step:g} apart are not hourly, half-hourly or quarter-hourly")
