"""When each reading's interval starts, on the wall clock."""

import math
import re
from dataclasses import replace
from datetime import date
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError, shown
from ...core.statistics import Array
from .columns import ENDS, FEWEST_IN_A_DAY, HOURS, PERIODS, STARTS, Layout, words
from .stamps import Stamp, calendar_dates, is_span, parse_stamp

DAY = 1440
# The months in which some country changes its clocks, and the hours of the night in which any does.
CHANGING_MONTHS, CHANGING_UNTIL = (3, 4, 9, 10, 11), 4 * 60
_SPACINGS = [minutes for minutes in range(1, 61) if DAY % minutes == 0]
# The day numbers of the zeros of a spreadsheet's dates, and of Unix time.
_SHEET_ZERO, _UNIX_ZERO = date(1899, 12, 30).toordinal(), date(1970, 1, 1).toordinal()
# Another spacing must last this many readings, and a longer one this many minutes too, or it is a run of gaps.
_RUN, _RUN_MINUTES = 8, 240


class Times(NamedTuple):
    starts: Array
    """In minutes from the midnight that starts day 0, which in a dated file is the calendar's."""
    spacing: float
    dated: bool
    told: list[str]
    certain_dates: bool = True
    lengths: Array | None = None
    """Each reading's own minutes, where the spacing changes within the file."""
    offsets: Array | None = None
    """Minutes ahead of UTC, where the file says."""


def read_times(layout: Layout, minutes: float | None) -> Times:
    """Of rows that are `in_order`. `minutes` is the spacing that the user gave, for numbers that leave it open."""
    if len(layout.table.rows) < 2:
        raise InputError(f"{layout.table.path}: a profile needs a value for each hour at least, found one")
    if layout.clock is not None:
        return _from_clocks(layout, layout.clock)
    return _from_dates(layout, minutes) if layout.counter is None else _from_numbers(layout, minutes)


def has_times(layout: Layout, minutes: float | None) -> bool:
    """A file is refused if it seems to have them in a form that is not read."""
    if layout.clock is not None or layout.counter is not None:
        return True
    for column in layout.labels if minutes is None else ():
        cells = set(layout.sample(column))
        if (
            column not in layout.numbers
            and len(cells) >= FEWEST_IN_A_DAY
            and all(re.search(r"\d", cell) for cell in cells)
        ):
            if re.search("kw|wh", words(layout.title(column))):
                # These are the readings, so this says that they are no numbers.
                layout.table.numbers(column)
            raise layout.table.error(
                layout.table.rows[0],
                f"{shown(layout.table.rows[0].cells[column])} is not a time such as 18:30; write the times so, or "
                "set profile_minutes if the rows run in order from midnight",
            )
    return layout.date is not None and len(set(layout.sample(layout.date)) - {""}) > 1


def in_order(layout: Layout) -> Layout:
    """Sorted by time, if the rows are shuffled and each one's place is certain. Clock times may still run backward."""
    rows, days = layout.table.rows, None
    if layout.clock is not None:
        stamps = _stamps(layout, layout.clock)
        times, days = np.array([stamp.minute or 0 for stamp in stamps], float), _days_of(layout, stamps)[0]
    elif layout.counter is not None:
        times = np.array(layout.table.numbers(layout.counter))
        days = None if layout.date is None else _date_column(layout)[0]
    else:
        return layout
    keys = times if days is None else days * (np.ptp(times) + 1) + times
    steps = np.diff(keys)
    # A day that starts anew, a midnight under the date that it closes, and a clock change each turn back once.
    backward = (steps < 0).sum()
    against = backward if layout.clock is None else min((steps > 0).sum(), backward)
    is_certain = days is not None or len(np.unique(keys)) > 0.9 * len(rows)
    if not is_certain or against <= max(len(rows) / FEWEST_IN_A_DAY, 1) + 1:
        return layout
    return replace(layout, table=layout.table.with_rows([rows[index] for index in np.argsort(keys, kind="stable")]))


def _days(layout: Layout, written: list[str | None], column: int) -> tuple[Array, bool]:
    dates, certain = calendar_dates({text for text in written if text is not None})
    numbers = {text: found.toordinal() for text, found in dates.items()}
    days: list[int] = []
    for row, text in zip(layout.table.rows, written, strict=True):
        # A date that is left blank is the one above it.
        if text not in numbers and (text or not days):
            raise layout.table.error(row, f"{shown(row.cells[column])} is not a date such as 2030-01-31")
        days.append(numbers[text] if text else days[-1])
    return np.array(days, float), certain


def _date_column(layout: Layout) -> tuple[Array, bool]:
    assert layout.date is not None
    cells = [row.cells[layout.date] for row in layout.table.rows]
    parsed = {cell: (stamp.date if (stamp := parse_stamp(cell)) else cell) for cell in set(cells)}
    return _days(layout, [parsed[cell] for cell in cells], layout.date)


