"""Whether readings follow each other evenly, as the wall clock goes, and which day of them the user wants."""

from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError, shown
from .columns import Layout
from .selection import series_column, several_series
from .times import CHANGING_MONTHS, CHANGING_UNTIL, DAY, Times


def clock_changes(times: Times) -> Any:
    """For each step from one row to the next, whether it is an hour off, in a night when clocks may change."""
    steps = np.diff(times.starts) * (1 if times.starts[-1] >= times.starts[0] else -1)
    changes = (
        (np.abs(np.abs(steps - times.spacing) - 60) < 0.1) & (times.starts[1:] % DAY <= CHANGING_UNTIL) & times.dated
    )
    for index in np.flatnonzero(changes):
        changes[index] = date.fromordinal(int(times.starts[index + 1] // DAY)).month in CHANGING_MONTHS
    return changes


def refuse_uneven(layout: Layout, times: Times, changes: Any, option: str) -> None:
    # The newest reading may come first.
    steps = np.diff(times.starts) * (-1 if np.median(np.diff(times.starts)) < 0 else 1)
    for index in np.flatnonzero((np.abs(steps - times.spacing) > 0.1) & ~changes)[:1]:
        row, step = layout.table.rows[index + 1], steps[index]
        time = shown(row.cells[layout.time_column or 0])
        if (times.starts[: index + 1] == times.starts[index + 1]).any():
            raise duplicate(layout, int(index) + 1, option)
        if step < 0:
            raise layout.table.error(row, f"the time {time} is out of order")
        fault = "a gap" if step > times.spacing else "an uneven step"
        raise layout.table.error(
            row, f"{fault} before {time}: {step:g} minutes, where the others are {times.spacing:g} apart"
        )


def duplicate(layout: Layout, index: int, option: str) -> InputError:
    row = layout.table.rows[index]
    time = shown(row.cells[layout.time_column or 0])
    if (column := series_column(layout)) is not None:
        subject = f"{layout.table.path}, line {row.line}: the time {time}"
        return several_series(layout, column, option, subject, summable=not option.startswith("price"))
    return layout.table.error(row, f"the time {time} is a duplicate")


def chosen_day(path: Path, wanted: Any, times: Times) -> int:
    try:
        day = date.fromisoformat(str(wanted)).toordinal()
    except ValueError:
        raise InputError(f"profile_date must be a date such as 2030-01-31, got {shown(wanted)}") from None
    if not times.dated:
        raise InputError(f"{path}: the file has no dates, so profile_date cannot pick one")
    days = np.unique(times.starts // DAY).astype(int)
    first, last = (date.fromordinal(int(number)) for number in days[[0, -1]])
    if not times.certain_dates:
        if len(days) == 1 and day in (first.toordinal(), date(first.year, first.day, first.month).toordinal()):
            return int(days[0])
        if len(days) > 1:
            raise InputError(f"{path}: its dates may have the day or the month first; write them as 2030-01-31")
    if day not in days:
        raise InputError(f"{path}: profile_date {wanted} is not in the file, which runs from {first} to {last}")
    return day
