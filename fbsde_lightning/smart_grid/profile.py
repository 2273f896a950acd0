"""Load profiles: the built-in one, and a user's own from a list or a meter file."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core.errors import InputError
from ..core.notes import note
from ..core.statistics import Array
from ..files.meters.days import History, Series, read_meter
from ..files.meters.listed import listed_series, source_name, stored_form
from ..files.meters.readings import Choices, is_table
from ..files.meters.times import DAY
from ..files.meters.units import chosen_unit

# A list, a meter file, a pandas Series, or the stored form
# {"minutes": spacing, "start": first minute, "values": [kW, ...]}.
Profile = Sequence[float] | dict[str, Any] | Path | str

_SPACINGS = (60, 30, 15)
_FINER_SPACINGS = (20, 10, 5, 2, 1)
# (height in kW, hour, width in hours) of each peak of the built-in day.
_PEAKS = ((0.30, 7.5, 1.25), (0.12, 12.0, 2.0), (0.54, 19.0, 2.25))


class Load(NamedTuple):
    values: Array
    """kW, on the model's grid."""
    stored: Any
    """Plain data that gives the same values without the file."""
    unit_doubted: bool
    """Whether a file gave no unit, so that kW is an assumption."""
    note: str | None = None
    """What was read from a file."""
    history: History | None = None


def resolve_profile(name: str, given: Profile | None, choices: Choices, times: Array) -> Load:
    """The profile at `times`, which are the grid in days."""
    if given is None:
        hours = times * 24
        bumps = (high * np.exp(-((((hours - hour + 12) % 24 - 12) / wide) ** 2) / 2) for high, hour, wide in _PEAKS)
        return Load(0.20 + sum(bumps, np.zeros_like(hours)), None, False)
    step, horizon = float(times[1] * DAY), float(times[-1] * DAY)
    guess = partial(infer_spacing, step=step, horizon=horizon)
    if not is_table(given):
        series = whole_span(listed_series(name, given, choices.minutes, guess), horizon)
        if not isinstance(given, dict):
            series = series._replace(
                values=series.values * chosen_unit(choices.unit or "kW").to_kilowatts(series.spacing)
            )
            if series.spacing < step * (1 - 1e-9):
                note(f"{name} is a list, so it is read at the model's dates; a file would be averaged")
        return Load(on_dates(series, times), stored_form(series), False)
    series = read_meter(given, name, choices, horizon, guess)
    series = averaged(whole_span(series, horizon), step)
    peak, energy = series.values.max(), 24 * series.values.mean()
    told = f"{source_name(given, name)}: read {'; '.join(series.told)}; peak {peak:.3g} kW, {energy:.3g} kWh a day"
    return Load(on_dates(series, times), stored_form(series), not series.unit_known, told, series.history)


def whole_span(series: Series, horizon: float, kind: str = "a profile") -> Series:
    """One day or the horizon. One value more is allowed, for a last row that closes the span, such as 24:00."""
    total = len(series.values)
    counts = [count for count in (total, total - 1) if round(count * series.spacing, 4) in (DAY, round(horizon, 4))]
    if not counts:
        raise InputError(
            f"{series.label}: {total} values {series.spacing:g} minutes apart cover {total * series.spacing / 60:g} "
            f"hours; {kind} covers one day or the whole horizon of {horizon / 60:g} hours"
        )
    return series._replace(values=series.values[: counts[0]])


def on_dates(series: Series, times: Array) -> Array:
    at = series.start + series.spacing * np.arange(len(series.values))
    return np.asarray(np.interp(np.round(times * DAY, 6), at, series.values, period=len(at) * series.spacing))


def averaged(series: Series, step: float) -> Series:
    """The mean over each of the model's steps, which keeps the energy. A longer reading holds through its steps."""
    if (series.spacing == step and series.start == 0) or (series.sampled and series.spacing > step):
        return series
    period, count = len(series.values) * series.spacing, len(series.values)
    edges = series.start - period + series.spacing * np.arange(2 * count + 1)
    energy = np.r_[0, np.cumsum(np.tile(series.values, 2))] * series.spacing
    means = np.diff(np.interp(step * np.arange(round(period / step) + 1), edges, energy)) / step
    return series._replace(values=means.round(12), start=0.0, spacing=step)


def infer_spacing(label: str, count: int, step: float, horizon: float, prefix: str = "profile") -> float:
    """For values without times. The spacing of the model's own grid wins."""

    def fits(spacing: float) -> bool:
        return count in (round(DAY / spacing, 6), round(horizon / spacing, 6))

    if fits(step):
        return step
    readings = [spacing for spacing in _SPACINGS if fits(spacing)]
    if len(readings) == 1:
        return float(readings[0])
    if options := readings or [spacing for spacing in (*_SPACINGS, *_FINER_SPACINGS) if count * spacing % DAY == 0]:
        listed = " or ".join(map(str, options))
        raise InputError(f"{label}: {count} values could be {listed} minutes apart; set {prefix}_minutes, or add times")
    raise InputError(
        f"{label}: {count} values are neither whole days nor the horizon of {horizon / 60:g} hours, "
        "at any usual spacing"
    )