def _stamps(layout: Layout, column: int) -> list[Stamp]:
    stamps = []
    for row in layout.table.rows:
        if (stamp := parse_stamp(row.cells[column])) is None:
            raise layout.table.error(row, f"{shown(row.cells[column])} is not a time such as 18:30")
        stamps.append(stamp)
    return stamps


def _days_of(layout: Layout, stamps: list[Stamp]) -> tuple[Array | None, bool]:
    """Each row's day in the calendar, if the file has dates, and whether those are certain."""
    if stamps[0].date is not None:
        assert layout.clock is not None
        return _days(layout, [stamp.date for stamp in stamps], layout.clock)
    return (None, True) if layout.date is None else _date_column(layout)


def _from_clocks(layout: Layout, column: int) -> Times:
    table, stamps = layout.table, _stamps(layout, column)
    # A spreadsheet writes midnight as the date alone.
    clock = np.array([stamp.minute or 0 for stamp in stamps], float)
    wraps = np.r_[False, np.diff(clock) < -DAY / 2]
    days, certain = _days_of(layout, stamps)
    dated, days = days is not None, np.cumsum(wraps).astype(float) if days is None else days
    # The interval that ends at midnight is often written as 00:00 under the date that it closes.
    days = days + (dated & wraps & (clock == 0) & (np.r_[1, np.diff(days)] == 0))
    times = days * DAY + clock
    spacing, told = _spacing(layout, times), []
    offsets = np.array([stamp.offset or 0 for stamp in stamps], float)
    has_offsets = any(stamp.offset is not None for stamp in stamps)
    if stamps[0].offset == 0 and not offsets.any():
        told.append("times in UTC")
    ends = not is_span(table.rows[0].cells[column]) and _marks_ends(layout.title(column), times, spacing)
    if (lengths := _own_lengths(times, spacing, ends)) is not None:
        told.append(f"readings of {' and '.join(f'{length:g}' for length in np.unique(lengths))} minutes")
        told += ["times as the ends of intervals"] * ends
        return Times(times - lengths * ends, spacing, dated, told, certain, lengths, offsets if has_offsets else None)
    if ends:
        # An interval that ends as the clock changes began under the old offset.
        times = np.ceil(times / spacing - 1e-9) * spacing if times[0] % spacing == spacing - 1 else times
        changes = np.r_[0, np.diff(offsets)] * (np.r_[0, np.diff(times - offsets)] == spacing)
        times, offsets = times - spacing - changes, offsets - changes
        told.append("times as the ends of intervals")
    return Times(times, spacing, dated, told, certain, offsets=offsets if has_offsets else None)


def _own_lengths(times: Array, spacing: float, ends: bool) -> Array | None:
    """None if all readings have one length."""
    backward = times[0] > times[-1]
    steps = np.diff(times[::-1] if backward else times)
    firsts = np.flatnonzero(np.r_[True, np.diff(steps) != 0])
    counts, runs = np.diff(np.r_[firsts, len(steps)]), steps[firsts]
    lasting = (counts >= _RUN) & (runs >= 1) & (runs <= 60) & ((runs <= spacing) | (counts * runs >= _RUN_MINUTES))
    if len(set(runs[lasting])) < 2:
        return None
    # Across a gap, a reading is as long as those on its own side of it.
    known = np.flatnonzero(np.repeat(lasting, counts))
    places = np.arange(len(times)) - ends
    nearest = np.searchsorted(known, places, "left" if ends else "right") - (not ends)
    lengths = steps[known[nearest.clip(0, len(known) - 1)]]
    following = steps[places.clip(0, len(steps) - 1)]
    lengths = np.where((following > 0) & (following < lengths), following, lengths)
    return lengths[::-1] if backward else lengths


def _spacing(layout: Layout, times: Array) -> float:
    steps = np.abs(np.diff(times))
    spacing = float(np.median(steps[steps > 0])) if steps.any() else 0.0
    if not 1 <= spacing <= 60:
        raise InputError(f"{layout.table.path}: the times are {spacing:g} minutes apart, and must be 1 to 60")
    return spacing


def _marks_ends(title: str, times: Array, spacing: float) -> bool:
    """By the header, or by days that run from the first interval's end to midnight."""
    if STARTS.search(words(title)) or ENDS.search(words(title)):
        return not STARTS.search(words(title))
    early = int(spacing > 2 and times.min() % spacing == spacing - 1)
    return bool((times.min() + early) % DAY == spacing and (times.max() + early) % DAY == 0)


