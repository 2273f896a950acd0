"""Which readings of a file are meant: a column, a series that is listed by its label, a sum of them, or many meters.

Where that would be a guess, the file is refused, and the message shows each choice as it should be typed.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.errors import InputError, shown, unknown
from ..table import Row, Table
from .columns import FEWEST_IN_A_DAY, Layout, find_layout, is_even, word, words
from .units import units_in

_LOAD = word("electric[a-z]*|strom|usage|consum[a-z]*|verbrauch|load|energy|demand|import|offtake|power(?! factor)")
_NEVER_READINGS = word(
    "id|no|nr|number|num|index|idx|row|mpan|nmi|serial|flag|quality|status|code|postcode|year|month|weekday|week|"
    "duration|length|temp|temperature|voltage|capacity|count|kvarh?|kvah?|price|cost"
)
# These are no readings either, unless the title also speaks of load.
_SELDOM_READINGS = word("meter|customer|account|site|day|tariff")
_OTHER_FUEL = word("gas|water|wasser|oil|heat|m3|therms?")
_NOT_LOAD = word("export[a-z]*|injection|feed.?in|generation|solar|pv|production|einspeisung")
_PRICE = re.compile(r"pri[cjs]|preis|prix|prezzo|precio|tarif|rate|lmp|rrp|(/|per[ _]?)[kmg]wh|[€$£]")
_HOUSEHOLD = word(
    "meters?|house(hold)?s?|homes?|customers?|clients?|consumers?|flats?|dwellings?|mt|mac|(lcl|mpan|nmi)? ?id"
)
_REGISTER = word("tariffs?|registers?|rates?|phases?|l[123]|t[12]|day|night|peak|total|sum|mean|average|min|max")
_DAY_LIKE = re.compile(r"(mon|tue|wed|thu|fri|sat|sun|day|week)[a-z]* ?\d*")
_SHOWN = 6


def typed(name: str) -> str:
    """As YAML reads it back, in a list too."""
    plain = re.fullmatch(r"[^\W\d][\w .()/-]*|\d+", name) and name.lower() not in ("yes", "no", "on", "off", "null")
    return name if plain else "'" + name.replace("'", "''") + "'"


def setting(option: str, *names: str) -> str:
    return f"{option}: {typed(names[0])}" if len(names) == 1 else f"{option}: [{', '.join(map(typed, names))}]"


def _choices(option: str, kept: Sequence[str], names: Sequence[str], summable: bool) -> str:
    """Each keeps what has been chosen already, so that one piece of advice never undoes another."""
    examples = " or ".join(setting(option, *kept, name) for name in names[:_SHOWN]) + ", ..." * (len(names) > _SHOWN)
    parts = [name for name in names if not (_OTHER_FUEL.search(words(name)) or _NOT_LOAD.search(words(name)))]
    return examples + (f"; or add some up, as {setting(option, *kept, *parts[:2])}" if summable and parts[1:] else "")


def listed_names(option: str, chosen: Any) -> list[str]:
    """Of an option's value, which is None, a name or a list of names."""
    names = list(map(str, chosen if isinstance(chosen, list | tuple) else [] if chosen is None else [chosen]))
    if chosen is not None and (not names or len({name.lower() for name in names}) < len(names)):
        raise InputError(f"{option} must name each column or series once, got {shown(chosen)}")
    return names


def chosen_sheets(tables: dict[str, Table], names: list[str], option: str) -> tuple[Table, list[str]]:
    """The table of the sheets that are among the names, joined end to end, and those of the names."""
    first = next(iter(tables.values()))
    if len(tables) == 1:
        return first, []
    by_name = {name.strip().lower(): table for name, table in tables.items()}
    named = [name for name in names if name.strip().lower() in by_name]
    if not named:
        choices = _choices(option, names, list(tables), False)
        if _go_on_from_each_other(list(tables.values())):
            choices += f"; or join them, as {setting(option, *names, *tables)}"
        raise InputError(f"{first.path}: the sheets {', '.join(map(shown, tables))} each hold a table; set {choices}")
    chosen = [by_name[name.strip().lower()] for name in named]
    if not _go_on_from_each_other(chosen):
        choices = _choices(option, [name for name in names if name not in named], named, False)
        raise InputError(f"{first.path}: those sheets differ in their columns, or share times; set {choices}")
    return chosen[0].with_rows([row for table in chosen for row in table.rows]), named


