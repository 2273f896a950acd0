"""From a file of readings or of prices to one day of values, or to the whole horizon."""

from datetime import date
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError, shown
from ...core.statistics import Array
from . import repairs
from .columns import Layout
from .prices import by_minute, price_unit
from .readings import Choices, Guess, is_bands, label_of, readings, selector_for, timed, with_option_names
from .spacing import chosen_day, clock_changes, duplicate, refuse_uneven
from .times import CHANGING_UNTIL, DAY, Times

# In readings: some ten years of minutes.
_LONGEST_HISTORY = 2**23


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
    """As in `Readings`."""


def read_meter(given: Any, name: str, choices: Choices, horizon: float, guess: Guess) -> Series:
    """`given` is the argument `name`: a file or a pandas Series. `horizon` is in minutes."""
    (selector, names), layouts = selector_for(given, name, choices), None
    if choices.meters is not None and not (choices.meters is True and names):
        layouts = selector.meters(None if choices.meters is True else choices.meters, names)
    meters = [_series(layout, choices, horizon, guess) for layout in layouts or [selector.one(names)]]
    return meters[0] if len(meters) == 1 else _mean_meter(meters)


def read_prices(given: Any, name: str, choices: Choices, horizon: float, guess: Guess) -> Series:
    selector, names = selector_for(given, name, choices)
    layout = repairs.without_totals(selector.one(names))
    return from_bands(layout, choices) if is_bands(layout) else _series(layout, choices, horizon, guess)


def from_bands(layout: Layout, choices: Choices) -> Series:
    """A price for each minute."""
    prices = by_minute(layout)
    factor, unit = price_unit(layout, choices.unit, prices)
    told = [f"column {shown(layout.title(layout.value))} in {unit}", f"{len(layout.table.rows)} bands of the day"]
    return Series(str(layout.table.path), prices * factor, 0.0, 1.0, True, told)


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


def _series(layout: Layout, choices: Choices, horizon: float, guess: Guess) -> Series:
    with with_option_names(choices):
        return _read_series(repairs.without_totals(layout), choices, horizon, guess)


def _read_series(layout: Layout, choices: Choices, horizon: float, guess: Guess) -> Series:
    path, label = layout.table.path, label_of(layout)
    layout, times = timed(layout, choices, guess)
    if times.spacing == DAY:
        raise InputError(f"{path}: it has one value for each date, and the shape of a day needs one for each hour")
    lengths = times.spacing if times.lengths is None else times.lengths
    # A row more than the span may close it, and an hour more may come from the clock.
    span = float((times.starts + lengths).max() - times.starts.min())
    exactly = [length for length in (DAY, horizon) if round(span - length, 4) in (0, round(times.spacing, 4))]
    long = span > DAY + times.spacing and (not exactly or choices.date is not None or bool(times.dated))
    layout, times, values, unit_known, sampled, told = readings(layout, times, choices, gaps=long)
    slots, values = _slots(layout, times, values, long, choices.column_option, told)
    start, history = float(times.starts.min() % times.spacing), _history(slots, values, times.spacing) if long else None
    first_day = int(slots.min() * times.spacing // DAY)
    length: float
    if choices.date is not None:
        kept = slots * times.spacing // DAY == chosen_day(path, choices.date, times)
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


def _slots(layout: Layout, times: Times, values: Array, long: bool, option: str, told: list[str]) -> tuple[Any, Array]:
    """The number of each reading's interval, counted from day 0. Faults in a long file are counted, not refused."""
    positions = (times.starts - times.starts.min() % times.spacing) / times.spacing
    changes = clock_changes(times)
    if changes.any():
        told.append("a change of the clocks, kept in local clock time")
    if not long:
        refuse_uneven(layout, times, changes, option)
        return np.rint(positions).astype(int), values
    slots, on_grid = np.rint(positions).astype(int), np.abs(positions - np.rint(positions)) * times.spacing < 0.1
    if on_grid.mean() < 0.9:
        refuse_uneven(layout, times, changes, option)
    _, first, inverse = np.unique(slots, return_index=True, return_inverse=True)
    repeated = (first[inverse] != np.arange(len(slots))) & on_grid
    at_night = (times.starts % DAY < CHANGING_UNTIL) & np.isin(times.starts // DAY, times.starts[1:][changes] // DAY)
    differs = repeated & ~at_night & (np.abs(values - values[first[inverse]]) > 0)
    if differs.any():
        raise duplicate(layout, int(differs.argmax()), option)
    values = np.where(on_grid & (~repeated | at_night), values, np.nan)
    skipped_hours = int((np.diff(times.starts)[changes] > 0).sum())
    missing = np.ptp(slots) + 1 - len(np.unique(slots[np.isfinite(values)])) - round(skipped_hours * 60 / times.spacing)
    if missing > 0:
        told.append(f"{missing:,} missing reading{'s' * int(missing > 1)} skipped")
    return slots, values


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
