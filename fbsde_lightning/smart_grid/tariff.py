"""The base price on each date: one number, a time-of-use tariff, or day-ahead prices."""

import logging
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core.errors import real
from ..core.statistics import Array
from ..files.meters.days import Choices, read_prices
from ..files.meters.prices import price_factor
from ..files.meters.times import DAY
from .profile import averaged, infer_spacing, listed_series, on_dates, stored_form, whole_span

# Prices for a MWh that all lie under this were probably meant for a kWh.
_SUSPICIOUSLY_LOW = 2.0


class Tariff(NamedTuple):
    values: Array
    """For each MWh, on the model's dates. Each is the mean over the step that starts there."""
    stored: Any
    """Plain data that gives the same values without the file."""


def resolve_tariff(given: Any, choices: Choices, times: Array) -> Tariff:
    """`times` are the grid in days."""
    log, factor = logging.getLogger(__name__), 1.0 if choices.unit is None else price_factor(choices.unit)
    step, horizon = float(times[1] * DAY), float(times[-1] * DAY)
    if isinstance(given, str | os.PathLike):
        series = read_prices(
            Path(given), choices, horizon, lambda label, count: infer_spacing(label, count, step, horizon, "price")
        )
    elif isinstance(given, dict) or np.ndim(given) > 0:
        series = listed_series("price_base", given, choices.minutes, step, horizon, "price")
        if not isinstance(given, dict):
            series = series._replace(values=series.values * factor)
            if choices.unit is None and 0 < np.abs(series.values).max() < _SUSPICIOUSLY_LOW:
                log.warning("note: price_base is for each MWh; if it is for each kWh, set price_unit: per_kWh.")
    else:
        return Tariff(np.full_like(times, real("price_base", given) * factor), given)
    series = whole_span(series, horizon, "a tariff")
    series = averaged(series, step)
    if isinstance(given, str | os.PathLike):
        low, high, mean = series.values.min(), series.values.max(), series.values.mean()
        log.warning(
            "note: %s: read %s; from %.4g to %.4g for a MWh, %.4g on average.",
            given,
            "; ".join(series.told),
            low,
            high,
            mean,
        )
    return Tariff(on_dates(series, times), stored_form(series))
