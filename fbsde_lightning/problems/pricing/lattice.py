"""Bermudan, American and barrier prices of one Lévy asset, by backward induction with a Fourier convolution."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import fft, integrate, stats

from ...core.statistics import Array
from ...equation.declarations import Occasions
from ..convergence import ACCURACY, converged
from .formulas import Exponent
from .terms import Terms

# At the coarsest level. Each further level doubles them.
_POINTS, _DATES = 2**13, (128, 256, 512, 1024)
# So many cells place even a step in the payoff to a few millionths.
_REFLECTED_POINTS = 2**20
# The grid reaches so far that the log-price gets beyond it with less than exp(-this) chance.
_TAIL = 15.0
# Under this share of the spot, where a cash dividend may take it, a value is linear in the price.
_NEARLY_NOTHING = 1e-3
# Of the spot: no price is wanted more exactly than this.
NEGLIGIBLE = 1e-8
# Without a diffusion, the error of watching a barrier on dates has no known order.
_WITHOUT_DIFFUSION = 1e-3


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
    constant_volatility: float
    """Of a price that has neither jumps nor curves. Zero for any other."""

    def reference(self) -> list[float] | None:
        watched, exercised = (bool(kind and kind.continuous) for kind in (self.watch, self.exercise))
        accuracy = _WITHOUT_DIFFUSION if watched and not self.diffuses else ACCURACY
        # With thousands of dates, a third level would take a minute.
        return converged(self.price, NEGLIGIBLE * self.spot, accuracy, levels=2 if watched or exercised else 4)

    def price(self, level: int) -> float:
        """A continuous right or barrier is the limit of ever more dates."""
        if self.terms.knock_in:
            # It pays what the plain option pays, less what that pays over the rebate where no barrier is touched.
            out = self.terms._replace(knock_in=False, rebate=0.0)
            untouched = replace(self, terms=out, payoff=lambda prices: self.payoff(prices) - self.terms.rebate)
            return replace(self, terms=Terms(), watch=None).price(level) - untouched.price(level)
        watched, exercised = (bool(kind and kind.continuous) for kind in (self.watch, self.exercise))
        barriers = [barrier for barrier in (self.terms.barrier_low, self.terms.barrier_high) if barrier is not None]
        if watched and len(barriers) == 1 and self.constant_volatility and not (self.exercise or self.cash_dividends):
            return self._by_reflection(math.log(barriers[0] / self.spot), level)
        counts = [count * 2**level for count in _DATES]
        if not (watched or exercised):
            return self._on_dates(0, level)
        if not (watched or self.diffuses):
            return self._limit(counts[1:], (1, 1.5), level)
        if self.diffuses:
            # A barrier leaves an error of order √dt, and so does a right at a step or a concave kink of the payoff.
            return self._limit(counts, (0.5, 1, 1.5), level)
        # Without a diffusion the order depends on the small jumps, so Aitken's rule measures it.
        first, second, third = (self._on_dates(count, level) for count in counts[1:])
        ratio = np.clip((third - second) / (second - first), 0, 0.75) if second != first else 0
        return float(third + (third - second) * ratio / (1 - ratio))

    def _by_reflection(self, barrier: float, level: int) -> float:
        """A Brownian bridge to x stays clear of a log-distance b with the chance 1 - exp(-2 b (b - x) / σ²T)."""
        variance, rate, side = self.constant_volatility**2, self.market(0.0)[0], -np.sign(barrier)
        drift, spread = self.carry - variance / 2, math.sqrt(variance * self.maturity)
        ends = drift * self.maturity + np.array([-1, 1]) * (10 + spread) * spread
        ends = ends.clip(min=barrier) if side > 0 else ends.clip(max=barrier)
        edges = np.linspace(ends[0], ends[1], _REFLECTED_POINTS * 2**level + 1)
        logs = (edges[1:] + edges[:-1]) / 2
        masses = np.diff(edges) * stats.norm.pdf(logs, drift * self.maturity, spread)
        clear = -np.expm1(-2 * barrier * (barrier - logs) / spread**2)

        def discounted_hit(log_time: float) -> float:
            time = math.exp(log_time)
            return float(
                abs(barrier) * stats.norm.pdf(barrier, drift * time, (variance * time) ** 0.5) / math.exp(rate * time)
            )

        log_times = math.log(min(barrier**2 / variance, self.maturity)) - 6, math.log(self.maturity)
        rebate = self.terms.rebate and self.terms.rebate * integrate.quad(discounted_hit, *log_times, limit=200)[0]
        return math.exp(-rate * self.maturity) * float(masses * clear @ self.payoff(self.spot * np.exp(logs))) + rebate

    def _limit(self, counts: list[int], orders: tuple[float, ...], level: int) -> float:
        design = np.array(counts, float)[:, None] ** -np.array([0, *orders])
        return float(np.linalg.solve(design, [self._on_dates(count, level) for count in counts])[0])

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
        reach, paid_out = 1.25 * float(max(reaches)), sum(self.cash_dividends.values()) / self.spot
        # The convolution wraps round, so values are sound only further than that from the grid's lower end.
        lowest = max(math.exp(-reach / 1.25) - paid_out, _NEARLY_NOTHING) if paid_out else 1.0
        return reach - math.log(lowest)

    def _log_moment(self, z: np.ndarray) -> np.ndarray:
        return self.exponent(z) + z * (self.carry - self.exponent(np.ones(1, complex)).real)

    def _on_dates(self, count: int, level: int) -> float:
        """With `count` equal dates in the place of all times."""
        even = tuple(np.linspace(0, self.maturity, count + 1)) if count else ()
        rights, watched = (
            set() if kind is None else {round(time, 12) for time in (even if kind.continuous else kind.times)}
            for kind in (self.exercise, self.watch)
        )
        points = _POINTS * 2**level
        spacing = 2 * self._reach() / points
        logs = (np.arange(points) - points // 2) * spacing
        # Cell means, so that a kink or a step between two points costs no order of accuracy.
        paid = self.payoff(self.spot * np.exp(logs[:, None] + spacing * np.linspace(-0.45, 0.45, 10)).ravel())
        paid, exact = paid.reshape(points, -1).mean(1), self.payoff(self.spot * np.exp(logs))
        # The convolution wraps round, so it works on a bounded function: a call's price is taken in units of the asset.
        tilt = float(paid[-1] > 2 * paid[: 3 * points // 4].max() and self.terms.barrier_high is None)
        unit, inside = np.exp(tilt * logs), np.ones(points)
        for barrier, side in ((self.terms.barrier_low, 1), (self.terms.barrier_high, -1)):
            if barrier is not None:
                inside *= (side * (logs - math.log(barrier / self.spot)) / spacing + 0.5).clip(0, 1)
        powers = tilt + 2j * np.pi * fft.rfftfreq(points, spacing)
        growth = self._log_moment(powers)
        cash = {round(time, 12): amount for time, amount in self.cash_dividends.items()}
        american = self.exercise is not None and self.exercise.continuous

        def just_before(time: float, value: Array) -> Array:
            if time in cash:
                after = (np.exp(logs) - cash[time] / self.spot).clip(min=0)
                value = _at_prices(after, logs, np.maximum(value, exact) if american else value)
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
        return float(just_before(0.0, value)[points // 2])


def _at_prices(prices: Array, logs: Array, values: Array) -> Array:
    """For prices in units of the spot, down to zero."""
    first, second = np.interp(np.log([_NEARLY_NOTHING, 2 * _NEARLY_NOTHING]), logs, values)
    below = (prices / _NEARLY_NOTHING - 1).clip(max=0) * (second - first)
    return np.asarray(np.interp(np.log(prices.clip(min=_NEARLY_NOTHING)), logs, values) + below)
