"""Which columns of a meter file hold the times, the numbers, the labels and the unit."""

import re
from dataclasses import dataclass
from itertools import pairwise, permutations

import numpy as np

from ..table import Row, Table, is_missing, is_number
from .stamps import parse_stamp
from .units import Unit, units_in

_SAMPLE = 300
# Times stand among so many columns of numbers, and not behind a thousand meters.
_FIRST_COLUMNS = 8
FEWEST_IN_A_DAY = 23


def word(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])(?:{pattern})(?![a-z])")


ENDS = word("end|ends|ending|ended|endtime|to|until|till|bis|ende|fin|he|stop")
STARTS = word("start|starts|starting|starttime|begin|beginning|from|von|beginn|debut|hb")
PERIODS = word("half.?hours?|quarter.?hours?|period|settlement|slot|interval|sp|hh|ptu|isp")
HOURS = word("h|hr|hours?|he|hb|stunde|heure")
_TIMES = word("t|time|timestamp|datetime|zeit|minutes?|days?|epoch|unix")
_UTC = word("utc|gmt")
_UNSIGNED = re.compile(r"\d+([.,]\d+)?")


def words(title: str) -> str:
    """In lower case, with IntervalEnd as two words."""
    return re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=[a-z]{2})(?=[A-Z]{2})", " ", title).lower()


@dataclass
class Layout:
    """Columns are counted from 0."""

    table: Table
    titles: list[str]
    value: int
    clock: int | None
    """Clock times, with or without dates."""
    counter: int | None
    """Times as plain numbers."""
    date: int | None
    labels: list[int]
    """Those that may tell one meter from another."""
    numbers: list[int]
    """Those that may hold the readings."""
    said: set[Unit] | None = None
    """The unit, where it is known from rows that have since been merged."""
    in_utc: int | None = None
    """Another column with the same times, in UTC."""
    chosen: tuple[str, ...] = ()
    """The sheets, columns and series that the user has named, which any advice must keep."""

    def sample(self, column: int) -> list[str]:
        return [row.cells[column] for row in _sampled(self.table)]

    @property
    def time_column(self) -> int | None:
        return self.counter if self.clock is None else self.clock

    def time_of(self, row: Row) -> tuple[str, str]:
        """The date and the time as they are written."""
        column = self.time_column
        time = "" if column is None else row.cells[column]
        if self.date is not None:
            return row.cells[self.date], time
        return time[:10] * (len(time) > 11), time

    @property
    def has_dates(self) -> bool:
        column = self.time_column
        first = "" if column is None else self.table.rows[0].cells[column]
        stamp = parse_stamp(first)
        return (
            self.date is not None or bool(stamp and stamp.date) or (is_number(first) and len(first.split(".")[0]) > 4)
        )

    def title(self, column: int | None) -> str:
        return "" if column is None else self.titles[column]

    def units(self) -> set[Unit]:
        """What the file says: above the readings, or in a label, a line above the header, or the table's corner."""
        if self.said is not None:
            return self.said
        below = {column: _units_below(self.table, column) for column in self.labels if column not in self.numbers}
        # Where each column of readings has its own column of units, that is the next one.
        own = below.get(self.value + 1) or set().union(*below.values())
        above = {unit for row in self.table.preamble for unit in units_in(" ".join(row.cells))}
        corner = units_in(self.titles[0]) if 0 not in self.numbers else set()
        return units_in(self.titles[self.value]) or own or above or corner