def _from_numbers(layout: Layout, minutes: float | None) -> Times:
    """Periods, hours or minutes; or days as a spreadsheet stores them; or Unix time. Their spacing tells which."""
    assert layout.counter is not None
    numbers, title = np.array(layout.table.numbers(layout.counter)), words(layout.title(layout.counter))
    days, certain = _date_column(layout) if layout.date is not None else (None, True)
    step = float(np.median(np.diff(numbers)))
    if step == 1 and numbers.min() in (0, 1) and "min" not in title:
        return _from_periods(layout, numbers, days, minutes)._replace(certain_dates=certain)
    units: list[tuple[float, int]] = [(60, 0), (1, 0), (DAY, _SHEET_ZERO * bool(numbers[0] > 1e4))]
    if "min" in title or numbers[0] > 1e8:
        units = [(1, 0)] if "min" in title else [(1 / 60, _UNIX_ZERO), (1 / 60_000, _UNIX_ZERO)]
    for usual in ((60, 30, 15), _SPACINGS):
        for unit, zero in units:
            if any(math.isclose(step * unit, spacing, rel_tol=0.02) for spacing in usual):
                times = np.round(numbers * unit)
                wraps = np.cumsum(np.r_[False, np.diff(times) < -DAY / 2])
                times = times + DAY * (zero or (wraps if days is None else days))
                spacing = _spacing(layout, times)
                ends = _marks_ends(title, times, spacing)
                told = ["times as the ends of intervals"] * ends + ["times in UTC"] * (zero == _UNIX_ZERO)
                dated, offsets = bool(zero) or days is not None, 0 * times if zero == _UNIX_ZERO else None
                return Times(times - spacing * ends, spacing, dated, told, certain, offsets=offsets)
    raise InputError(f"{layout.table.path}: times that are {step:g} apart are not from a minute to an hour apart")


def _from_dates(layout: Layout, minutes: float | None) -> Times:
    """Without times, each date's rows must fill it in turn."""
    days, certain = _date_column(layout)
    firsts = np.flatnonzero(np.r_[True, np.diff(days) != 0])
    counts = np.diff(np.r_[firsts, len(days)])
    spacing = DAY / float(np.median(counts))
    if counts.max() == 1:
        return Times(days * DAY, DAY, True, ["one value for each date"], certain)
    changing = np.array([date.fromordinal(int(day)).month in CHANGING_MONTHS for day in days[firsts]])
    full = (counts * spacing == DAY) | (changing & (np.abs(counts * spacing - DAY) == 60))
    if not full.all() or (np.diff(days) < 0).any() or spacing not in _SPACINGS or minutes not in (None, spacing):
        raise layout.table.error(
            layout.table.rows[firsts[full.argmin()]],
            "the rows have dates but no times, and do not fill one date after another; add a column of times",
        )
    numbers = np.arange(len(days)) - np.repeat(firsts, counts) + 1
    told = [f"no times, so one value every {spacing:g} minutes from each midnight"]
    return _from_periods(layout, numbers.astype(float), days, spacing)._replace(certain_dates=certain, told=told)


def _from_periods(layout: Layout, numbers: Array, days: Array | None, minutes: float | None) -> Times:
    title, first = words(layout.title(layout.counter)), numbers.min()
    rounds = np.cumsum(np.r_[False, np.diff(numbers) < -12])
    groups = np.unique(rounds if days is None else days, return_inverse=True)[1]
    lengths = np.zeros(groups.max() + 1)
    np.maximum.at(lengths, groups, numbers - first + 1)
    usual = float(np.median(lengths))
    in_a_day = [spacing for spacing in _SPACINGS if abs(usual * spacing - DAY) in (0, 60)]
    if named := 30 if "half" in title else 15 if "quarter" in title else 60 if HOURS.search(title) else None:
        spacing = float(named)
    elif minutes or (in_a_day and (PERIODS.search(title) or days is not None or len(lengths) > 1 or usual <= 25)):
        spacing = minutes or float(min(in_a_day, key=lambda spacing: abs(usual * spacing - DAY)))
    else:
        raise InputError(
            f"{layout.table.path}: the first column counts {numbers[0]:g}, {numbers[1]:g}, ..., which may be hours or "
            "row numbers; head it 'hour' or 'half hour', or set profile_minutes"
        )
    starts = (numbers - first) * spacing
    # Periods count the time that has passed. Britain changes its clocks at 1:00, and most others at 2:00.
    gained, change = (lengths * spacing - DAY)[groups] * (days is not None), 60 if spacing == 30 else 120
    closing = (first == 0) & (lengths[groups] == DAY / spacing + 1)
    starts += 60 * ((gained == -60) & (starts >= change)) - 60 * ((gained == 60) & ~closing & (starts >= change + 60))
    told = [f"periods of {spacing:g} minutes, numbered from {first:g}"]
    return Times(starts + DAY * (rounds if days is None else days), spacing, days is not None, told)
