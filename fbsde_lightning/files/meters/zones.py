"""Moving a file's times into the time zone that the user names."""

import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from ...core.errors import InputError, shown
from .columns import Layout, words
from .times import DAY, Times

_UTC = re.compile(r"(?:UTC|GMT)(?: ?([+-])(\d\d?)(?::?(\d\d))?)?", re.IGNORECASE)
# In capitals only, since "West" and "est" are words.
_ZONE = re.compile(r"(?<![A-Z])(?:[CEW]ES?T|MES?Z|[BHIJK]ST|[AECMP][SDP]T|A[CEW][SD]T|NZ[SD]T)(?![A-Za-z])")
_LOCAL = re.compile(r"lo[ck]al|ortszeit")


def on_its_utc_column(layout: Layout) -> Layout:
    """Where a file has its times both in UTC and on some local clock, only the first can be moved."""
    if layout.in_utc is None:
        return layout
    if layout.in_utc in layout.numbers:
        return replace(layout, clock=None, counter=layout.in_utc)
    return replace(layout, clock=layout.in_utc)


def in_time_zone(layout: Layout, times: Times, name: str, option: str) -> Times:
    """Times of which the file says nothing are taken to be in UTC, since that is what the option is for."""
    try:
        zone = ZoneInfo(str(name))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"{option} must be a time zone such as Europe/London, got {shown(name)}") from None
    if not (times.dated and times.certain_dates):
        raise InputError(f"{option} needs dates such as 2030-01-31 in the file, to know when summer time holds")
    said = _what_the_file_says(layout) if times.offsets is None else ""
    in_utc = times.starts - (_offset_in(said) if times.offsets is None else times.offsets)
    # No zone changes its offset within a quarter of an hour.
    quarters, places = np.unique(in_utc // 15, return_inverse=True)
    first = datetime(1, 1, 1, tzinfo=UTC)
    moments = [(first + timedelta(minutes=15 * quarter - DAY)).astimezone(zone) for quarter in quarters]
    if marks := _ZONE.findall(said) or _LOCAL.findall(words(said)):
        # Britain's winter time is UTC's other name.
        if {moment.tzname() for moment in moments} <= {*marks, *["GMT"] * ("BST" in marks)}:
            return times._replace(told=[*times.told, f"times already in {name}"])
        raise InputError(
            f"{layout.table.path}: its times are marked {shown(marks[0])}, and not UTC; leave out {option}, to keep "
            "them on the clock in which they are written"
        )
    offsets = np.array([(moment.utcoffset() or timedelta()) / timedelta(minutes=1) for moment in moments])
    told = [*(line for line in times.told if line != "times in UTC"), f"times moved from UTC to {name}"]
    return times._replace(starts=in_utc + offsets[places], told=told, offsets=None)


def _what_the_file_says(layout: Layout) -> str:
    """Of its clock: beside the times, above them, in a column for the zone, or else in a title."""
    column = layout.time_column
    texts = [layout.title(column), layout.title(layout.date)]
    for other, title in enumerate(layout.titles):
        if other == column or re.search(r"time.?zone|(?<![a-z])tz(?![a-z])", words(title)):
            texts += {row.cells[other] for row in layout.table.rows if re.search("[A-Za-z]{3}", row.cells[other])}
    said = " ".join(texts)
    if _UTC.search(said) or _ZONE.search(said) or _LOCAL.search(words(said)):
        return said
    return " ".join(cell for row in layout.table.preamble for cell in row.cells)


def _offset_in(said: str) -> int:
    """In minutes, as in UTC+1."""
    match = _UTC.search(said)
    return int(match[1] + "1") * (60 * int(match[2]) + int(match[3] or 0)) if match and match[1] else 0