def _go_on_from_each_other(tables: list[Table]) -> bool:
    if len({(tuple(table.header or ()), len(table.rows[0].cells)) for table in tables}) > 1:
        return False
    times = [set(map(layout.time_of, layout.table.rows)) for layout in map(find_layout, tables)]
    return len(set().union(*times)) == sum(map(len, times))


class Selector:
    """`layout` has no column of readings yet. `option` is the name under which the user chooses."""

    def __init__(self, layout: Layout, option: str, prices: bool) -> None:
        self._layout, self._option, self._prices, self._path = layout, option, prices, layout.table.path

    def one(self, names: list[str]) -> Layout:
        """Columns that are named are added up, and so are series that one column lists."""
        return self._refuse_stacked_days(self._named(names))

    def _named(self, names: list[str]) -> Layout:
        kept = (*self._layout.chosen, *names)
        columns = {name: self._named_column(name, [other for other in kept if other != name]) for name in names}
        series: dict[int, list[str]] = {}
        for name in (name for name, column in columns.items() if column is None):
            series.setdefault(self._label_column(name), []).append(name)
        layouts = [self._with_value(column) for column in columns.values() if column is not None]
        layout = self._summed_columns(layouts) if layouts else self._with_value(self._value_column(kept))
        layout = replace(layout, chosen=kept)
        # A sum comes last, once single names have narrowed the rows.
        for column, listed in sorted(series.items(), key=lambda item: len(item[1])):
            layout = self._summed_series(layout, column, listed)
        return layout

    def meters(self, named: Any, names: list[str]) -> list[Layout] | None:
        """One layout for each household. Without `named`, None unless the file plainly lists households.

        `names` are those that choose the readings, where the households are listed one below the other.
        """
        listed = None if named in (None, "all") else listed_names("profile_meters", named)
        in_columns = listed is not None and any(self._named_column(name, ()) is not None for name in listed)
        if names and (in_columns or series_column(self._named(names)) is None):
            raise InputError("profile_meters names the columns or the series itself, so leave out profile_column")
        if listed is not None:
            if not (in_columns or names):
                self._value_column(self._layout.chosen)
            return [self.one([*names, name]) for name in listed]
        layout, columns = self._layout, self._candidates()
        if len(columns) > 1 and not names:
            titles = [layout.titles[column] for column in columns]
            return list(map(self._with_value, columns)) if named or _are_households(titles, "") else None
        single = self._named(names)
        if (column := series_column(single)) is None:
            return [single] if named else None
        groups: dict[str, list[Row]] = {}
        for row in single.table.rows:
            groups.setdefault(row.cells[column], []).append(row)
        if not (named or _are_households(list(groups), layout.titles[column])):
            return None
        return [replace(single, table=layout.table.with_rows(rows)) for rows in groups.values()]

    # Columns

    def _with_value(self, column: int) -> Layout:
        layout = self._layout
        return replace(layout, value=column, labels=[other for other in layout.labels if other != column])

    def _name_of(self, column: int) -> str:
        titles = self._layout.titles
        return titles[column] if titles[column] and titles.count(titles[column]) == 1 else str(column + 1)

    def _named_column(self, chosen: str, kept: Sequence[str]) -> int | None:
        layout, wanted = self._layout, chosen.strip().lower()
        titles = {column: layout.titles[column].lower() for column in layout.numbers}
        # The unit may be left out, and so may the upper row of a header of two.
        for pattern in (rf"^{re.escape(wanted)}$", rf"^{re.escape(wanted)}(?![a-z0-9])", rf" {re.escape(wanted)}$"):
            found = [column for column, title in titles.items() if re.search(pattern, title)]
            if len(found) == 1 and not (wanted.isdecimal() and pattern[0] == " "):
                return found[0]
            if len(found) > 1 and not wanted.isdecimal():
                choices = _choices(self._option, kept, list(map(self._name_of, found)), False)
                raise InputError(f"{self._path}: several columns are called {shown(chosen)}; choose {choices}")
        return int(wanted) - 1 if wanted.isdecimal() and int(wanted) - 1 in layout.numbers else None

    def _candidates(self) -> list[int]:
        layout = self._layout
        if not layout.numbers:
            raise InputError(f"{self._path}: no column holds readings")
        titles = {column: words(layout.titles[column]) for column in layout.numbers}
        if self._prices and (priced := [column for column, title in titles.items() if _PRICE.search(title)]):
            return priced
        electric = [column for column, title in titles.items() if not _OTHER_FUEL.search(title)]
        with_units = [column for column in electric if units_in(layout.titles[column])]
        if with_units and not all(_NOT_LOAD.search(titles[column]) for column in with_units):
            return with_units
        found = [
            column
            for column in electric
            if column in with_units
            or not (_NEVER_READINGS.search(titles[column]) or _SELDOM_READINGS.search(titles[column]))
            or (_LOAD.search(titles[column]) and not _NEVER_READINGS.search(titles[column]))
        ] or layout.numbers

        # A meter's number stands still, a row's number counts, and a flag has a few whole values.
        def varies(cells: list[str]) -> bool:
            return not all(map(str.isdecimal, cells)) or (len(set(cells)) > 3 and not is_even(cells))

        return [column for column in found if varies(layout.sample(column)) or _LOAD.search(titles[column])] or found

    def _value_column(self, kept: Sequence[str]) -> int:
        found, titles = self._candidates(), self._layout.titles
        names = list(map(self._name_of, found))
        if len(found) > 1:
            listed = ", ".join(
                shown(titles[column]) if titles[column] else str(column + 1) for column in found[:_SHOWN]
            )
            choices = _choices(self._option, kept, names, not self._prices)
            raise InputError(
                f"{self._path}: the readings could be in the columns {listed}; choose one with {self._option}, "
                f"as in {choices}"
            )
        title = words(titles[found[0]])
        if _OTHER_FUEL.search(title) or (self._prices and units_in(titles[found[0]])):
            wanted = "prices of electricity" if self._prices else "electric load"
            raise InputError(
                f"{self._path}: the column {shown(titles[found[0]])} does not look like {wanted}; if it is meant, "
                f"set {_choices(self._option, kept, names, False)}"
            )
        return found[0]

    def _summed_columns(self, layouts: list[Layout]) -> Layout:
        first = layouts[0]
        if len(layouts) == 1:
            return first
        if len({frozenset(layout.units()) for layout in layouts}) > 1:
            raise InputError(
                f"{self._path}: the columns in {self._option} have different units, so they cannot be added"
            )
        total = _added(np.array([first.table.numbers(layout.value, gaps=True) for layout in layouts]))
        titles = list(first.titles)
        titles[first.value] = " + ".join(layout.titles[layout.value] or str(layout.value + 1) for layout in layouts)
        summed = {layout.value for layout in layouts}
        labels = [column for column in first.labels if column not in summed]
        return replace(_with_values(first, first.table.rows, total), titles=titles, labels=labels)

    # Series that are listed one below the other

    def _label_column(self, name: str) -> int:
        layout, wanted = self._layout, name.strip().lower()
        for column in layout.labels:
            if sum(row.cells[column].lower() == wanted for row in layout.table.rows) >= FEWEST_IN_A_DAY // 4:
                return column
        listed = [set(layout.sample(column)) for column in layout.labels if column not in layout.numbers]
        known = [*map(self._name_of, layout.numbers), *(cell for cells in listed if len(cells) <= 50 for cell in cells)]
        raise InputError(f"{self._path}: {unknown(self._option, name, known)}")

    def _summed_series(self, layout: Layout, column: int, names: list[str]) -> Layout:
        wanted = [name.strip().lower() for name in names]
        rows = [row for row in layout.table.rows if row.cells[column].lower() in wanted]
        if not rows:
            raise InputError(f"{self._path}: no row has all of {', '.join(map(shown, layout.chosen))}")
        chosen = replace(layout, table=layout.table.with_rows(rows))
        self._refuse_half_a_series(layout, rows, column)
        if len(names) == 1:
            return chosen
        if len(chosen.units()) > 1:
            raise InputError(
                f"{self._path}: the series in {self._option} have different units, so they cannot be added"
            )
        # A time comes twice in one series when the clocks go back.
        seen: Counter[Any] = Counter()
        places: dict[Any, int] = {}
        first_rows: list[Row] = []
        values = np.full((len(names), len(rows)), np.nan)
        for row, value in zip(rows, chosen.table.numbers(layout.value, gaps=True), strict=True):
            series, time = wanted.index(row.cells[column].lower()), layout.time_of(row)
            seen[series, time] += 1
            if (place := places.setdefault((time, seen[series, time]), len(places))) == len(first_rows):
                first_rows.append(row)
            values[series, place] = value
        summed = _with_values(chosen, first_rows, _added(values[:, : len(places)]))
        return replace(summed, labels=[other for other in layout.labels if other != column], said=chosen.units())

    def _refuse_half_a_series(self, layout: Layout, rows: list[Row], column: int) -> None:
        """A day register and a night register each fill the other's gaps."""
        own, names = set(map(layout.time_of, rows)), list(dict.fromkeys(row.cells[column] for row in rows))
        days = {time[0] for time in own}
        times: dict[str, set[Any]] = {}
        for row in layout.table.rows:
            times.setdefault(row.cells[column], set()).add(layout.time_of(row))
        others = [name for name, its in times.items() if not its & own and {time[0] for time in its} & days]
        if others and layout.has_dates:
            alike = max(others, key=lambda name: len(set(name.split()) & set(names[0].split())))
            raise InputError(
                f"{self._path}: {shown(names[0])} covers only some of the times, and {shown(alike)} others; "
                f"add them up with {setting(self._option, *layout.chosen, alike)}"
            )

    def _refuse_stacked_days(self, layout: Layout) -> Layout:
        """Without dates, one customer's day after another's would pass for several days."""
        if layout.has_dates or (layout.clock is None and layout.counter is None):
            return layout
        column = series_column(layout)
        if column is None or re.search("day|date|tag|jour", words(layout.titles[column])):
            return layout
        names = list(dict.fromkeys(row.cells[column] for row in layout.table.rows))
        if all(_DAY_LIKE.fullmatch(name.lower()) for name in names):
            return layout
        raise several_series(layout, column, self._option, f"{self._path}: each time", not self._prices)


