"""Load profiles: the built-in one, and a user's own from a list or a CSV file."""

import logging
import math
import os
import re
from collections.abc import Sequence
from datetime import date
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, real, shown
from ...files.table import Row, Table, read_table

Array = NDArray[np.float64]

_log = logging.getLogger(__name__)

_DAY = 1440
_SPACINGS = (60, 30, 15)
# (height in kW, hour, width in hours) of each peak of the built-in day.
_PEAKS = ((0.30, 7.5, 1.25), (0.12, 12.0, 2.0), (0.54, 19.0, 2.25))
_CLOCK = re.compile(
    r"(?P<date>.*?\d{2}.*?[ T,]+)??(?P<hour>\d{1,2})(?:(?:[:h.](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?)|h)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?:Z|UTC|Uhr|[+-]\d\d:?\d\d)?",
    re.IGNORECASE,
)


def resolve_profile(
    name: str, given: Sequence[float] | Path | str | None, minutes: float | None, times: Array
) -> tuple[Array, list[float] | None]:
    """The profile at `times` (the grid, in days), and the list that gives the same profile without the file."""
    if given is None:
        hours = times * 24
        bumps = (high * np.exp(-(((hours - hour + 12) % 24 - 12) / wide) ** 2 / 2) for high, hour, wide in _PEAKS)
        return 0.20 + sum(bumps, np.zeros_like(hours)), None
    if minutes is not None:
        real("profile_minutes", minutes, above=0)
    start, spacing = 0.0, None
    if isinstance(given, str | os.PathLike):
        label = os.fspath(given)
        values, start, spacing = _read(read_table(Path(given)))
    else:
        label, values = name, [real(f"each value of {name}", value) for value in given]
    horizon = times[-1] * _DAY
    if spacing is None:
        spacing = _infer_spacing(label, len(values), minutes, times, announce=label != name)
    elif minutes is not None and not math.isclose(minutes, spacing):
        raise InputError(f"{label}: its times are {spacing:g} minutes apart, but profile_minutes is {minutes:g}")

    spans = [span for span in (_DAY, horizon) if round(span / spacing, 6) in (len(values), len(values) - 1)]
    if not spans:
        raise InputError(
            f"{label}: {len(values)} values {spacing:g} minutes apart cover {len(values) * spacing / 60:g} hours; "
            f"a profile covers one day or the whole horizon of {horizon / 60:g} hours"
        )
    # A last value that closes the span (24:00) repeats the first.
    count = round(spans[0] / spacing)
    at = start + spacing * np.arange(count)
    load = np.interp(np.round(times * _DAY, 6), at, values[:count], period=spans[0])
    if minutes is None:
        return load, load[:-1].tolist()
    even = np.interp(spacing * np.arange(count), at, values[:count], period=spans[0])
    return np.interp(np.round(times * _DAY, 6), at - start, even, period=spans[0]), even.tolist()


def _infer_spacing(label: str, count: int, minutes: float | None, times: Array, announce: bool) -> float:
    if minutes is not None:
        return minutes
    step, horizon = times[1] * _DAY, times[-1] * _DAY

    def fits(spacing: float) -> bool:
        return count in (round(_DAY / spacing, 6), round(horizon / spacing, 6))

    readings = [spacing for spacing in _SPACINGS if fits(spacing)]
    if fits(step):
        if announce and len(readings) > 1:
            _log.warning("%s has no times: read as one value every %g minutes (see profile_minutes).", label, step)
        return float(step)
    if len(readings) == 1:
        return readings[0]
    if readings:
        options = " or ".join(map(str, readings))
        raise InputError(f"{label}: {count} values could be {options} minutes apart; set profile_minutes, or add times")
    raise InputError(
        f"{label}: {count} values are neither one day nor the horizon of {horizon / 60:g} hours, "
        "at hourly, half-hourly or quarter-hourly spacing"
    )


def _read(table: Table) -> tuple[list[float], float, float | None]:
    """The values, and the minute of the first and their spacing if the file has times."""
    columns = len(table.rows[0].cells)
    if columns > 2:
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
