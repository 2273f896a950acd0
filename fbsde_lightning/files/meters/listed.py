"""Loads and prices that come as a list, and the plain form in which a checkpoint holds any of them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...core.errors import InputError, real, shown
from ...core.notes import note
from .days import Series
from .prices import price_factor
from .readings import Choices, Guess

# Prices for a MWh that all lie under this were probably meant for a kWh.
_SUSPICIOUSLY_LOW = 2.0


def stored_form(series: Series) -> dict[str, Any]:
    return {"minutes": series.spacing, "start": series.start, "values": series.values.tolist()}


def listed_series(name: str, given: Any, minutes: float | None, guess: Guess) -> Series:
    """From a list, or from the stored form."""
    stored = isinstance(given, dict)
    listed = given.get("values") if stored else given
    if not isinstance(listed, Iterable):
        raise InputError(f"{name} must be a meter file or a list of values, got {shown(given)}")
    values = np.array([real(f"each value of {name}", value) for value in listed])
    if stored:
        spacing = real(f"{name}.minutes", given.get("minutes"), above=0)
        return Series(name, values, real(f"{name}.start", given.get("start", 0)), spacing, True, [])
    return Series(name, values, 0.0, minutes or guess(name, len(values)), True, [])


def listed_prices(name: str, given: Any, choices: Choices, guess: Guess) -> Series:
    """For a MWh, as the stored form is already."""
    series = listed_series(name, given, choices.minutes, guess)
    if isinstance(given, dict):
        return series
    if choices.unit is None and 0 < np.abs(series.values).max(initial=0) < _SUSPICIOUSLY_LOW:
        note(f"{name} is for each MWh; if it is for each kWh, set price_unit: per_kWh")
    return series._replace(values=series.values * price_factor(choices.unit or "per_MWh"))


def prices_read(given: Any, name: str, series: Series) -> str:
    """For the note on a file or a pandas Series."""
    low, high, mean = series.values.min(), series.values.max(), series.values.mean()
    found = f"from {low:.4g} to {high:.4g} for a MWh, {mean:.4g} on average"
    return f"{source_name(given, name)}: read {'; '.join(series.told)}; {found}"


def source_name(given: Any, name: str) -> str:
    return name if hasattr(given, "dtype") else str(given)
