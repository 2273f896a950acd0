"""A user's own prices: one for each trading date, from a list, a file or a pandas Series."""

from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError, real, shown
from ...core.notes import note
from ...core.statistics import Array
from ...files.meters.days import Series, read_prices
from ...files.meters.listed import listed_prices, prices_read, source_name, stored_form
from ...files.meters.readings import Choices, is_table
from ...files.meters.sequence import hours_of_one_day, read_price_sequence
from ...files.meters.times import DAY
from .fitting import UNKNOWN, PriceNoise, estimate_noise

# A week of quarter hours fits. Much more would take hours to train.
_MOST_PRICES = 1024
# With fewer days, their mean takes up too much of their variation.
_FEWEST_DAYS = 7


class Curve(NamedTuple):
    series: Series
    estimates: PriceNoise = UNKNOWN
    """Sizes are shares of the `typical` price."""
    chosen: str = ""
    """The arguments by which it was taken from what the user gave."""

    @property
    def stored(self) -> dict[str, Any]:
        return stored_form(self.series) | {"estimates": list(self.estimates), "chosen": self.chosen}


def typical(prices: Array) -> float:
    """The mean size of the prices, of which the noise is a share. So it is the same in any currency."""
    return float(np.abs(prices).mean())


def resolve_curve(
    given: Any, choices: Choices, days: float | None, calibrate: bool, noise: PriceNoise, minutes_in_a_unit: float
) -> Curve:
    """`noise` is what the user gave. Its rates, and those of the estimates, are for the model's unit of time."""
    days = None if days is None else real("days", days, above=0)
    if not (is_table(given) or isinstance(given, dict) or np.ndim(given) == 1):
        raise InputError(f"prices must be a list such as [40, 35, 90], a file or a pandas Series, got {shown(given)}")
    chosen = f"days {days}, price_date {choices.date}, price_column {choices.column}, calibrate {bool(calibrate)}"
    if isinstance(given, dict):
        if given.get("chosen", chosen) != chosen:
            raise InputError(f"these prices were stored with {shown(given['chosen'])}; give the list or the file again")
        estimates = given.get("estimates", UNKNOWN)
        if not isinstance(estimates, list | tuple) or len(estimates) != len(UNKNOWN):
            raise InputError(f"prices.estimates must be a list of {len(UNKNOWN)} numbers, got {shown(estimates)}")
        series = _checked(listed_prices("prices", given, choices, hours_of_one_day))
        return Curve(series, PriceNoise(*estimates), chosen)
    if not calibrate:
        series = _checked(_over(_in_sequence(given, choices, days), days))
        if is_table(given):
            note(f"{prices_read(given, 'prices', series)}. {_dates(series)}")
        elif choices.minutes is None and len(series.values) * series.spacing != DAY * (days or 1):
            note(f"{_dates(series)}; if the prices are not hourly, set price_minutes")
        return Curve(series, chosen=chosen)
    mean_day, history = _many_days(given, choices)
    found = estimate_noise(history, mean_day.spacing / minutes_in_a_unit)
    if choices.date is not None:
        series = _in_sequence(given, choices, days)
    else:
        # The spikes of those days are in their mean, and the model adds its own.
        series = _over(mean_day._replace(values=mean_day.values - found.mean_of_the_spikes), days)
    found = found.as_shares_of(typical(_checked(series).values) or 1.0)
    told = (
        f"{name} {value:.3g} ({'estimated' if own is None else 'as given'})"
        for name, own, value in zip(noise._fields, noise, noise.filled_from(found), strict=True)
        if isinstance(value, int | float)
    )
    read = prices_read(given, "prices", series) + ". " if is_table(given) else ""
    note(f"{read}{_dates(series)}. From {np.isfinite(history).any(1).sum():,} days: {', '.join(told)}")
    return Curve(series, found, chosen)


def _in_sequence(given: Any, choices: Choices, days: float | None) -> Series:
    if is_table(given):
        return read_price_sequence(given, "prices", choices, days)
    if choices.date is not None:
        raise InputError("a list of prices has no dates, so price_date cannot pick one")
    series = listed_prices("prices", given, choices, lambda label, count: 60.0)
    return series if days is None else series._replace(values=series.values[: round(days * DAY / series.spacing)])


def _over(series: Series, days: float | None) -> Series:
    """One day is repeated, to fill more."""
    minutes = len(series.values) * series.spacing
    if days is None:
        return series
    if minutes == DAY:
        return series._replace(values=np.resize(series.values, min(round(days * DAY / series.spacing), 2**20)))
    # A change of the clocks may take an hour.
    if minutes < days * DAY - 60 * ("a change of the clocks" in series.told):
        raise InputError(f"{series.label}: the prices cover {minutes / DAY:.3g} days, but days is {days:g}")
    return series


def _checked(series: Series) -> Series:
    if not 1 <= len(series.values) <= _MOST_PRICES:
        advice = "; take some days with price_date and days, or their mean day with calibrate: true"
        raise InputError(
            f"{series.label}: there are {len(series.values):,} prices, and must be 1 to {_MOST_PRICES:,}"
            + advice * (len(series.values) > 0)
        )
    return series


def _dates(series: Series) -> str:
    return f"There are {len(series.values)} trading dates, {series.spacing:g} minutes apart"


def _many_days(given: Any, choices: Choices) -> tuple[Series, Array]:
    """The mean day, and all the days."""
    if is_table(given):
        mean_day = read_prices(given, "prices", choices._replace(date=None), DAY, hours_of_one_day)
        history = np.zeros((0, 1)) if mean_day.history is None else mean_day.history.values[0]
    else:
        listed = _in_sequence(given, choices, None)
        in_a_day = DAY / listed.spacing
        if not in_a_day.is_integer() or len(listed.values) % in_a_day or not len(listed.values):
            raise InputError(f"calibrate needs whole days, and {len(listed.values)} prices are none; see price_minutes")
        history = listed.values.reshape(-1, int(in_a_day))
        mean_day = listed._replace(values=history.mean(0))
    if (count := int(np.isfinite(history).any(1).sum())) < _FEWEST_DAYS:
        name = source_name(given, "prices") if is_table(given) else "prices"
        raise InputError(
            f"{name}: calibrate needs {_FEWEST_DAYS} days of prices or more, and there are {max(count, 1)}"
        )
    return mean_day, history
