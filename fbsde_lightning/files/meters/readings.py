"""From a file or a pandas Series to the rows that the user chose, each with its time and its value in our unit."""

import datetime
import numbers
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError, real, shown
from ...core.statistics import Array
from ..table import Row, Table, read_tables
from . import repairs
from .columns import FEWEST_IN_A_DAY, Layout, find_layout, words
from .formats import refuse_other_formats
from .prices import names_a_price_unit, price_unit
from .selection import Selector, chosen_sheets, listed_names, series_column, several_series
from .times import DAY, Times, has_times, in_order, read_times
from .units import Unit, chosen_unit, units_in
from .zones import in_time_zone, on_its_utc_column

# From a label and a number of values that come without times, their spacing in minutes.
Guess = Callable[[str, int], float]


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

    @classmethod
    def checked(cls, prefix: str, minutes: Any, unit: Any, column: Any, date: Any, time_zone: Any) -> "Choices":
        if minutes is not None:
            real(f"{prefix}_minutes", minutes, above=0)
        if isinstance(date, datetime.date):
            date = date.isoformat()[:10]
        return cls(minutes, unit, column, date, time_zone, prefix=prefix)


class Readings(NamedTuple):
    """A row of the layout, a time and a value for each interval. The values are in kW, or for a MWh."""

    layout: Layout
    times: Times
    values: Array
    unit_known: bool
    sampled: bool
    """Whether the values are powers at instants, as in a bare column, and not means over intervals."""
    told: list[str]
    """What was read, for the note."""


def is_table(given: object) -> bool:
    """Whether it is a file, or a pandas Series whose index may hold times. Any other Series counts as a list."""
    index = getattr(given, "index", None)
    if index is None or callable(index):
        return isinstance(given, str | os.PathLike)
    return len(index) > 0 and not isinstance(index[0], numbers.Real)


def selector_for(given: Any, name: str, choices: Choices) -> tuple[Selector, list[str]]:
    """For what `is_table` accepts as the argument `name`. With the names that are left to choose among its columns."""
    if isinstance(given, str | os.PathLike):
        refuse_other_formats(Path(given))
        tables = read_tables(Path(given))
    else:
        tables = {"": _table_of_a_series(given, name, choices)}
    names = listed_names(choices.column_option, choices.column)
    table, sheets = chosen_sheets(tables, names, choices.column_option)
    layout = replace(find_layout(table), chosen=tuple(sheets))
    return Selector(layout, choices.column_option, choices.prefix == "price"), [
        name for name in names if name not in sheets
    ]


def _table_of_a_series(series: Any, name: str, choices: Choices) -> Table:
    """Its name may give the unit. If not, it has the unit of a list."""
    if np.ndim(series) != 1:
        raise InputError(f"{name} must be one column of the table, such as table['price'], and not all of it")
    title = series.name if isinstance(series.name, str) else ""
    if choices.prefix == "price" and not names_a_price_unit(title):
        title = "price" if choices.unit else "price per MWh"
    rows = []
    for line, (time, value) in enumerate(zip(series.index, series, strict=True), 1):
        if isinstance(time, datetime.timedelta):
            time = "{:02d}:{:02d}".format(*divmod(round(time.total_seconds() / 60) % DAY, 60))
        rows.append(Row(line, [str(time), "" if str(value) == "<NA>" else str(value)]))
    return Table(Path(name), ["time", title], rows, ",")


def is_bands(layout: Layout) -> bool:
    """Whether a price file gives a few bands of the day."""
    return layout.clock is not None and len(layout.table.rows) < FEWEST_IN_A_DAY and not layout.has_dates


def label_of(layout: Layout) -> str:
    rows = layout.table.rows
    return f"{layout.table.path}, lines {rows[0].line} to {rows[-1].line}"


@contextmanager
def with_option_names(choices: Choices) -> Iterator[None]:
    """Messages are written with the options of a meter file, and those of a price file have other names."""
    try:
        yield
    except InputError as error:
        raise InputError(re.sub(r"\bprofile_(?=date|minutes)", f"{choices.prefix}_", str(error))) from None


def timed(layout: Layout, choices: Choices, guess: Guess) -> tuple[Layout, Times]:
    """The rows that hold readings, and when each starts."""
    if choices.time_zone is not None:
        layout = on_its_utc_column(layout)
    if has_times(layout, choices.minutes):
        layout = in_order(layout)
        times = read_times(layout, choices.minutes)
    else:
        spacing = choices.minutes or guess(label_of(layout), len(layout.table.rows))
        told = [f"no times, so one value every {spacing:g} minutes (see {choices.prefix}_minutes)"]
        times = Times(spacing * np.arange(len(layout.table.rows), dtype=float), spacing, False, told)
    if choices.time_zone is not None:
        times = in_time_zone(layout, times, choices.time_zone, f"{choices.prefix}_time_zone")
    layout, times = repairs.with_repeated_hour_in_order(*repairs.without_empty_rows(layout, times))
    if times.dated and (listed := series_column(layout)) is not None:
        subject = f"{layout.table.path}: each time"
        raise several_series(layout, listed, choices.column_option, subject, choices.prefix != "price")
    return layout, times


def readings(layout: Layout, times: Times, choices: Choices, gaps: bool) -> Readings:
    """With `gaps`, a missing value is NaN and no error."""
    values, title = np.array(layout.table.numbers(layout.value, gaps)), layout.title(layout.value)
    if choices.prefix == "price":
        (factor, name), unit_known, sampled = price_unit(layout, choices.unit, values), True, False
    else:
        unit, unit_known = _unit(layout, choices.unit, times)
        by_time = values[np.argsort(times.starts, kind="stable")]
        _refuse_a_running_total(layout, by_time, unit.energy or not unit_known, gaps)
        sampled = layout.time_column is None and not unit.energy
        factor = unit.to_kilowatts(times.spacing if times.lengths is None else times.lengths)
        name = f"{unit}" + _doubt(times.spacing) * (not unit_known)
    told = [f"column {shown(title) if title else layout.value + 1} in {name}", *times.told]
    return Readings(*repairs.in_equal_intervals(layout, times, values * factor), unit_known, sampled, told)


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
