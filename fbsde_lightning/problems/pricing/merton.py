"""Black-Scholes and Merton, on one asset or several."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from ...core.errors import real, whole
from ...equation.problem import MAX_DIM
from ...noise.jumps import Jumps, JumpStep, single_jumps
from ...noise.poisson import CompoundPoisson
from ...noise.source import Source
from .formulas import Complex, best_of_independent, merton_series
from .option import Option
from .payoffs import Call, MaxCall, Payoff

_PAPER_PAYOFF = Call(0.9)
# Beyond this many jumps before maturity, the Fourier transform is quicker than the series.
_LONGEST_SERIES = 30


class _AssetJumps(Jumps):
    """Each asset's summed log-jumps over a step: its own, and those that hit all assets alike.

    Drawing the sums keeps the work linear in the dimension, where a list of d-vectors would be quadratic.
    """

    has_exponent = False

    def __init__(self, dim: int, own: float, common: float, mean: float, std: float) -> None:
        self.mark_dim, self._own, self._common, self._mean, self._std = dim, own, common, mean, std

    def sample(self, source: Source, steps: int, batch: int, dt: float) -> JumpStep:
        def sums(intensity: float, columns: int) -> Tensor:
            shape = (steps, batch, columns)
            count = source.poisson(torch.full(shape, intensity * dt, device=source.device, dtype=source.dtype))
            return self._mean * count + self._std * count.sqrt() * source.normal(*shape)

        return single_jumps(sums(self._own, self.mark_dim) + sums(self._common, 1))


class Merton(Option):
    """A Brownian motion and normal jumps in the log-price. The defaults are the paper's.

    Args:
        spot: S(0), of each asset.
        rate: The interest rate, continuously compounded.
        volatility: sigma.
        jump_intensity: lambda, the mean number of an asset's own jumps in a year.
        jump_mean: The mean of a jump in the log-price.
        jump_std: The standard deviation of a jump in the log-price.
        maturity: T, in years.
        time_steps: The number of steps to maturity.
        coupling: a, in the extra drift a |Y - u(t, X)|.
        payoff: What the option pays.
        dividend: The dividend yield.
        dim: The number of assets.
        correlation: Between the assets' Brownian motions: one number, or a matrix.
        common_jump_intensity: The rate of jumps that move all assets by one factor, with the same law.
        spot_range: [lowest, highest]. Train on spots from this range, for a whole price curve.
    """

    def __init__(
        self,
        spot: float = 1.0,
        rate: float = 0.1,
        volatility: float = 0.3,
        jump_intensity: float = 3.0,
        jump_mean: float = 0.0,
        jump_std: float = 0.2,
        maturity: float = 1.0,
        time_steps: int = 50,
        coupling: float = 0.0,
        payoff: Payoff = _PAPER_PAYOFF,
        dividend: float = 0.0,
        dim: int = 1,
        correlation: float | Sequence[Sequence[float]] = 0.0,
        common_jump_intensity: float = 0.0,
        spot_range: Sequence[float] | None = None,
    ) -> None:
        self.volatility = real("volatility", volatility, least=0)
        self.jump_intensity = own = real("jump_intensity", jump_intensity, least=0, most=1e6)
        self.common_jump_intensity = common = real("common_jump_intensity", common_jump_intensity, least=0, most=1e6)
        self.jump_mean = real("jump_mean", jump_mean, least=-20, most=5)
        self.jump_std = real("jump_std", jump_std, least=0, most=3)
        jumps: Jumps | None = None
        if own + common > 0 and whole("dim", dim, most=MAX_DIM) > 1:
            jumps = _AssetJumps(int(dim), own, common, jump_mean, jump_std)
        elif own + common > 0:
            mean = torch.tensor(self.jump_mean, dtype=torch.float64)
            jumps = CompoundPoisson(own + common, Normal(mean, self.jump_std) if jump_std else self.jump_mean)
        super().__init__(
            spot=spot,
            rate=rate,
            dividend=dividend,
            volatility=volatility,
            maturity=maturity,
            time_steps=time_steps,
            coupling=coupling,
            payoff=payoff,
            spot_range=spot_range,
            jumps=jumps,
            dim=dim,
            correlation=correlation,
        )

    def _jump_moment(self, z: Complex) -> Complex:
        return np.expm1(z * self.jump_mean + (z * self.jump_std) ** 2 / 2)

    def _exact_jump_growth(self) -> float:
        intensity = self.jump_intensity + self.common_jump_intensity
        return intensity * math.expm1(self.jump_mean + self.jump_std**2 / 2)

    def _sampled_jump_growth(self) -> float:
        return super()._sampled_jump_growth() if self.dim == 1 else self._exact_jump_growth()

    def _exponent(self, z: Complex) -> Complex:
        own = self.dim * self.jump_intensity * self._jump_moment(z / self.dim)
        common = self.common_jump_intensity * self._jump_moment(z)
        return self._mean_correlation * (self.volatility * z) ** 2 / 2 + own + common

    def _mean_growth(self) -> float:
        one_asset = self.volatility**2 / 2 + self._exact_jump_growth()
        return self.rate - self.dividend - one_asset + float(self._exponent(np.ones(1, complex))[0].real)

    def _unit_call(self, log_forward: Tensor, left: Tensor) -> Tensor:
        intensity = self.jump_intensity + self.common_jump_intensity
        if self.dim > 1 or intensity * self.maturity > _LONGEST_SERIES:
            return super()._unit_call(log_forward, left)
        return merton_series(log_forward, left, self.volatility, intensity, self.jump_mean, self.jump_std)

    def reference(self) -> list[float] | None:
        if self.dim == 1 or type(self.payoff) is not MaxCall or not self._independent or self.common_jump_intensity:
            return super().reference()
        strike, maturity = self.payoff.strike, self.maturity
        log_forward = math.log(self.spot / strike) + (self.rate - self.dividend) * maturity
        variance, expected = self.volatility**2 * maturity, self.jump_intensity * maturity
        value = best_of_independent(log_forward, self.dim, variance, expected, self.jump_mean, self.jump_std)
        return [strike * math.exp(-self.rate * maturity) * value]


class BlackScholes(Merton):
    """A geometric Brownian motion. The arguments are those of `Merton`, without the jumps."""

    def __init__(
        self,
        spot: float = 1.0,
        rate: float = 0.1,
        volatility: float = 0.3,
        maturity: float = 1.0,
        time_steps: int = 50,
        coupling: float = 0.0,
        payoff: Payoff = _PAPER_PAYOFF,
        dividend: float = 0.0,
        dim: int = 1,
        correlation: float | Sequence[Sequence[float]] = 0.0,
        spot_range: Sequence[float] | None = None,
    ) -> None:
        shared = (maturity, time_steps, coupling, payoff, dividend, dim, correlation)
        super().__init__(spot, rate, volatility, 0.0, 0.0, 0.0, *shared, spot_range=spot_range)
