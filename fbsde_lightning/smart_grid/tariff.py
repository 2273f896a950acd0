"""The base price on each date: one number, a time-of-use tariff, or day-ahead prices."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..core.errors import real
from ..core.notes import note
from ..core.statistics import Array
from ..files.meters.days import read_prices
from ..files.meters.listed import listed_prices, prices_read, stored_form
from ..files.meters.prices import price_factor
from ..files.meters.readings import Choices, is_table
from ..files.meters.times import DAY
from .profile import averaged, infer_spacing, on_dates, whole_span


class Tariff(NamedTuple):
    values: Array
    """For each MWh, on the model's dates. Each is the mean over the step that starts there."""
    stored: Any
    """Plain data that gives the same values without the file."""


def resolve_tariff(given: Any, choices: Choices, times: Array) -> Tariff:
    """`times` are the grid in days."""
    step, horizon = float(times[1] * DAY), float(times[-1] * DAY)
    guess = partial(infer_spacing, step=step, horizon=horizon, prefix="price")
    if is_table(given):
        series = read_prices(given, "price_base", choices, horizon, guess)
    elif isinstance(given, dict) or np.ndim(given) > 0:
        series = listed_prices("price_base", given, choices, guess)
    else:
        return Tariff(np.full_like(times, real("price_base", given) * price_factor(choices.unit or "per_MWh")), given)
    series = averaged(whole_span(series, horizon, "a tariff"), step)
    if is_table(given):
        note(prices_read(given, "price_base", series))
    return Tariff(on_dates(series, times), stored_form(series))