def series_column(layout: Layout) -> int | None:
    """The label that tells apart the rows which share a time, if there is one."""
    rows = layout.table.rows
    times = list(map(layout.time_of, rows))
    distinct = len(set(times))
    if len(rows) - distinct < FEWEST_IN_A_DAY:
        return None
    # Where it takes two labels, as a zone and a currency, each tells apart some of those rows.
    told_apart = {}
    for column in layout.labels:
        cells = [row.cells[column] for row in rows]
        if len(set(cells)) <= len(rows) / (FEWEST_IN_A_DAY // 4):
            told_apart[column] = len(set(zip(times, cells, strict=True))) - distinct
    enough = [column for column, count in told_apart.items() if count > 0.9 * (len(rows) - distinct)]
    some = [column for column, count in told_apart.items() if count > 0.9 * distinct and column not in layout.numbers]
    return next(iter(enough or some), None)


def several_series(layout: Layout, column: int, option: str, subject: str, summable: bool = True) -> InputError:
    names = list(dict.fromkeys(row.cells[column] for row in layout.table.rows))
    listed = " and ".join([", ".join(map(shown, names[:-1][:_SHOWN])), shown(names[-1])])
    choices = _choices(option, layout.chosen, names, summable)
    return InputError(f"{subject} has readings for {listed}; name one as {option}, as in {choices}")


def _are_households(names: list[str], title: str) -> bool:
    """Names of one family, such as meter_1 and meter_2, or under a title such as household. No registers or fuels."""
    plain = [words(name) for name in names]
    if any(pattern.search(name) for name in plain for pattern in (_REGISTER, _OTHER_FUEL, _NOT_LOAD)):
        return False
    if re.search("profile|register|channel|type", words(title)):
        return False
    numbered = len({re.sub(r"\d+", "", name) for name in plain}) == 1 and len(names) > 3
    return numbered or bool(_HOUSEHOLD.search(words(title))) or all(map(_HOUSEHOLD.search, plain))


def _added(series: np.ndarray) -> np.ndarray:
    """Of series (count, times). Where they take turns, a gap in one is a zero. Elsewhere it is a gap in the sum."""
    present = np.isfinite(series)
    usual = np.median(present.sum(0))
    return np.where(present.sum(0) >= max(usual, 1), np.nansum(series, 0), np.nan)


def _with_values(layout: Layout, rows: list[Row], values: np.ndarray) -> Layout:
    # With an exponent, no decimal mark can be taken for a thousands mark.
    cells = ("" if math.isnan(value) else f"{value:.12e}" for value in values)
    column = layout.value
    changed = [
        Row(line, [*old[:column], cell, *old[column + 1 :]]) for (line, old), cell in zip(rows, cells, strict=True)
    ]
    return replace(layout, table=layout.table.with_rows(changed))
