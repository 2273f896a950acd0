"""From a file of readings or of prices to one day of values, or to the whole horizon."""

import re
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError, shown
from ...core.statistics import Array
from ..table import read_table
from . import repairs
from .columns import FEWEST_IN_A_DAY, Layout, find_layout, words
from .formats import refuse_other_formats
from .prices import by_minute, price_unit
from .repairs import CHANGING_MONTHS, CHANGING_UNTIL
from .selection import Selector, series_column, several_series
from .times import DAY, Times, in_time_zone, read_times
from .units import Unit, chosen_unit, units_in

# In readings: some ten years of minutes.
_LONGEST_HISTORY = 2**23


class Choices(NamedTuple):
    """What the user has said of a file. The options' names start with `prefix`, and the column's with `owner` too."""

    minutes: float | None = None
    unit: str | None = None
    column: Any = None
    date: Any = None
    time_zone: str | None = None
    meters: Any = None
    """Those to take the mean of: "all", a list, or True for as many as the file plainly lists."""
    prefix: str = "profile"
    owner: str = ""

    @property
    def column_option(self) -> str:
        return f"{self.owner}{self.prefix}_column"


class History(NamedTuple):
    values: Array
    """(meters, days, intervals of a day), in kW. NaN where a reading is missing."""
    spacing: float


class Series(NamedTuple):
    """Values in kW or for a MWh, `spacing` minutes apart from the minute `start`."""

    label: str
    values: Array
    start: float
    spacing: float
    unit_known: bool
    told: list[str]
    """What was read, for the note."""
    history: History | None = None
    first_day: int = 0
    sampled: bool = False
    """Whether the values are powers at instants, as in a bare column, and not means over intervals."""


Guess = Callable[[str, int], float]


def read_meter(path: Path, choices: Choices, horizon: float, guess: Guess) -> Series:
    """`horizon` is in minutes. `guess(label, count)` gives the spacing of values without times."""
    selector = _selector(path, choices)
    if choices.meters not in (None, True) and choices.column is not None:
        raise InputError("profile_meters names the columns or the series itself, so leave out profile_column")
    layouts = None
    if choices.meters is not None and choices.column is None:
        layouts = selector.meters(None if choices.meters is True else choices.meters)
    meters = [_series(layout, choices, horizon, guess) for layout in layouts or [selector.one(choices.column)]]
    return meters[0] if len(meters) == 1 else _mean_meter(meters)


def read_prices(path: Path, choices: Choices, horizon: float, guess: Guess) -> Series:
    layout = repairs.without_totals(_selector(path, choices).one(choices.column))
    if layout.clock is None or len(layout.table.rows) >= FEWEST_IN_A_DAY or layout.has_dates:
        return _series(layout, choices, horizon, guess)
    prices = by_minute(layout)
    factor, unit = price_unit(layout, choices.unit, prices)
    told = [f"column {shown(layout.title(layout.value))} in {unit}", f"{len(layout.table.rows)} bands of the day"]
    return Series(str(path), prices * factor, 0.0, 1.0, True, told)


def _selector(path: Path, choices: Choices) -> Selector:
    refuse_other_formats(path)
    return Selector(find_layout(read_table(path)), choices.column_option, choices.prefix == "price")


def _mean_meter(meters: list[Series]) -> Series:
    first = meters[0]
    if len({(meter.spacing, meter.start, len(meter.values)) for meter in meters}) > 1:
        raise InputError(f"{first.label}: the meters' readings differ in their spacing or their span; name fewer")
    history = None
    if all(meter.history for meter in meters):
        days = [(meter.first_day, meter.history.values[0]) for meter in meters if meter.history]
        start, end = min(day for day, _ in days), max(day + len(values) for day, values in days)
        padded = [
            np.pad(values, ((day - start, end - day - len(values)), (0, 0)), constant_values=np.nan)
            for day, values in days
        ]
        history = History(np.stack(padded), first.spacing)
    told = [f"the mean of {len(meters)} meters, from {first.told[0]} on", *first.told[1:]]
    return first._replace(values=np.mean([meter.values for meter in meters], 0), told=told, history=history)


