"""Bermudan, American and barrier prices of one Lévy asset, by backward induction with a Fourier convolution."""

import math
from collections.abc import Callable
from dataclasses import dataclass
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
    """`exponent` is that of the log-price's random part, and `carry` is the rate less the dividend."""

    exponent: Exponent
    spot: float
    rate: float
    carry: float
    maturity: float
    payoff: Callable[[Array], Array]
    terms: Terms
    exercise: Occasions | None
    watch: Occasions | None
    diffuses: bool

    def price(self) -> float:
        """A continuous right or barrier is the limit of ever more dates."""
        watched, exercised = (bool(kind and kind.continuous) for kind in (self.watch, self.exercise))
        if not (watched or exercised):
            return self._on_dates(0)
        if not watched:
            return self._limit(_DATES[1:], (1, 1.5))
        if self.diffuses:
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
        return 1.25 * float(max(reaches))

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
        growth = self._log_moment(tilt + 2j * np.pi * fft.rfftfreq(_POINTS, spacing)) - self.rate

        times = sorted({0.0, round(self.maturity, 12)} | rights | watched, reverse=True)
        value, factors = paid, {}
        for later, earlier in pairwise(times):
            if later in watched:
                value = inside * value + (1 - inside) * self.terms.rebate
            if (length := round(later - earlier, 10)) not in factors:
                factors[length] = np.exp((later - earlier) * growth)
            # Under a tilt the rebate is not bounded, so its part is carried as a constant.
            constant = tilt * value[0]
            value = fft.irfft(fft.rfft((value - constant) / unit) * factors[length]) * unit
            value += constant * math.exp(-self.rate * (later - earlier))
            if earlier in rights:
                value = np.maximum(value, exact)
        return float(value[_POINTS // 2])
