"""Black-Scholes and Merton, on one asset or several."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from ...core.errors import real
from ...noise.jumps import Jumps, JumpStep, single_jumps
from ...noise.poisson import CompoundPoisson
from ...noise.source import Source
from ..convergence import converged
from .formulas import Complex, best_of_independent, merton_series
from .option import Option
from .payoffs import AsianCall, Basket, Call, MaxCall, Payoff
from .terms import Dated, Dates, Exercise, PerAsset, Terms, count_assets

# Beyond this many jumps before maturity, the Fourier transform is quicker than the series.
_LONGEST_SERIES = 30
# Unless the law is all but a lattice, whose transform never decays.
_LONGEST_LATTICE_SERIES = 3000
_USUAL_STEPS = 50


def checked_jumps(intensity: float, mean: float, std: float) -> tuple[float, float, float]:
    return (
        real("jump_intensity", intensity, least=0, most=1e6),
        real("jump_mean", mean, least=-20, most=5),
        real("jump_std", std, least=0, most=3),
    )


def normal_jumps(intensity: float, mean: float, std: float) -> Jumps | None:
    marks = Normal(torch.tensor(mean, dtype=torch.float64), std) if std else mean
    return CompoundPoisson(intensity, marks) if intensity else None


def normal_jump_moment(z: Complex, mean: float, std: float) -> Complex:
    return np.expm1(z * mean + (z * std) ** 2 / 2)


class _AssetJumps(Jumps):
    """Each asset's summed log-jumps over a step: its own, and those that hit all assets alike.

    Drawing the sums keeps the work linear in the dimension, where a list of d-vectors would be quadratic.
    """

    has_exponent = False

    def __init__(self, dim: int, own: float, common: float, mean: float, std: float) -> None:
        self.mark_dim, self._own, self._common, self._mean, self._std = dim, own, common, mean, std

    def rarest_rate(self) -> float:
        return min(rate for rate in (self._own * self.mark_dim, self._common) if rate)

    def sample(self, source: Source, steps: int, batch: int, dt: float) -> JumpStep:
        def sums(intensity: float, columns: int) -> Tensor:
            shape = (steps, batch, columns)
            count = source.poisson(torch.full(shape, intensity * dt, device=source.device, dtype=source.dtype))
            return self._mean * count + self._std * count.sqrt() * source.normal(*shape)

        return single_jumps(sums(self._own, self.mark_dim) + sums(self._common, 1))


class Merton(Option):
    """A Brownian motion and normal jumps in the log-price. The defaults are the paper's.

    Args:
        spot: S(0). Like `volatility` and `dividend`, one number for all the assets, or a list.
        rate: The interest rate, continuously compounded. Like `volatility` and `dividend`, it may be a curve: a list
            of [time, value] pairs from time 0, each of which holds until the next.
        volatility: sigma.
        jump_intensity: lambda, the mean number of an asset's own jumps in a year.
        jump_mean: The mean of a jump in the log-price.
        jump_std: The standard deviation of a jump in the log-price.
        maturity: T, in years.
        time_steps: The number of steps to maturity. By default 50, or a Bermudan basket's exercise dates alone.
        coupling: a, in the extra drift a |Y - u(t, X)|.
        payoff: What the option pays.
        dividend: The dividend yield.
        dim: The number of assets.
        correlation: Between the assets' Brownian motions: one number, or a matrix.
        common_jump_intensity: The rate of jumps that move all assets by one factor, with the same law.
        spot_range: [lowest, highest]. Train on spots from this range, for a whole price curve.
        exercise: european, american, a number of equal dates, or a list of times.
        barrier_low: The option is knocked out when a price is at or below this.
        barrier_high: The same from above.
        barrier_dates: When the barriers are watched: a number of equal dates, or a list of times. By default, always.
        rebate: Paid at the moment of a knock-out, or at maturity if a knock-in has never come.
        knock_in: The barriers bring the option to life, and do not end it.
        cash_dividends: [time, amount] pairs. On each date the price falls by the amount, but not below zero.
        knocked_in: For a knock-in option that is already live: a barrier has been reached, so it is a plain option now.
    """

    def __init__(
        self,
        spot: PerAsset = 1.0,
        rate: float | Dated = 0.1,
        volatility: PerAsset | Dated = 0.3,
        jump_intensity: float = 3.0,
        jump_mean: float = 0.0,
        jump_std: float = 0.2,
        maturity: float = 1.0,
        time_steps: int | None = None,
        coupling: float = 0.0,
        payoff: Payoff = Call(strike=0.9),
        dividend: PerAsset | Dated = 0.0,
        dim: int = 1,
        correlation: float | Sequence[Sequence[float]] = 0.0,
        common_jump_intensity: float = 0.0,
        spot_range: Sequence[float] | None = None,
        exercise: Exercise = "european",
        barrier_low: float | None = None,
        barrier_high: float | None = None,
        barrier_dates: Dates = None,
        rebate: float = 0.0,
        knock_in: bool = False,
        cash_dividends: Dated | None = None,
        knocked_in: bool = False,
    ) -> None:
        assets = count_assets(dim, spot=spot, volatility=volatility, dividend=dividend)
        self.jump_intensity, self.jump_mean, self.jump_std = checked_jumps(jump_intensity, jump_mean, jump_std)
        self.common_jump_intensity = real("common_jump_intensity", common_jump_intensity, least=0, most=1e6)
        own, common = self.jump_intensity, self.common_jump_intensity
        jumps = normal_jumps(own + common, self.jump_mean, self.jump_std)
        if jumps is not None and assets > 1:
            jumps = _AssetJumps(assets, own, common, self.jump_mean, self.jump_std)
        terms = Terms(exercise, barrier_low, barrier_high, barrier_dates, rebate, knock_in, cash_dividends, knocked_in)
        if time_steps is None:
            # The step is exact, so a basket needs no dates but those on which something can happen.
            dated = not isinstance(exercise, str) and terms.watch != "continuous" and not isinstance(payoff, AsianCall)
            time_steps = 1 if dated and assets > 1 else _USUAL_STEPS
            self.resolved_arguments["time_steps"] = time_steps
        super().__init__(
            spot=spot, rate=rate, dividend=dividend, volatility=volatility, maturity=maturity, time_steps=time_steps,
            coupling=coupling, payoff=payoff, spot_range=spot_range, terms=terms, jumps=jumps, assets=assets,
            correlation=correlation,
        )  # fmt: skip

    def _exact_jump_growth(self) -> float:
        intensity = self.jump_intensity + self.common_jump_intensity
        return intensity * math.expm1(self.jump_mean + self.jump_std**2 / 2)

    def _sampled_jump_growth(self) -> float:
        return super()._sampled_jump_growth() if self._assets == 1 else self._exact_jump_growth()

    def _powers(self) -> np.ndarray:
        """Of each price, in the geometric mean."""
        weighted = isinstance(self.payoff, Basket) and self.payoff.weights is not None and self._terms.plain
        return vars(self.payoff)["weights"].numpy() if weighted else np.full(self._assets, 1 / self._assets)

    def exponent(self, z: Complex) -> Complex:
        powers, law = self._powers(), (self.jump_mean, self.jump_std)
        exposures = powers * np.asarray(self.volatility)
        variance = exposures @ (exposures if self._correlation is None else self._correlation @ exposures)
        own = sum(count * normal_jump_moment(z * power, *law) for power, count in Counter(powers.tolist()).items())
        common = self.common_jump_intensity * normal_jump_moment(z * powers.sum(), *law)
        return variance * z**2 / 2 + self.jump_intensity * own + common

    def _mean_growth(self) -> float:
        trend = self.rate - np.asarray(self.dividend) - np.asarray(self.volatility) ** 2 / 2 - self._exact_jump_growth()
        return float((self._powers() * trend).sum() + self.exponent(np.ones(1, complex))[0].real)

    def _unit_call(self, log_forward: Tensor, left: Tensor) -> Tensor:
        intensity = self.jump_intensity + self.common_jump_intensity
        if self._assets == 1 and self._powers()[0] == 1:
            count = intensity * self.maturity
            blurred = self.volatility**2 * self.maturity + count * self.jump_std**2 > 4 * self.jump_mean**2
            if count <= (_LONGEST_SERIES if blurred else _LONGEST_LATTICE_SERIES):
                return merton_series(log_forward, left, self.volatility, intensity, self.jump_mean, self.jump_std)
        return super()._unit_call(log_forward, left)

    def reference(self) -> list[float] | None:
        independent = self._correlation is None and not self.common_jump_intensity
        if (
            self._assets == 1
            or type(self.payoff) is not MaxCall
            or not (independent and self._alike and self._terms.plain)
        ):
            return super().reference()
        strike, maturity = self.payoff.strike, self.maturity
        log_forward = math.log(self.spot / strike) + (self.rate - self.dividend) * maturity
        variance, expected = self.volatility**2 * maturity, self.jump_intensity * maturity
        law, unit = (variance, expected, self.jump_mean, self.jump_std), strike * math.exp(-self.rate * maturity)
        return converged(lambda level: unit * best_of_independent(log_forward, self.dim, *law, level), levels=3)


class BlackScholes(Merton):
    """A geometric Brownian motion. The arguments are those of `Merton`, without the jumps."""

    def __init__(
        self,
        spot: PerAsset = 1.0,
        rate: float | Dated = 0.1,
        volatility: PerAsset | Dated = 0.3,
        maturity: float = 1.0,
        time_steps: int | None = None,
        coupling: float = 0.0,
        payoff: Payoff = Call(strike=0.9),
        dividend: PerAsset | Dated = 0.0,
        dim: int = 1,
        correlation: float | Sequence[Sequence[float]] = 0.0,
        spot_range: Sequence[float] | None = None,
        exercise: Exercise = "european",
        barrier_low: float | None = None,
        barrier_high: float | None = None,
        barrier_dates: Dates = None,
        rebate: float = 0.0,
        knock_in: bool = False,
        cash_dividends: Dated | None = None,
        knocked_in: bool = False,
    ) -> None:
        terms = Terms(exercise, barrier_low, barrier_high, barrier_dates, rebate, knock_in, cash_dividends, knocked_in)
        shared = (maturity, time_steps, coupling, payoff, dividend, dim, correlation)
        super().__init__(spot, rate, volatility, 0.0, 0.0, 0.0, *shared, 0.0, spot_range, **terms._asdict())
