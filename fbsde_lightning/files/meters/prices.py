"""Units of prices, and tariffs that are given as bands of the day."""

import re

import numpy as np

from ...core.errors import InputError, shown
from ...core.statistics import Array
from .columns import ENDS, Layout, words
from .stamps import parse_stamp, span_end
from .times import DAY

# Each unit's factor to whole currency units for a MWh.
PRICE_UNITS = {"per_MWh": 1.0, "per_kWh": 1000.0, "cents_per_kWh": 10.0}
_PER = re.compile(r"(?:/|(?<![a-z])(?:per|pro|par|je)(?![a-z])|per(?=[km])|[_ ])[ _]*([km])[ _]?wh(?![a-z])|([km])wh")
_CENTS = re.compile(r"(?<![a-z])(p|c|ct|cts|cents?|pence|penny|eurocents?|rp|rappen|øre|öre|ore|gr|gbx)(?![a-z])|¢")
_WHOLE = re.compile(
    r"[€$£¥]|(?<![a-z])(euros?|eur|usd|gbp|aud|cad|nzd|chf|[dn]kk?|nok|sek|pln|czk|kr|dollars?)(?![a-z])"
)
# What stands just before a slash is a coin, unless it is one of these.
_BEFORE_A_SLASH = re.compile(r"([^\W\d_]+)[. ]*/ *kwh")
_NO_COIN = re.compile(r"pri[cjs]|preis|prix|prezzo|precio|tarif|rate|cost|charge|vat")
# No price for a kWh in whole currency units is usually above this, and none in cents below it.
_DEAREST_KWH = 2.0


def _units_in(text: str) -> set[str]:
    """The plain "kWh" stands for a price for each kWh that names no coin, and "coin" for one whose coin is unknown."""
    text = words(text).replace("k wh", "kwh").replace("m wh", "mwh")
    found = set()
    for match in _PER.finditer(text):
        if "m" in match.groups():
            found.add("per_MWh")
        elif _CENTS.search(text):
            found.add("cents_per_kWh")
        elif (coin := _BEFORE_A_SLASH.search(text)) and not (_WHOLE.search(coin[1]) or _NO_COIN.search(coin[1])):
            found.add("coin")
        else:
            found.add("per_kWh" if _WHOLE.search(text) else "kWh")
    return found


def names_a_price_unit(title: str) -> bool:
    return bool(_units_in(title))


def price_factor(named: str) -> float:
    """For the value of price_unit, which may also be written as a header would: EUR/MWh, or p/kWh."""
    known = {name.lower(): name for name in PRICE_UNITS} | {"kwh": "per_kWh", "per kwh": "per_kWh"}
    said = {known[str(named).lower()]} if str(named).lower() in known else _units_in(str(named))
    if len(said) != 1:
        raise InputError(f"price_unit must be {', '.join(PRICE_UNITS)}, got {shown(named)}")
    return PRICE_UNITS.get(said.pop(), 1000.0)


def price_unit(layout: Layout, named: str | None, values: Array) -> tuple[float, str]:
    """The factor to a price for each MWh, and the unit's name. A price's unit is never assumed."""
    path, title = layout.table.path, layout.title(layout.value)
    # A column of text may hold the unit, and another the currency.
    cells = {cell for column in layout.labels for cell in layout.sample(column)[:50]}
    beside = " ".join(sorted(cell for cell in cells if len(cell) < 20 or _units_in(cell)))
    above = " ".join(cell for row in layout.table.preamble for cell in row.cells)
    said = _units_in(title) or _units_in(f"{title} {beside}") or _units_in(f"{title} {above}")
    for_a_kwh = {"per_kWh", "cents_per_kWh"} if said & {"kWh", "coin"} else set()
    fitting = [name for name in PRICE_UNITS if name in said | for_a_kwh or not said]
    if named is not None:
        factor = price_factor(named)
        if factor not in map(PRICE_UNITS.get, fitting):
            raise InputError(f"{path}: the file says {' or '.join(fitting)}, but price_unit is {named}")
        return factor, str(named)
    if said == {"kWh"} and np.nanmedian(np.abs(values)) < _DEAREST_KWH:
        fitting = ["per_kWh"]
    if len(fitting) > 1:
        choices = " or ".join(f"price_unit: {name}" for name in fitting)
        raise InputError(f"{path}: the file does not say plainly in what unit its prices are; set {choices}")
    [unit] = fitting
    return PRICE_UNITS[unit], unit


def by_minute(layout: Layout) -> Array:
    """(minutes of a day,), from a few rows that each start a band. The last band runs on past midnight."""
    table, column = layout.table, layout.clock
    assert column is not None
    ends = [other for other, title in enumerate(layout.titles) if other != column and ENDS.search(words(title))]
    bands = []
    for row, price in zip(table.rows, table.numbers(layout.value), strict=True):
        stamp = parse_stamp(row.cells[column])
        if stamp is None or stamp.minute is None:
            raise table.error(row, f"{shown(row.cells[column])} is not a time such as 18:30")
        end = parse_stamp(row.cells[ends[0]]) if ends else span_end(row.cells[column])
        bands.append((int(stamp.minute) % DAY, None if end is None else end.minute, price, row))
    if ENDS.search(words(layout.title(column))):
        raise InputError(f"{table.path}: give each band's start, as well as or in place of its end")
    bands.sort(key=lambda band: band[0])
    prices = np.zeros(DAY)
    for (start, end_minute, price, row), (following, *_) in zip(bands, [*bands[1:], bands[0]], strict=True):
        length = (following - start) % DAY or DAY * (len(bands) == 1)
        if not length or (end_minute is not None and (following - end_minute) % DAY not in (0, 1)):
            raise table.error(row, "the bands overlap, or leave a gap; each time of the day needs one price")
        prices[(start + np.arange(length)) % DAY] = price
    return prices
