"""Units of power and energy, as headers name them."""

import re
from typing import Any, NamedTuple

from ...core.errors import unknown

_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_WORDS = {"kilo": "k", "mega": "m", "giga": "g", None: ""}
# An underscore or a digit ends a word here, as in power_kw. A capital may start one, as in energyKWh.
_SHORT = re.compile(r"(?:(?<![A-Za-z])|(?<=[a-z])(?=K))(?i:(?:([kmg])[ _.-]?)?w(?:[ ·.*-]?(h)r?s?)?)(?![A-Za-z])")
_LONG = re.compile(r"(kilo|mega|giga)?[ _-]?watts?[ _-]?(h(?:ou)?rs?)?", re.IGNORECASE)
# A price for each kWh is no energy, and a panel's rating is no reading.
_NOT_A_READING = re.compile(r"(/|per[ _]?)[kmg]?w|w\s*/\s*m|price|cost|capacity|[€$£]", re.IGNORECASE)
# A tariff is a price too, unless it names one of a meter's registers.
_REGISTER = re.compile(r"\d|day|night|low|high|normal|peak|electric|usage|consum|import", re.IGNORECASE)
_PER_HOUR = re.compile(r"wh\s*(/|per)\s*(h|hr|hour)(?![a-z])", re.IGNORECASE)


class Unit(NamedTuple):
    prefix: str
    energy: bool

    def __str__(self) -> str:
        return {"m": "M", "g": "G"}.get(self.prefix, self.prefix) + "W" + "h" * self.energy

    def to_kilowatts(self, minutes: Any) -> Any:
        """The factor for readings that each cover so many minutes."""
        return _PREFIXES[self.prefix] * (60 / minutes if self.energy else 1)


def units_in(text: str) -> set[Unit]:
    if _NOT_A_READING.search(text) or ("tariff" in text.lower() and not _REGISTER.search(text)):
        return set()
    rate = _PER_HOUR.search(text) is not None
    found = {Unit((match[1] or "").lower(), bool(match[2]) and not rate) for match in _SHORT.finditer(text)}
    return found or {Unit(_WORDS[match[1] and match[1].lower()], bool(match[2])) for match in _LONG.finditer(text)}


def chosen_unit(name: str) -> Unit:
    """The value of profile_unit."""
    known = {
        str(unit).lower(): unit
        for unit in (Unit(prefix, energy) for energy in (False, True) for prefix in ("", "k", "m"))
    }
    if str(name).lower() not in known:
        raise unknown("profile_unit", name, map(str, known.values()))
    return known[str(name).lower()]
