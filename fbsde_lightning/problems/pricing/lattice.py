"""Bermudan, American and barrier prices of one Lévy asset, by backward induction with a Fourier convolution."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import fft

from ...core.statistics import Array
from ...equation.declarations import Occasions
from .formulas import Exponent
from .terms import Terms

_POINTS = 2**14
# The grid reaches so far that the log-price gets beyond it with less than exp(-this) chance.
_TAIL = 15.0
_DATES = (256, 512, 1024, 2048)


@dataclass
class Lattice:
    """`exponent` is that of the log-price's random part, and `carry` is the mean of the rate less the dividend."""

    exponent: Exponent
    spot: float
    carry: float
    maturity: float
    payoff: Callable[[Array], Array]
    terms: Terms
    exercise: Occasions | None
    watch: Occasions | None
    diffuses: bool
    market: Callable[[float], tuple[float, float, float]]
    """At a time: the rate, the carry, and how far the variance is above that of `exponent`."""
    changes: list[float]
    """The times at which those change."""
    cash_dividends: dict[float, float]

    def price(self) -> float:
        """A continuous right or barrier is the limit of ever more dates."""
        if self.terms.knock_in:
            # It pays what the plain option pays, less what that pays over the rebate where no barrier is touched.
            out = self.terms._replace(knock_in=False, rebate=0.0)
            untouched = replace(self, terms=out, payoff=lambda prices: self.payoff(prices) - self.terms.rebate)
            return replace(self, terms=Terms(), watch=None).price() - untouched.price()
        watched, exercised = (bool(kind and kind.continuous) for kind in (self.watch, self.exercise))
        if not (watched or exercised):
            return self._on_dates(0)
        if not (watched or self.diffuses):
            return self._limit(_DATES[1:], (1, 1.5))
        if self.diffuses:
            # A barrier leaves an error of order √dt, and so does a right at a step or a concave kink of the payoff.
            return self._limit(_DATES, (0.5, 1, 1.5))
        # Without a diffusion the order depends on the small jumps, so Aitken's rule measures it.
        first, second, third = map(self._on_dates, _DATES[1:])
        ratio = np.clip((third - second) / (second - first), 0, 0.75) if second != first else 0
        return float(third + (third - second) * ratio / (1 - ratio))

    def _limit(self, counts: tuple[int, ...], orders: tuple[float, ...]) -> float:
        design = np.array(counts, float)[:, None] ** -np.array([0, *orders])
        return float(np.linalg.solve(design, list(map(self._on_dates, counts)))[0])

    def _reach(self) -> float:
        """By Chernoff's bound, over the exponential moments that exist."""
        reaches = []
        for side in (1, -1):
            powers = side * np.geomspace(0.25, 4096, 120)
            with np.errstate(all="ignore"):
                moments = self._log_moment(powers.astype(complex)) * self.maturity
            # Past a pole or a branch point the formula is no longer a moment, and stops being real and convex.
            slopes = np.diff(moments.real) / np.abs(np.diff(powers))
            sound = np.isfinite(moments[2:]) & (np.abs(moments.imag[2:]) < 1e-9) & (np.diff(slopes) >= -1e-9)
            count = max(int(np.cumprod(sound).sum()), 1)
            reaches.append(np.min((moments.real[:count].clip(min=0) + _TAIL) / np.abs(powers[:count])))
        paid_out = min(sum(self.cash_dividends.values()) / self.spot, 0.9)
        return 1.25 * float(max(reaches)) - math.log1p(-paid_out)

    def _log_moment(self, z: np.ndarray) -> np.ndarray:
        return self.exponent(z) + z * (self.carry - self.exponent(np.ones(1, complex)).real)

    def _on_dates(self, count: int) -> float:
        """With `count` equal dates in the place of all times."""
        even = tuple(np.linspace(0, self.maturity, count + 1)) if count else ()
        rights, watched = (
            set() if kind is None else {round(time, 12) for time in (even if kind.continuous else kind.times)}
            for kind in (self.exercise, self.watch)
        )
        spacing = 2 * self._reach() / _POINTS
        logs = (np.arange(_POINTS) - _POINTS // 2) * spacing
        # Cell means, so that a kink or a step between two points costs no order of accuracy.
        paid = self.payoff(self.spot * np.exp(logs[:, None] + spacing * np.linspace(-0.45, 0.45, 10)).ravel())
        paid, exact = paid.reshape(_POINTS, -1).mean(1), self.payoff(self.spot * np.exp(logs))
        # The convolution wraps round, so it works on a bounded function: a call's price is taken in units of the asset.
        tilt = float(paid[-1] > 2 * paid[: 3 * _POINTS // 4].max() and self.terms.barrier_high is None)
        unit, inside = np.exp(tilt * logs), np.ones(_POINTS)
        for barrier, side in ((self.terms.barrier_low, 1), (self.terms.barrier_high, -1)):
            if barrier is not None:
                inside *= (side * (logs - math.log(barrier / self.spot)) / spacing + 0.5).clip(0, 1)
        powers = tilt + 2j * np.pi * fft.rfftfreq(_POINTS, spacing)
        growth = self._log_moment(powers)
        cash = {round(time, 12): amount for time, amount in self.cash_dividends.items()}
        american = self.exercise is not None and self.exercise.continuous

        def just_before(time: float, value: Array) -> Array:
            if time in cash:
                after = np.log((np.exp(logs) - cash[time] / self.spot).clip(min=1e-300))
                value = np.interp(after, logs, np.maximum(value, exact) if american else value)
            # At maturity the payoff's cell means stand, unless a dividend has come between.
            if (time in cash and american) or (time in rights and (time < times[0] or time in cash)):
                value = np.maximum(value, exact)
            return inside * value + (1 - inside) * self.terms.rebate if time in watched and time > 0 else value

        listed = {0.0, *(round(time, 12) for time in (self.maturity, *self.changes))}
        times, value, factors = sorted(listed | rights | watched | set(cash), reverse=True), paid, {}
        for later, earlier in pairwise(times):
            value, length = just_before(later, value), later - earlier
            rate, carry, variance = market = self.market((later + earlier) / 2)
            if (key := (round(length, 10), market)) not in factors:
                moment = growth + powers * (carry - self.carry) + variance * powers * (powers - 1) / 2
                factors[key] = np.exp(length * (moment - rate))
            # Under a tilt the rebate is not bounded, so its part is carried as a constant.
            constant = tilt * value[0]
            value = fft.irfft(fft.rfft((value - constant) / unit) * factors[key]) * unit
            value += constant * math.exp(-rate * length)
        return float(just_before(0.0, value)[_POINTS // 2])