def _sampled(table: Table) -> list[Row]:
    return table.rows[:_SAMPLE] + table.rows[_SAMPLE :: max(1, len(table.rows) // _SAMPLE)]


def _units_below(table: Table, column: int) -> set[Unit]:
    cells = {row.cells[column] for row in table.rows}
    # In a longer label, a lone W may be a street or a compass point.
    named = [cell for cell in cells if len(cell) <= 14 or re.search(r"kw|wh|\(w\)|\[w\]|watt", cell.lower())]
    return {unit for cell in named if len(cells) <= 8 for unit in units_in(cell)}


def _titles(table: Table) -> list[str]:
    """A header of two rows has the units in its second."""
    width = len(table.rows[0].cells)
    if table.header is None:
        return [""] * width
    above = table.preamble[-1].cells if table.preamble else []
    if sum(map(bool, above)) >= max(width - 1, min(width, 2)) and len(above) >= width:
        return [f"{name} {unit}".strip() for name, unit in zip(above, table.header, strict=False)]
    return list(table.header)


def _kind(cells: list[str], title: str) -> str:
    """clock, date, number or text: what most of the cells are."""
    cells = [cell for cell in cells if not is_missing(cell)]
    stamps = [stamp for cell in cells if (stamp := parse_stamp(cell))]
    if 2 * sum(map(is_number, cells)) > len(cells):
        # 0.30 after 0.00 is a clock with a point, since no profile has steps of 0.3 hours.
        dotted = all(re.fullmatch(r"\d\d?\.(00|15|30|45)", cell) for cell in cells) and len(set(cells)) >= 24
        if dotted and not units_in(title) and max(map(float, cells)) >= 23:
            return "clock"
        return "date" if len(stamps) == len(cells) and all(stamp.date for stamp in stamps) else "number"
    if 2 * len(stamps) <= len(cells):
        return "text"
    return "clock" if any(stamp.minute for stamp in stamps) else "date"


def find_layout(table: Table) -> Layout:
    """The column of readings is not chosen yet, and `value` is only the first that may hold them."""
    table = _one_reading_to_a_row(_with_one_date_column(table))
    titles, sample = _titles(table), _sampled(table)
    cells = [[row.cells[column] for row in sample] for column in range(len(titles))]
    kinds = list(map(_kind, cells, titles))
    clocks, dates, numbers = (
        [i for i, kind in enumerate(kinds) if kind == name] for name in ("clock", "date", "number")
    )
    clock = _start_column(clocks, titles, cells) if clocks else None
    numbers = numbers if clocks else _without_ends(numbers, titles, cells)
    counter = None if clocks else _counter_column(table, numbers, titles, cells)
    numbers = [column for column in numbers if column != counter]
    others = [column for column, kind in enumerate(kinds) if kind == "text" or column in numbers]

    date = min(dates, key=lambda column: bool(ENDS.search(words(titles[column])))) if dates else None
    in_utc = _utc_column(clocks, numbers, titles, cells)
    return Layout(table, titles, min(numbers, default=0), clock, counter, date, others, numbers, in_utc=in_utc)


def _without_ends(numbers: list[int], titles: list[str], cells: list[list[str]]) -> list[int]:
    """Of the columns of numbers. Where two hold each interval's start and its end, only the start is wanted."""
    times = [column for column in numbers[:_FIRST_COLUMNS] if len(numbers) > 2 and not units_in(titles[column])]
    named = [column for column in times if any(kind.search(words(titles[column])) for kind in (PERIODS, HOURS, _TIMES))]
    # Row numbers from 0 are no starts, beside hours from 1.
    pairs = ((start, end) for start, end in permutations(times, 2) if start in named or end not in named)
    ends = [end for start, end in pairs if _ends_of(cells[start], cells[end])]
    return [column for column in numbers if column not in ends]


def _ends_of(starts: list[str], ends: list[str]) -> bool:
    """Whether two columns of numbers hold the starts and the ends of intervals that follow each other."""
    pairs = list(zip(starts, ends, strict=True))[:_SAMPLE]
    if len(pairs) < FEWEST_IN_A_DAY or not all(_UNSIGNED.fullmatch(cell) for pair in pairs for cell in pair):
        return False
    first, last = (np.array([float(cell.replace(",", ".")) for cell in column]) for column in zip(*pairs, strict=True))
    step = np.median(np.abs(np.diff(first)))
    # An end may be written as the interval's last second.
    return bool(step > 0 and np.mean(np.abs(last - first - step) <= step / 50) > 0.9)


def _utc_column(clocks: list[int], numbers: list[int], titles: list[str], cells: list[list[str]]) -> int | None:
    """Dated times under a title that says UTC, or else Unix times."""
    stamps = {column: parse_stamp(cells[column][0]) for column in clocks if _UTC.search(words(titles[column]))}
    if dated := [column for column, stamp in stamps.items() if stamp and stamp.date]:
        return _start_column(dated, titles, cells)
    unix = (column for column in numbers if re.fullmatch(r"[12]\d{9}(000)?", cells[column][0]))
    return next((column for column in unix if is_even(cells[column]) and not units_in(titles[column])), None)


def _start_column(clocks: list[int], titles: list[str], cells: list[list[str]]) -> int:
    """Starts before ends, and local time before UTC."""

    def is_end(column: int) -> bool:
        if ENDS.search(words(titles[column])) or STARTS.search(words(titles[column])):
            return not STARTS.search(words(titles[column]))
        own = parse_stamp(cells[column][0])
        following = [parse_stamp(cells[other][min(1, len(cells[other]) - 1)]) for other in clocks if other != column]
        return any(own and other and (other.minute or 0) - (own.minute or 0) in (0, 1) for other in following)

    return min(clocks, key=lambda column: (is_end(column), bool(_UTC.search(words(titles[column])))))


def is_even(cells: list[str]) -> bool:
    """Whether numbers mostly rise in equal steps."""
    values = [float(cell.replace(",", ".")) for cell in cells[:24] if _UNSIGNED.fullmatch(cell)]
    steps = sorted(later - earlier for earlier, later in pairwise(values))
    return len(steps) > 3 and steps[1] > 0 and steps[-2] < 1.05 * steps[1]


def _ascending(table: Table, column: int) -> list[str]:
    cells = (row.cells[column] for row in table.rows)
    return sorted(filter(_UNSIGNED.fullmatch, cells), key=lambda cell: float(cell.replace(",", ".")))


def _counter_column(table: Table, numbers: list[int], titles: list[str], cells: list[list[str]]) -> int | None:
    if len(numbers) < 2:
        return None
    unitless = [column for column in numbers if not units_in(titles[column])]
    for pattern in (PERIODS, HOURS, _TIMES):
        named = [column for column in unitless if pattern.search(words(titles[column])) and len(set(cells[column])) > 1]
        if named:
            return min(named, key=lambda column: (not is_even(cells[column]), bool(ENDS.search(words(titles[column])))))
    leading = [column for column in unitless if column != numbers[-1]]
    even = [column for column in leading if is_even(cells[column])]
    # The rows may be out of order, as when the newest comes first.
    even = even or [column for column in leading[:_FIRST_COLUMNS] if is_even(_ascending(table, column))]
    return even[-1] if even else numbers[0] if len(numbers) == 2 and not any(titles) else None


def _with_one_date_column(table: Table) -> Table:
    """Where the year, the month and the day have a column each, and perhaps the hour and the minute."""
    names = table.names or []
    for parts, title, form in (("year month day", "date", "{}-{}-{}"), ("hour minute", "time", "{}:{:0>2}")):
        if table.header is not None and set(parts.split()) <= set(names):
            taken = [names.index(part) for part in parts.split()]
            kept = [column for column in range(len(names)) if column not in taken]
            rows = [
                Row(line, [form.format(*(cells[i] for i in taken)), *(cells[i] for i in kept)])
                for line, cells in table.rows
            ]
            table = table.with_rows(rows, [title, *(table.header[column] for column in kept)])
            names = table.names or []
    return table


def _one_reading_to_a_row(table: Table) -> Table:
    """Where each row holds a day, and the header names the times or numbers the periods."""
    first = table.rows[0].cells
    if len(first) < FEWEST_IN_A_DAY:
        return table
    for header, rows in ((first, table.rows[1:]), (table.header or [], table.rows)):
        if rows and (slots := _slots(header)):
            labels = [column for column in range(min(slots)) if column < len(header)]
            unit = " ".join(map(str, units_in(" ".join(header[min(slots) : max(slots) + 1]))))
            title = "time" if ":" in slots[min(slots)] else "period"
            above = [Row(0, table.header)] if header is first and table.header else []
            return _unfolded(
                table, rows, labels, slots, [*(header[i] for i in labels), title, unit or "readings"], above
            )
    if table.header is not None or any(
        parse_stamp(cell) and ":" in cell and (parse_stamp(cell) or (0, 0))[1] for cell in first[:2]
    ):
        return table
    start = max((column + 1 for column, cell in enumerate(first) if _kind([cell], "") != "number" and cell), default=0)
    slots = {column: str(column - start + 1) for column in range(start, len(first))}
    return _unfolded(table, table.rows, list(range(start)), slots, [*[""] * start, "period", "readings"], [])


def _slots(header: list[str]) -> dict[int, str]:
    """For each column of readings, its clock time or its period's number."""
    clocks = {
        i: match[0]
        for i, cell in enumerate(header)
        if (match := re.search(r"\d\d?:\d\d.*?(?=\s*\(|\s*k?wh?$|$)", cell, re.IGNORECASE))
    }
    if len(clocks) >= FEWEST_IN_A_DAY:
        return clocks
    hours = {
        i: float(cell.replace(",", ".")) for i, cell in enumerate(header) if re.fullmatch(r"\d\d?([.,]\d+)?", cell)
    }
    steps = {round(later - earlier, 6) for earlier, later in pairwise(hours.values())}
    if steps in ({0.5}, {0.25}) and len(hours) * min(steps) == 24:
        return {i: "{:02d}:{:02d}".format(*divmod(round(60 * hour), 60)) for i, hour in hours.items()}
    counted = {
        i: match[1] for i, cell in enumerate(header) if (match := re.fullmatch(r"[^\d.,]*(\d{1,4})[^\d.,]*", cell))
    }
    numbers = list(map(int, counted.values()))
    consecutive = (
        len(numbers) >= FEWEST_IN_A_DAY and numbers[0] <= 1 and numbers == list(range(numbers[0], numbers[-1] + 1))
    )
    named_like_meters = any(
        re.search(r"meter|house|mt|customer|client|site|profile", cell, re.IGNORECASE) for cell in header[-1:]
    )
    return (
        counted
        if consecutive and not named_like_meters and len(numbers) in (24, 25, 48, 50, 96, 100, 144, 288, 1440)
        else {}
    )


def _unfolded(
    table: Table, rows: list[Row], labels: list[int], slots: dict[int, str], header: list[str], above: list[Row]
) -> Table:
    long = []
    for line, cells in rows:
        # Columns that only the day of a clock change fills are empty on the others.
        spare = len(slots) % 24 if len(slots) % 25 == 0 else 0
        last = max((column for column in slots if cells[column]), default=0)
        usual = max(slots) - spare
        short = bool(spare) and last == usual - spare
        kept = (column for column in slots if column <= (last if short else max(last, usual)))
        long += [Row(line, [*(cells[i] for i in labels), slots[column], cells[column]]) for column in kept]
    unfolded = table.with_rows(long, header)
    unfolded.preamble = [*table.preamble, *above, Row(0, [])]
    return unfolded
