"""From a meter file to one day of readings in kW, or to the whole horizon."""

import re
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError, shown
from ...core.statistics import Array
from ..table import read_table
from .columns import Layout, find_layout, words
from .times import DAY, Times, read_times
from .units import Unit, chosen_unit

# The months in which some country changes its clocks, and the hours of the night in which any does.
_CHANGING_MONTHS, _CHANGING_UNTIL = (3, 4, 9, 10, 11), 4 * 60


class Choices(NamedTuple):
    """What the user has said of a file. `column_option` is the name under which the column is chosen."""

    minutes: float | None = None
    unit: str | None = None
    column: str | int | None = None
    date: Any = None
    column_option: str = "profile_column"


class Series(NamedTuple):
    """Values in kW, `spacing` minutes apart from the minute `start`."""

    label: str
    values: Array
    start: float
    spacing: float
    unit_known: bool
    told: list[str]
    """What was read, for the note."""


def read_meter(path: Path, choices: Choices, horizon: float, guess: Callable[[str, int], float]) -> Series:
    """`horizon` is in minutes. `guess(label, count)` gives the spacing of values without times."""
    layout = find_layout(read_table(path), choices.column, choices.column_option)
    table, title = layout.table, layout.title(layout.value)
    label = f"{path}, lines {table.rows[0].line} to {table.rows[-1].line}"
    if layout.clock is None and layout.counter is None:
        spacing = choices.minutes or guess(label, len(table.rows))
        told = [f"no times, so one value every {spacing:g} minutes (see profile_minutes)"]
        times = Times(spacing * np.arange(len(table.rows), dtype=float), spacing, False, told)
    else:
        times = read_times(layout, choices.minutes)
    # A row more than the span may close it, and an hour more may come from the clock.
    span = float(np.ptp(times.starts)) + times.spacing
    exactly = [length for length in (DAY, horizon) if round(span - length, 4) in (0, round(times.spacing, 4))]
    long = span > DAY + times.spacing and (not exactly or choices.date is not None or bool(times.dated))
    values = np.array(table.numbers(layout.value, gaps=long))
    unit, unit_known = _unit(layout, choices.unit, times.spacing, values, long)
    column = f"column {shown(title)}" if title else f"column {layout.value + 1}"
    told = [f"{column} in {unit}" + " (assumed: see profile_unit)" * (not unit_known), *times.told]

    slots, values = _slots(layout, times, values, long, choices.column_option, told)
    values = values * unit.to_kilowatts(times.spacing)
    start = float(times.starts.min() % times.spacing)
    length: float
    if choices.date is not None:
        kept = slots * times.spacing // DAY == _chosen_day(path, choices.date, times)
        slots, values, length = slots[kept], values[kept], DAY
    elif exactly:
        length = exactly[0]
        kept = slots < slots.min() + round(length / times.spacing)
        slots, values = slots[kept], values[kept]
    elif long:
        length = DAY
    else:
        return Series(label, values, start, times.spacing, unit_known, told)
    told.insert(
        1, _which_days(slots[np.isfinite(values)] * times.spacing // DAY, times, length, bool(exactly) or not long)
    )
    day_values = _folded(label, slots, values, times, length)
    return Series(label, day_values, start, times.spacing, unit_known, told)


def _unit(layout: Layout, named: str | None, spacing: float, values: Array, long: bool) -> tuple[Unit, bool]:
    path, title, said = layout.table.path, layout.title(layout.value), layout.units()
    given = None if named is None else chosen_unit(named)
    if given is not None and said and given not in said:
        raise InputError(f"{path}: the file says {' and '.join(sorted(map(str, said)))}, but profile_unit is {given}")
    if given is None and len(said) > 1:
        raise InputError(f"{path}: the file names {' and '.join(sorted(map(str, said)))}; choose with profile_unit")
    if given is None and not said and spacing != 60 and re.search("energ", words(title)):
        raise InputError(f"{path}: the column {shown(title)} names no unit, and may be kWh or kW; set profile_unit")
    unit, steps = given or next(iter(said), Unit("k", False)), np.diff(values[np.isfinite(values)])
    rising = len(steps) > 0 and steps.min() >= 0 and steps.max() > 0
    if (
        rising
        and unit.energy
        and (long or np.nanmin(values) > 100 * steps.max() or re.search("cumul|regist|total", words(title)))
    ):
        raise InputError(
            f"{path}: the readings never fall, so they look like a running total; give each interval's energy"
        )
    return unit, given is not None or bool(said)


def _slots(layout: Layout, times: Times, values: Array, long: bool, option: str, told: list[str]) -> tuple[Any, Array]:
    """The number of each reading's interval, counted from day 0. Faults in a long file are counted, not refused."""
    positions = (times.starts - times.starts.min() % times.spacing) / times.spacing
    changes = _clock_changes(times)
    if changes.any():
        told.append("a change of the clocks, kept in local clock time")
    if not long:
        _refuse_uneven(layout, times, changes, option)
        return np.rint(positions).astype(int), values
    slots, on_grid = np.rint(positions).astype(int), np.abs(positions - np.rint(positions)) * times.spacing < 0.1
    if on_grid.mean() < 0.9:
        _refuse_uneven(layout, times, changes, option)
    _, first, inverse = np.unique(slots, return_index=True, return_inverse=True)
    repeated = (first[inverse] != np.arange(len(slots))) & on_grid
    at_night = (times.starts % DAY < _CHANGING_UNTIL) & np.isin(times.starts // DAY, times.starts[1:][changes] // DAY)
    differs = repeated & ~at_night & (np.abs(values - values[first[inverse]]) > 0)
    if differs.any():
        raise _duplicate(layout, int(differs.argmax()), int(first[inverse][differs.argmax()]), option)
    values = np.where(on_grid & (~repeated | at_night), values, np.nan)
    skipped_hours = int((np.diff(times.starts)[changes] > 0).sum())
    missing = np.ptp(slots) + 1 - len(np.unique(slots[np.isfinite(values)])) - round(skipped_hours * 60 / times.spacing)
    if missing > 0:
        told.append(f"{missing:,} missing reading{'s' * int(missing > 1)} skipped")
    return slots, values


def _clock_changes(times: Times) -> Any:
    """For each step from one row to the next, whether it is an hour off, in a night when clocks may change."""
    steps = np.diff(times.starts) * (1 if times.starts[-1] >= times.starts[0] else -1)
    changes = (
        (np.abs(np.abs(steps - times.spacing) - 60) < 0.1) & (times.starts[1:] % DAY <= _CHANGING_UNTIL) & times.dated
    )
    for index in np.flatnonzero(changes):
        changes[index] = date.fromordinal(int(times.starts[index + 1] // DAY)).month in _CHANGING_MONTHS
    return changes


def _refuse_uneven(layout: Layout, times: Times, changes: Any, option: str) -> None:
    # The newest reading may come first.
    steps = np.diff(times.starts) * (-1 if np.median(np.diff(times.starts)) < 0 else 1)
    for index in np.flatnonzero((np.abs(steps - times.spacing) > 0.1) & ~changes)[:1]:
        row, step = layout.table.rows[index + 1], steps[index]
        time = shown(row.cells[layout.clock if layout.clock is not None else layout.counter or 0])
        if len(earlier := np.flatnonzero(times.starts[: index + 1] == times.starts[index + 1])):
            raise _duplicate(layout, int(index) + 1, int(earlier[0]), option)
        if step < 0:
            raise layout.table.error(row, f"the time {time} is out of order")
        fault = "a gap" if step > times.spacing else "an uneven step"
        raise layout.table.error(
            row, f"{fault} before {time}: {step:g} minutes, where the others are {times.spacing:g} apart"
        )


def _duplicate(layout: Layout, index: int, earlier: int, option: str) -> InputError:
    row, other = layout.table.rows[index], layout.table.rows[earlier]
    time = shown(row.cells[layout.clock if layout.clock is not None else layout.counter or 0])
    for column in layout.labels:
        if row.cells[column] != other.cells[column] and 2 * len({r.cells[column] for r in layout.table.rows}) < len(
            layout.table.rows
        ):
            both = f"{shown(other.cells[column])} and {shown(row.cells[column])}"
            return layout.table.error(row, f"the time {time} has readings for {both}; name one as {option}")
    return layout.table.error(row, f"the time {time} is a duplicate")


def _chosen_day(path: Path, wanted: Any, times: Times) -> int:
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


def _which_days(days: Array, times: Times, length: float, whole: bool) -> str:
    numbers = np.unique(days).astype(int)
    dates = (
        [date.fromordinal(int(day)) for day in numbers[[0, -1]]]
        if times.dated and times.certain_dates and len(numbers)
        else []
    )
    span = f" ({' to '.join(dict.fromkeys(map(str, dates)))})" if dates else ""
    if length != DAY:
        return f"the whole horizon of {length / DAY:g} days{span}"
    return f"one day{span}" if whole or len(numbers) == 1 else f"the mean of {len(numbers):,} days{span}"


def _folded(label: str, slots: Any, values: Array, times: Times, length: float) -> Array:
    """The mean reading in each interval of a span of `length` minutes, from the first midnight."""
    count, present = round(length / times.spacing), np.isfinite(values)
    if abs(count * times.spacing - length) > 1e-6:
        raise InputError(f"{label}: readings {times.spacing:g} minutes apart do not fill a day evenly")
    places = (slots[present] - round(slots.min() * times.spacing // DAY * DAY / times.spacing)) % count
    readings, sums = np.bincount(places, minlength=count), np.bincount(places, values[present], count)
    filled = np.flatnonzero(readings)
    # The hour that the clocks skip, or a short outage on the one day that was picked, is bridged.
    holes = np.diff(np.r_[filled, filled[:1] + count]) - 1 if len(filled) else np.array([count])
    if holes.max() * times.spacing > 60:
        raise InputError(f"{label}: {holes.max() * times.spacing / 60:g} hours of the day in a row have no reading")
    return np.interp(np.arange(count), filled, sums[filled] / readings[filled], period=count)
