"""Rows of a meter file that are no readings, or that need another order or length."""

import re
from dataclasses import replace
from datetime import date

import numpy as np

from ...core.statistics import Array
from ..table import TOTAL, is_missing
from .columns import Layout
from .times import CHANGING_MONTHS, CHANGING_UNTIL, DAY, Times


def without_totals(layout: Layout) -> Layout:
    """The last rows may add the others up. They have no time, or a word such as Total in its place."""
    rows, column = list(layout.table.rows), layout.time_column
    while len(rows) > max(len(layout.table.rows) - 4, 2):
        timeless = column is not None and not re.search(r"\d", rows[-1].cells[column])
        if not (timeless or any(TOTAL.match(cell) for cell in rows[-1].cells if cell not in rows[0].cells)):
            break
        rows.pop()
    return replace(layout, table=layout.table.with_rows(rows))


def kept_rows(layout: Layout, times: Times, order: np.ndarray) -> tuple[Layout, Times]:
    rows = layout.table.rows
    lengths = None if times.lengths is None else times.lengths[order]
    layout = replace(layout, table=layout.table.with_rows([rows[index] for index in order]))
    return layout, times._replace(starts=times.starts[order], lengths=lengths)


def without_empty_rows(layout: Layout, times: Times) -> tuple[Layout, Times]:
    """Whole days without a reading go, and so do the rows between those of a column with a longer interval."""
    present = np.array([not is_missing(row.cells[layout.value]) for row in layout.table.rows])
    if present.all() or present.sum() < 3:
        return layout, times
    strides = np.abs(np.diff(times.starts[present]))
    spacing = float(np.median(strides))
    if times.spacing < spacing <= 60 and (strides % spacing == 0).mean() > 0.95:
        layout, times = kept_rows(layout, times, np.flatnonzero(present))
        # The reading may stand on any of its interval's rows.
        starts, told = times.starts // spacing * spacing, [*times.told, f"one reading every {spacing:g} minutes"]
        return layout, times._replace(starts=starts, spacing=spacing, told=told)
    days = times.starts // DAY
    inside = (days >= days[present].min()) & (days <= days[present].max())
    return kept_rows(layout, times, np.flatnonzero(inside))


def with_repeated_hour_in_order(layout: Layout, times: Times) -> tuple[Layout, Times]:
    """A file that was sorted by the clock has each time of the hour that autumn repeats twice in a row."""
    twice = np.flatnonzero(np.diff(times.starts) == 0) + 1
    order, count = np.arange(len(times.starts)), round(60 / times.spacing)
    for day in np.unique(times.starts[twice] // DAY) if times.dated else ():
        seconds = twice[times.starts[twice] // DAY == day]
        at_night = (times.starts[seconds] % DAY < CHANGING_UNTIL).all()
        one_hour = len(seconds) == count > 1 and (np.diff(seconds) == 2).all()
        if one_hour and at_night and date.fromordinal(int(day)).month in CHANGING_MONTHS:
            order[seconds[0] - 1 : seconds[-1] + 1] = [*(seconds - 1), *seconds]
    return kept_rows(layout, times, order) if len(twice) else (layout, times)


def in_equal_intervals(layout: Layout, times: Times, powers: Array) -> tuple[Layout, Times, Array]:
    """Readings of several lengths are each cut into intervals of one length, at the same power."""
    if times.lengths is None:
        return layout, times, powers
    spacing = int(np.gcd.reduce(times.lengths.astype(int)))
    by_time = np.argsort(times.starts, kind="stable") if times.starts[0] > times.starts[-1] else np.arange(len(powers))
    counts = (times.lengths[by_time] // spacing).astype(int)
    order = np.repeat(by_time, counts)
    within = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    layout, times = kept_rows(layout, times, order)
    return layout, times._replace(starts=times.starts + within * spacing, spacing=spacing, lengths=None), powers[order]