def _timed(layout: Layout, choices: Choices, guess: Guess, label: str) -> tuple[Layout, Times]:
    """The rows that hold readings, and when each starts."""
    if layout.clock is None and layout.counter is None:
        spacing = choices.minutes or guess(label, len(layout.table.rows))
        told = [f"no times, so one value every {spacing:g} minutes (see {choices.prefix}_minutes)"]
        times = Times(spacing * np.arange(len(layout.table.rows), dtype=float), spacing, False, told)
    else:
        times = read_times(layout, choices.minutes)
    if choices.time_zone is not None:
        times = in_time_zone(times, choices.time_zone, f"{choices.prefix}_time_zone")
    return repairs.with_repeated_hour_in_order(*repairs.without_empty_rows(layout, times))


def _series(layout: Layout, choices: Choices, horizon: float, guess: Guess) -> Series:
    try:
        return _read_series(repairs.without_totals(layout), choices, horizon, guess)
    except InputError as error:
        # The options of a price file have other names.
        raise InputError(re.sub(r"\bprofile_(?=date|minutes)", f"{choices.prefix}_", str(error))) from None


def _read_series(layout: Layout, choices: Choices, horizon: float, guess: Guess) -> Series:
    path, title, rows = layout.table.path, layout.title(layout.value), layout.table.rows
    label = f"{path}, lines {rows[0].line} to {rows[-1].line}"
    layout, times = _timed(layout, choices, guess, label)
    if times.dated and (listed := series_column(layout)) is not None:
        raise several_series(layout, listed, choices.column_option, f"{path}: each time", choices.prefix != "price")
    lengths = times.spacing if times.lengths is None else times.lengths
    # A row more than the span may close it, and an hour more may come from the clock.
    span = float((times.starts + lengths).max() - times.starts.min())
    exactly = [length for length in (DAY, horizon) if round(span - length, 4) in (0, round(times.spacing, 4))]
    long = span > DAY + times.spacing and (not exactly or choices.date is not None or bool(times.dated))
    values = np.array(layout.table.numbers(layout.value, gaps=long))
    column = f"column {shown(title)}" if title else f"column {layout.value + 1}"
    if choices.prefix == "price":
        (factor, name), unit_known = price_unit(layout, choices.unit, values), True
        sampled = False
    else:
        unit, unit_known = _unit(layout, choices.unit, times)
        _refuse_a_running_total(
            layout, values[np.argsort(times.starts, kind="stable")], unit.energy or not unit_known, long
        )
        sampled = layout.clock is None and layout.counter is None and not unit.energy
        factor, name = unit.to_kilowatts(lengths), f"{unit}" + _doubt(times.spacing) * (not unit_known)
    told = [f"{column} in {name}", *times.told]
    layout, times, values = repairs.in_equal_intervals(layout, times, values * factor)
    slots, values = _slots(layout, times, values, long, choices.column_option, told)
    start, history = float(times.starts.min() % times.spacing), _history(slots, values, times.spacing) if long else None
    first_day = int(slots.min() * times.spacing // DAY)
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
        return Series(label, values, start, times.spacing, unit_known, told, sampled=sampled)
    told.insert(
        1, _which_days(slots[np.isfinite(values)] * times.spacing // DAY, times, length, bool(exactly) or not long)
    )
    day_values = _folded(label, slots, values, times, length)
    return Series(label, day_values, start, times.spacing, unit_known, told, history, first_day, sampled)


def _history(slots: Any, values: Array, spacing: float) -> History | None:
    if DAY % spacing or np.ptp(slots) > _LONGEST_HISTORY:
        return None
    count = round(DAY / spacing)
    days = np.full((slots.max() // count - slots.min() // count + 1) * count, np.nan)
    present = np.isfinite(values)
    days[slots[present] - slots.min() // count * count] = values[present]
    return History(days.reshape(1, -1, count), spacing)


def _doubt(spacing: float) -> str:
    if spacing == 60:
        return " (assumed: see profile_unit)"
    return f" (assumed: see profile_unit, since as kWh the load would be {60 / spacing:g} times as high)"


def _unit(layout: Layout, named: str | None, times: Times) -> tuple[Unit, bool]:
    path, title, said = layout.table.path, layout.title(layout.value), layout.units()
    given = None if named is None else chosen_unit(named)
    if given is not None and said and given not in said:
        raise InputError(f"{path}: the file says {' and '.join(sorted(map(str, said)))}, but profile_unit is {given}")
    if given is None and len(said) > 1:
        raise InputError(f"{path}: the file names {' and '.join(sorted(map(str, said)))}; choose with profile_unit")
    if given is None and not said and (times.spacing != 60 or times.lengths is not None):
        # Energy is spoken of, in this title or beside it, so kW would be a guess.
        nearby = any(unit.energy for other in layout.titles for unit in units_in(other))
        if nearby or re.search(r"energ|(?<![a-z])[km]?wh(?![a-z])", words(title)):
            raise InputError(
                f"{path}: the column {shown(title)} names no unit, and may be kWh or kW; set profile_unit: kWh or "
                "profile_unit: kW"
            )
    return given or next(iter(said), Unit("k", False)), given is not None or bool(said)


def _refuse_a_running_total(layout: Layout, values: Array, may_be_energy: bool, long: bool) -> None:
    """`values` are in the order of time. A total may start again from zero, as each midnight."""
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    if not (steps > 0).any():
        return
    falls, far_from_zero = steps < 0, values.min() > 100 * steps.max()
    named = re.search("cumul|regist|total", words(layout.title(layout.value)))
    restarts = long and (steps > 0).mean() > 0.8 and (np.abs(values[1:]) < values[:-1] / 8)[falls].all()
    never_falls = not falls.any() and (
        far_from_zero or (long and (steps > 0).mean() > 0.5) or (may_be_energy and (long or named))
    )
    if never_falls or (restarts and may_be_energy):
        raise InputError(
            f"{layout.table.path}: the readings never fall{', but to start again' * bool(falls.any())}, so they look "
            "like a running total; give each interval's energy"
        )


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
    at_night = (times.starts % DAY < CHANGING_UNTIL) & np.isin(times.starts // DAY, times.starts[1:][changes] // DAY)
    differs = repeated & ~at_night & (np.abs(values - values[first[inverse]]) > 0)
    if differs.any():
        raise _duplicate(layout, int(differs.argmax()), option)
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
        (np.abs(np.abs(steps - times.spacing) - 60) < 0.1) & (times.starts[1:] % DAY <= CHANGING_UNTIL) & times.dated
    )
    for index in np.flatnonzero(changes):
        changes[index] = date.fromordinal(int(times.starts[index + 1] // DAY)).month in CHANGING_MONTHS
    return changes


def _refuse_uneven(layout: Layout, times: Times, changes: Any, option: str) -> None:
    # The newest reading may come first.
    steps = np.diff(times.starts) * (-1 if np.median(np.diff(times.starts)) < 0 else 1)
    for index in np.flatnonzero((np.abs(steps - times.spacing) > 0.1) & ~changes)[:1]:
        row, step = layout.table.rows[index + 1], steps[index]
        time = shown(row.cells[layout.clock if layout.clock is not None else layout.counter or 0])
        if (times.starts[: index + 1] == times.starts[index + 1]).any():
            raise _duplicate(layout, int(index) + 1, option)
        if step < 0:
            raise layout.table.error(row, f"the time {time} is out of order")
        fault = "a gap" if step > times.spacing else "an uneven step"
        raise layout.table.error(
            row, f"{fault} before {time}: {step:g} minutes, where the others are {times.spacing:g} apart"
        )


def _duplicate(layout: Layout, index: int, option: str) -> InputError:
    row = layout.table.rows[index]
    time = shown(row.cells[layout.clock if layout.clock is not None else layout.counter or 0])
    if (column := series_column(layout)) is not None:
        subject = f"{layout.table.path}, line {row.line}: the time {time}"
        return several_series(layout, column, option, subject, summable=not option.startswith("price"))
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
