"""A file's prices one after another, as a trader meets them. No day is averaged, and no gap is bridged."""

from datetime import date
from typing import Any

import numpy as np

from ...core.errors import InputError
from . import repairs
from .days import Series, from_bands
from .readings import Choices, Readings, is_bands, label_of, readings, selector_for, timed, with_option_names
from .spacing import chosen_day, clock_changes, refuse_uneven
from .stamps import has_two_readings
from .times import DAY


def read_price_sequence(given: Any, name: str, choices: Choices, days: float | None) -> Series:
    """At most so many days of them, from the chosen date or the first price. A day may have 23 or 25 hours."""
    selector, names = selector_for(given, name, choices)
    layout = repairs.without_totals(selector.one(names))
    if is_bands(layout):
        day = from_bands(layout, choices)
        spacing = int(np.gcd.reduce([60, *(np.flatnonzero(np.diff(day.values)) + 1)]))
        return day._replace(values=day.values[::spacing], spacing=spacing)
    with with_option_names(choices):
        found = _within(readings(*timed(layout, choices, hours_of_one_day), choices, gaps=True), choices, days)
        layout, times = found.layout, found.times
        # This names the line of a price that is missing.
        layout.table.numbers(layout.value)
        changes = clock_changes(times)
        refuse_uneven(layout, times, changes, choices.column_option)
    dates = [] if layout.date is None else [row.cells[layout.date] for row in layout.table.rows]
    if times.spacing >= DAY and has_two_readings(dates):
        raise InputError(f"{label_of(layout)}: its dates may be days or months apart; write them as 2025-01-31")
    if choices.minutes not in (None, times.spacing):
        raise InputError(f"{label_of(layout)}: its times are {times.spacing:g} minutes apart; leave out price_minutes")
    told = [*found.told, *["a change of the clocks"] * bool(changes.any())]
    if times.dated and times.certain_dates:
        hour, minute = divmod(round(times.starts[0] % DAY), 60)
        told.append(f"from {date.fromordinal(int(times.starts[0] // DAY))} {hour:02d}:{minute:02d}")
    return Series(label_of(layout), found.values, 0.0, times.spacing, True, told)


def hours_of_one_day(label: str, count: int) -> float:
    """The only spacing that a price file without times leaves beyond doubt."""
    if count != 24:
        raise InputError(f"{label}: the {count} prices have no times; set price_minutes, such as 60, or add times")
    return 60.0


def _within(found: Readings, choices: Choices, days: float | None) -> Readings:
    """The chosen days, in the order of time."""
    starts, path = found.times.starts, found.layout.table.path
    order = np.arange(len(starts))[:: -1 if np.median(np.diff(starts, append=starts[-1])) < 0 else 1]
    # By day only, since an hour that autumn repeats must keep its place.
    order = order[np.argsort(starts[order] // DAY, kind="stable")]
    first = starts.min() if choices.date is None else DAY * chosen_day(path, choices.date, found.times)
    if days is not None or choices.date is not None:
        order = order[(starts[order] >= first) & (starts[order] < first + DAY * (days or 1))]
    last = starts[order[-1]] + found.times.spacing
    if choices.date is not None and (
        starts[order[0]] >= first + found.times.spacing or last < first + DAY * (days or 1)
    ):
        raise InputError(f"{path}: its prices do not cover {days or 1:g} days from the start of {choices.date}")
    layout, times = repairs.kept_rows(found.layout, found.times, order)
    return found._replace(layout=layout, times=times, values=found.values[order])
