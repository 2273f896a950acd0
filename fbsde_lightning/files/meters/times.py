"""When each reading's interval starts, on the wall clock."""

import math
from datetime import UTC, date, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from ...core.errors import InputError, shown
from ...core.statistics import Array
from .columns import ENDS, HOURS, PERIODS, STARTS, Layout, words
from .stamps import calendar_dates, is_span, parse_stamp

DAY = 1440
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
    """`minutes` is the spacing that the user gave, for numbers that leave it open."""
    if len(layout.table.rows) < 2:
        raise InputError(f"{layout.table.path}: a profile needs a value for each hour at least, found one")
    return _from_numbers(layout, minutes) if layout.clock is None else _from_clocks(layout, layout.clock)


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


def _from_clocks(layout: Layout, column: int) -> Times:
    table, stamps = layout.table, []
    for row in table.rows:
        if (stamp := parse_stamp(row.cells[column])) is None:
            raise table.error(row, f"{shown(row.cells[column])} is not a time such as 18:30")
        stamps.append(stamp)
    # A spreadsheet writes midnight as the date alone.
    clock, certain = np.array([stamp.minute or 0 for stamp in stamps], float), True
    wraps = np.r_[False, np.diff(clock) < -DAY / 2]
    if dated := stamps[0].date is not None:
        days, certain = _days(layout, [stamp.date for stamp in stamps], column)
    elif dated := layout.date is not None:
        days, certain = _date_column(layout)
    else:
        days = np.cumsum(wraps).astype(float)
    # The interval that ends at midnight is often written as 00:00 under the date that it closes.
    days = days + (dated & wraps & (clock == 0) & (np.r_[1, np.diff(days)] == 0))
    times = days * DAY + clock
    spacing, told = _spacing(layout, times), []
    offsets = np.array([stamp.offset or 0 for stamp in stamps], float)
    if stamps[0].offset == 0 and not offsets.any():
        told.append("times in UTC")
    ends = not is_span(table.rows[0].cells[column]) and _marks_ends(layout.title(column), times, spacing)
    if (lengths := _own_lengths(times, spacing, ends)) is not None:
        told.append(f"readings of {' and '.join(f'{length:g}' for length in np.unique(lengths))} minutes")
        told += ["times as the ends of intervals"] * ends
        return Times(times - lengths * ends, spacing, dated, told, certain, lengths, offsets)
    if ends:
        # An interval that ends as the clock changes began under the old offset.
        times = np.ceil(times / spacing - 1e-9) * spacing if times[0] % spacing == spacing - 1 else times
        changes = np.r_[0, np.diff(offsets)] * (np.r_[0, np.diff(times - offsets)] == spacing)
        times, offsets = times - spacing - changes, offsets - changes
        told.append("times as the ends of intervals")
    return Times(times, spacing, dated, told, certain, offsets=offsets)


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


def in_time_zone(times: Times, name: str, option: str) -> Times:
    """Times without an offset are taken to be in UTC."""
    try:
        zone = ZoneInfo(str(name))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"{option} must be a time zone such as Europe/London, got {shown(name)}") from None
    if not (times.dated and times.certain_dates):
        raise InputError(f"{option} needs dates such as 2030-01-31 in the file, to know when summer time holds")
    in_utc = times.starts - (0 if times.offsets is None else times.offsets)
    # No zone changes its offset within a quarter of an hour.
    quarters, places = np.unique(in_utc // 15, return_inverse=True)
    moments = (datetime(1, 1, 1, tzinfo=UTC) + timedelta(minutes=15 * quarter - DAY) for quarter in quarters)
    offsets = np.array(
        [(moment.astimezone(zone).utcoffset() or timedelta()) / timedelta(minutes=1) for moment in moments]
    )
    told = [*(line for line in times.told if line != "times in UTC"), f"times moved from UTC to {name}"]
    return times._replace(starts=in_utc + offsets[places], told=told, offsets=None)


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
                times = times + DAY * (zero + (wraps if days is None else days))
                spacing = _spacing(layout, times)
                ends = _marks_ends(title, times, spacing)
                told = ["times as the ends of intervals"] * ends + ["times in UTC"] * (zero == _UNIX_ZERO)
                return Times(times - spacing * ends, spacing, bool(zero) or days is not None, told, certain)
    raise InputError(f"{layout.table.path}: times that are {step:g} apart are not from a minute to an hour apart")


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
