"""Dates and clock times, as people write them."""

import re
from collections.abc import Iterable
from datetime import date
from functools import lru_cache
from typing import NamedTuple

_ANY_YEAR = 2000
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_DATE = (
    r"(?:[a-z]{2,9}\.?,? )??"
    rf"(?:\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}\.?|\d\d?[- /.]*{_MONTH}[- /,]*\d{{2,4}}"
    rf"|{_MONTH} \d\d?,? \d{{4}}|(?:19|20)\d{{6}}"
    # Without a year, only a clock time after it shows that this is a date.
    rf"|(?:\d\d?(?:/\d\d?|\.\d\d?\.|[- ]{_MONTH})|{_MONTH} \d\d?)(?= +\d\d?:))"
)
_CLOCK = (
    r"(?P<hour>\d{1,2})(?:[:h.](?P<minute>[0-5]\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?|h|(?= ?[ap]\.?m))"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*"
    r"(?:Uhr|\(?(?P<zone>Z|[A-Z]{2,3}T|UTC|MES?Z)?\s?(?P<offset>[+-]\d\d(?::?\d\d)?)?\)?)"
)
_STAMP = re.compile(rf"(?P<date>{_DATE})(?:[ T,_]+(?P<clock>\d.*))?", re.IGNORECASE)
_CLOCK_ALONE = re.compile(_CLOCK, re.IGNORECASE)
_SPAN = re.compile(
    r"\s+(?:-|to|bis)\s+|\s*[\u2013\u2014]\s*|(?<=^\d\d:\d\d)-(?=\d\d:\d\d$)|(?<=^\d:\d\d)-(?=\d\d?:\d\d$)"
)
_HOURS_ALONE = re.compile(r"(\d\d?)(\s*)[-\u2013\u2014]\s*(\d\d?)\s*(?:h|Uhr)?")


class Stamp(NamedTuple):
    date: str | None
    """As it was written."""
    minute: float | None
    """Of the day on the wall clock, up to 1440."""
    offset: int | None
    """Minutes ahead of UTC."""


def parse_stamp(cell: str) -> Stamp | None:
    """A date, a clock time or both. Of a span such as 00:00-00:30, the start."""
    if match := _STAMP.fullmatch(cell):
        clock = _clock(match["clock"]) if match["clock"] else (None, None)
        return None if clock is None else Stamp(match["date"], *clock)
    clock = _clock(cell)
    return None if clock is None else Stamp(None, *clock)


def span_end(cell: str) -> Stamp | None:
    parts = _SPAN.split(_with_minutes(cell))
    return parse_stamp(parts[1]) if len(parts) == 2 else None


def is_span(cell: str) -> bool:
    return _SPAN.search(_with_minutes(cell)) is not None


def _with_minutes(text: str) -> str:
    """A span of whole hours, as 18 - 19. Without spaces it must be one hour long, since 06-30 may be a date."""
    if (match := _HOURS_ALONE.fullmatch(text)) is None:
        return text
    start, end = int(match[1]), int(match[3])
    is_hours = max(start, end) <= 24 and (match[2] or (end - start) % 24 == 1)
    return f"{start}:00 - {end}:00" if is_hours else text


@lru_cache(maxsize=2**14)
def _clock(text: str) -> tuple[float, int | None] | None:
    match = _CLOCK_ALONE.fullmatch(_SPAN.split(_with_minutes(text))[0])
    if match is None:
        return None
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    offset = 0 if (match["zone"] or "").upper() in ("Z", "UTC") else None
    if written := match["offset"]:
        offset = int(written[0] + "1") * (60 * int(written[1:3]) + int(written[3:].lstrip(":") or 0))
    return round(60 * hour + int(match["minute"] or 0) + float((match["second"] or "0").replace(",", ".")) / 60), offset


def _calendar_date(text: str, day_first: bool) -> date | None:
    numbers = re.findall(r"\d+", text)
    named = re.search(rf"(?<![a-z]){_MONTH}(?=[- /,]*\d)", text, re.IGNORECASE)
    if len(numbers) == 1 and len(numbers[0]) <= 2:
        month_name = re.findall(_MONTH, text, re.IGNORECASE)[-1]
        day, month, year = int(numbers[0]), _MONTHS.index(month_name[:3].lower()) + 1, _ANY_YEAR
    elif len(numbers) == 1:
        year, month, day = (int(numbers[0][part]) for part in (slice(4), slice(4, 6), slice(6, 8)))
    elif len(numbers) == 2 and named:
        (day, year), month = map(int, numbers), _MONTHS.index(named[0][:3].lower()) + 1
    elif len(numbers) == 2:
        # No year is given. This one is a leap year, so that every date exists.
        (day, month), year = map(int, numbers if day_first or "." in text else numbers[::-1]), _ANY_YEAR
    elif len(numbers) != 3:
        return None
    elif len(numbers[0]) == 4:
        year, month, day = map(int, numbers)
    else:
        first, second, year = map(int, numbers)
        day, month = (first, second) if day_first or "." in text else (second, first)
    try:
        return date(year + 2000 * (year < 100), month, day)
    except ValueError:
        return None


def has_two_readings(texts: Iterable[str]) -> bool:
    """Whether they are other dates, and all still dates, if the day and the month change places."""
    texts = list(texts)
    by_day, by_month = ([_calendar_date(text, first) for text in texts] for first in (True, False))
    return None not in by_day + by_month and by_day != by_month


def calendar_dates(texts: Iterable[str]) -> tuple[dict[str, date], bool]:
    """Each text's date, and whether that is certain. Texts that are no date are left out.

    01/02 may be January or February. The reading under which all are dates and lie closest together wins.
    """
    texts = list(texts)
    readings = [{text: found for text in texts if (found := _calendar_date(text, first))} for first in (True, False)]
    merits = [(-len(dates), (max(dates.values()) - min(dates.values())).days if dates else 0) for dates in readings]
    has_years = all(len(re.findall(r"\d+|[a-zA-Z]+", text)) != 2 for text in texts)
    return readings[merits[1] < merits[0]], has_years and (readings[0] == readings[1] or merits[0] != merits[1])
