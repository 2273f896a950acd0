"""The demand's parameters: fitted to a user's profile and meters, and compared with them."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..core.errors import InputError
from ..core.statistics import Array
from ..files.meters.days import History
from ..files.meters.times import DAY

# With fewer days, their mean takes up too much of their variation.
_FEWEST_DAYS = 7
# The mean demand is far from a profile if it misses the peak, or the profile as a whole, by this share.
_FAR = 0.1
_OFTEN_NEGATIVE, _MISFIT = 0.05, 0.15


class Fluctuations(NamedTuple):
    """The model's arguments of these names. None where one is not given, or not known."""

    mean_reversion: float | None
    own_volatility: float | None
    common_volatility: float | None


USUAL = Fluctuations(5.0, 0.3, 0.1)


def mean_following(level: Array, start: float, pull: float) -> Array:
    """E[Q̂] on each date, where each step closes the share `pull` of the gap to the level."""
    mean = [start]
    for target in level[:-1]:
        mean.append(mean[-1] + pull * (target - mean[-1]))
    return np.array(mean)


def level_leading(profile: Array, pull: float) -> Array:
    """The level under which that mean is the profile itself. It runs ahead of the profile, and overshoots it."""
    if pull == 0:
        raise InputError("calibrate needs a mean_reversion above 0, or the demand could not follow the profile")
    return profile + np.diff(profile, append=profile[-1]) / pull


def estimate_fluctuations(history: History | None, given: Fluctuations, dt: float) -> tuple[Fluctuations, list[str]]:
    """Fill in what was not given, by the moments of each meter's deviations from its own mean day. And any warnings.

    The reversion comes from the ratio of the covariances two readings and one reading apart. Unlike the correlation
    one reading apart, that is not changed by a meter's averaging over its interval.
    """
    if history is None or np.isfinite(history.values).any((0, 2)).sum() < _FEWEST_DAYS:
        return given, []
    deviations, spacing = _deviations(history, dt)
    variance, first, second = (_covariance(deviations, lag) for lag in range(3))
    if not variance > 1e-12 * np.nanmean(history.values**2):
        return given, ["all the days are alike, so they tell nothing of the demand's fluctuations"]
    warnings, kept = [], min(max(second / first, 0.0), 0.9999) if first > 0 else 0.0
    if abs(first / variance - kept) > _MISFIT:
        warnings.append(
            f"a reading has a correlation of {first / variance:.2f} with the next, and the model's demand of "
            f"{kept:.2f}, so its paths are {'smoother' if kept > first / variance else 'rougher'} than the meters'"
        )
    reversion = (1 - kept ** (dt / spacing)) / dt if given.mean_reversion is None else given.mean_reversion
    # A stationary demand has this squared volatility for each unit of its variance.
    gain = (1 - (1 - reversion * dt) ** 2) / dt
    common = given.common_volatility
    if common is None and len(deviations) > 1:
        common = math.sqrt(max(_between_meters(deviations), 0.0) * gain)
    if common is None and USUAL.common_volatility**2 > variance * gain:  # type: ignore[operator]
        # One meter cannot tell the two apart, and the usual common part alone would be too much. It keeps its share.
        common = math.sqrt(variance * gain / 10)
    shared = USUAL.common_volatility if common is None else common
    own = math.sqrt(max(variance * gain - shared**2, 0.0)) if given.own_volatility is None else given.own_volatility  # type: ignore[operator]
    return Fluctuations(reversion, own, common), warnings


def _deviations(history: History, dt: float) -> tuple[Array, float]:
    """(meters, times), at the model's step or the file's if that is longer, and that spacing in days."""
    values, together = history.values, max(int(dt * DAY / history.spacing + 1e-9), 1)
    together = together if values.shape[2] % together == 0 else 1
    values = values.reshape(*values.shape[:2], -1, together).mean(3)
    counts = np.isfinite(values).sum(1, keepdims=True)
    with np.errstate(all="ignore"):
        deviations = (values - np.nansum(values, 1, keepdims=True) / counts) * np.sqrt(counts / (counts - 1))
    return np.where(counts > 1, deviations, np.nan).reshape(len(values), -1), history.spacing * together / DAY


def _covariance(deviations: Array, lag: int) -> float:
    return float(np.nanmean(deviations[:, lag:] * deviations[:, : deviations.shape[1] - lag]))


def _between_meters(deviations: Array) -> float:
    """The mean product of two different meters' deviations at one time."""
    counts = np.isfinite(deviations).sum(0)
    products = np.nansum(deviations, 0) ** 2 - np.nansum(deviations**2, 0)
    return float(products.sum() / max((counts * (counts - 1)).sum(), 1))


def negative_demand(mean: Array, volatility: float, reversion: float, dt: float) -> list[str]:
    """A warning, if the model's normal demand is often below zero where the profile is not."""
    variance = volatility**2 * dt * np.cumsum((1 - reversion * dt) ** (2 * np.arange(len(mean) - 1)))
    share = float(np.mean(special.ndtr(-mean[1:] / np.sqrt(variance).clip(min=1e-300)) * (mean[1:] >= 0)))
    if share < _OFTEN_NEGATIVE:
        return []
    return [
        f"a household's demand would be negative {share:.0%} of the time, since the model's fluctuations are normal"
    ]


def distance_from_profile(mean: Array, profile: Array, times: Array) -> str | None:
    """A remark for a model that is not calibrated, if its mean demand is far from the user's profile."""
    size, peak = np.sqrt(np.mean(profile**2)), profile.max()
    if np.sqrt(np.mean((mean - profile) ** 2)) <= _FAR * size and abs(mean.max() - peak) <= _FAR * abs(peak):
        return None

    def highest(values: Array) -> str:
        return "{:.3g} kW at {:02d}:{:02d}".format(values.max(), *divmod(round(times[values.argmax()] * DAY) % DAY, 60))

    return (
        f"The model's mean demand peaks at {highest(mean)}, and the profile at {highest(profile)}, since the "
        "profile is only the level that demand reverts to; calibrate: true makes the two equal"
    )
