"""Stochastic volatility: Heston's model, and Bates's, which adds Merton's jumps."""

import math

import numpy as np
import torch
from torch import Tensor

from ...core.errors import real
from ...noise.jumps import JumpStep
from .formulas import Complex
from .merton import checked_jumps, normal_jump_moment, normal_jumps
from .option import Option
from .payoffs import Call, Payoff
from .terms import Dated, Dates, Exercise, Terms

# Where the next variance's squared coefficient of variation is above this, its law gets an atom at zero.
_SWITCH = 1.5


class Bates(Option):
    """dS = S (... + √v dW + normal jumps in the log), dv = reversion (long_variance - v) dt + vol_of_vol √v dB.

    X is (S, v). The step is Andersen's quadratic-exponential one (2008), which matches the next variance's first two
    moments and stays sound where it reaches zero. The other arguments are `Merton`'s.

    Args:
        variance: v(0), the square of today's volatility.
        reversion: kappa.
        long_variance: theta.
        vol_of_vol: xi.
        correlation: rho, between W and B.
    """

    def __init__(
        self,
        spot: float = 100.0,
        rate: float | Dated = 0.0,
        variance: float = 0.0175,
        reversion: float = 1.5768,
        long_variance: float = 0.0398,
        vol_of_vol: float = 0.5751,
        correlation: float = -0.5711,
        jump_intensity: float = 0.5,
        jump_mean: float = -0.1,
        jump_std: float = 0.15,
        maturity: float = 1.0,
        time_steps: int = 50,
        payoff: Payoff = Call(strike=100.0),
        dividend: float | Dated = 0.0,
        exercise: Exercise = "european",
        barrier_low: float | None = None,
        barrier_high: float | None = None,
        barrier_dates: Dates = None,
        rebate: float = 0.0,
        knock_in: bool = False,
        cash_dividends: Dated | None = None,
        knocked_in: bool = False,
    ) -> None:
        self.variance = real("variance", variance, least=0, most=400)
        self.reversion = real("reversion", reversion, least=1e-6, most=1e4)
        self.long_variance = real("long_variance", long_variance, least=1e-8, most=400)
        self.vol_of_vol = real("vol_of_vol", vol_of_vol, least=1e-3, most=20)
        self.correlation = real("correlation", correlation, least=-1, most=1)
        self.jump_intensity, self.jump_mean, self.jump_std = checked_jumps(jump_intensity, jump_mean, jump_std)
        terms = Terms(exercise, barrier_low, barrier_high, barrier_dates, rebate, knock_in, cash_dividends, knocked_in)
        super().__init__(
            spot=real("spot", spot), rate=rate, dividend=dividend, maturity=maturity,
            volatility=math.sqrt(self.variance), time_steps=time_steps, coupling=0.0, payoff=payoff, spot_range=None,
            terms=terms, jumps=normal_jumps(self.jump_intensity, self.jump_mean, self.jump_std),
            factors={"variance": self.variance}, correlation=[[1, self.correlation], [self.correlation, 1]],
        )  # fmt: skip

    def _factor_drift(self, x: Tensor) -> Tensor:
        return self.reversion * (self.long_variance - x[:, 1:2])

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        volatility = x[:, 1:2].clamp(min=0).sqrt()
        return torch.cat([volatility * x[:, :1], self.vol_of_vol * volatility, 0 * x[:, 2:]], 1)

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.cat([super().features(t, x), x[:, 1:2].clamp(min=0).sqrt()], 1)

    def step(self, t: Tensor, x: Tensor, y: Tensor, brownian: Tensor, jumps: JumpStep | None) -> Tensor:
        variance, own, shock = x[:, 1:2].clamp(min=0), brownian[:, :1], brownian[:, 1:2]
        kappa, theta, xi, dt = self.reversion, self.long_variance, self.vol_of_vol, self.dt
        pulled = -math.expm1(-kappa * dt)
        mean = variance + (theta - variance) * pulled
        spread = xi**2 * pulled / kappa * (variance * (1 - pulled) + theta * pulled / 2) / mean.square()
        surprise = mean * _relative_surprise(spread, shock / math.sqrt(dt))
        integral = (variance + mean + surprise).clamp(min=0) * (dt / 2)
        log_return = (self._at("rate", t) - self._at("dividend", t) - self._jump_growth) * dt - integral / 2
        log_return = log_return + self.correlation / xi * (1 + kappa * dt / 2) * surprise
        log_return = log_return + (integral / dt).sqrt() * (own - self.correlation * shock)
        prices = x[:, :1] * (log_return if jumps is None else log_return + jumps.total).exp()
        return self._landed(t, x, prices, (mean + surprise).clamp(min=0))

    def exponent(self, z: Complex) -> Complex:
        """log E exp(z log S(T)) / T up to a drift, in the form whose logarithm needs no branch counting."""
        xi, maturity = self.vol_of_vol, self.maturity
        pull = self.reversion - self.correlation * xi * z
        root = np.sqrt(pull**2 + xi**2 * z * (1 - z))
        with np.errstate(all="ignore"):
            slope, fade = z * (z - 1) / (pull + root), np.exp(-root * maturity)
            ratio = slope * xi**2 / (pull + root)
            level = slope * maturity - 2 / xi**2 * np.log((1 - ratio * fade) / (1 - ratio))
            total = self.reversion * self.long_variance * level + self.variance * slope * (1 - fade) / (
                1 - ratio * fade
            )
        jumps = self.jump_intensity * normal_jump_moment(z, self.jump_mean, self.jump_std)
        return np.where(z == 1, 0, total) / maturity + jumps

    def exact_value(self, t: Tensor, x: Tensor) -> None:
        return None


def _relative_surprise(spread: Tensor, score: Tensor) -> Tensor:
    """The next variance over its mean, less 1, at this normal score. `spread` is the variance of that ratio."""
    inverse = 2 / spread.clamp(1e-12, _SWITCH)
    centre = inverse - 1 + (inverse * (inverse - 1)).sqrt()
    quadratic = (2 * centre.sqrt() * score + score.square() - 1) / (1 + centre)
    positive = 2 / (1 + spread)
    exponential = (positive.log() - torch.special.log_ndtr(-score)).relu() / positive - 1
    return torch.where(spread <= _SWITCH, quadratic, exponential)


class Heston(Bates):
    """Stochastic volatility without jumps. The arguments are those of `Bates`, without the jumps'."""

    def __init__(
        self,
        spot: float = 100.0,
        rate: float | Dated = 0.0,
        variance: float = 0.0175,
        reversion: float = 1.5768,
        long_variance: float = 0.0398,
        vol_of_vol: float = 0.5751,
        correlation: float = -0.5711,
        maturity: float = 1.0,
        time_steps: int = 50,
        payoff: Payoff = Call(strike=100.0),
        dividend: float | Dated = 0.0,
        exercise: Exercise = "european",
        barrier_low: float | None = None,
        barrier_high: float | None = None,
        barrier_dates: Dates = None,
        rebate: float = 0.0,
        knock_in: bool = False,
        cash_dividends: Dated | None = None,
        knocked_in: bool = False,
    ) -> None:
        model = (spot, rate, variance, reversion, long_variance, vol_of_vol, correlation, 0.0, 0.0, 0.0)
        terms = Terms(exercise, barrier_low, barrier_high, barrier_dates, rebate, knock_in, cash_dividends, knocked_in)
        super().__init__(*model, maturity, time_steps, payoff, dividend, *terms)
