"""Variance Gamma, Kou and CGMY. Their prices come from the Fourier transform."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ...core.errors import InputError, real
from ...noise.levy import TruncatedLevy
from ...noise.marks import ScalarMarks, scores_with_tails
from ...noise.poisson import CompoundPoisson
from ...noise.variance_gamma import VarianceGammaJumps
from .dynamics import hint_at_percent
from .formulas import Complex
from .option import Option
from .payoffs import Call, Payoff
from .terms import Dated, Dates, Exercise, Terms

# The default threshold, as a share of the log-price's standard deviation at maturity. Truncation first errs in
# the fourth cumulant, which is then off by under this share squared, relative to the squared variance.
_THRESHOLD_SHARE = 0.03


class VarianceGamma(Option):
    """Pure jumps: a Brownian motion with drift, run on a Gamma clock. The defaults are the paper's.

    Args:
        volatility: Of the Brownian motion.
        theta: Its drift, which sets the skew.
        kappa: The variance of the clock in a year, which sets the weight of the tails.
    """

    def __init__(
        self,
        spot: float = 1.0,
        rate: float | Dated = 0.1,
        volatility: float = 0.2,
        theta: float = -0.1,
        kappa: float = 0.1,
        maturity: float = 1.0,
        time_steps: int = 30,
        coupling: float = 0.0,
        payoff: Payoff = Call(strike=1.0),
        dividend: float | Dated = 0.0,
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
        self._process = VarianceGammaJumps(real("volatility", volatility, most=20), theta, kappa)
        self.volatility, self.theta, self.kappa = volatility, theta, kappa
        hint_at_percent(volatility)
        if (excess := kappa * (theta + volatility**2 / 2)) >= 1:
            raise InputError(
                f"the price has no finite mean: kappa * (theta + volatility^2 / 2) must be below 1, got {excess:.4g}"
            )
        terms = Terms(exercise, barrier_low, barrier_high, barrier_dates, rebate, knock_in, cash_dividends, knocked_in)
        super().__init__(
            spot=real("spot", spot), rate=rate, dividend=dividend,
            volatility=None, maturity=maturity, time_steps=time_steps,
            coupling=coupling, payoff=payoff, spot_range=spot_range, jumps=self._process, terms=terms,
        )  # fmt: skip

    def exponent(self, z: Complex) -> Complex:
        return self._process.exponent(z)


class Kou(Option):
    """A Brownian motion and double-exponential jumps in the log-price.

    Args:
        jump_intensity: The mean number of jumps in a year.
        up_probability: The chance that a jump is upward.
        up_decay: The decay rate of upward log-jumps, whose mean is its inverse. Above 1, for a finite mean price.
        down_decay: The decay rate of downward log-jumps.
    """

    def __init__(
        self,
        spot: float = 100.0,
        rate: float | Dated = 0.0,
        volatility: float | Dated = 0.2,
        jump_intensity: float = 0.2,
        up_probability: float = 0.5,
        up_decay: float = 3.0,
        down_decay: float = 2.0,
        maturity: float = 1.0,
        time_steps: int = 50,
        coupling: float = 0.0,
        payoff: Payoff = Call(strike=110.0),
        dividend: float | Dated = 0.0,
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
        self.jump_intensity = real("jump_intensity", jump_intensity, least=0, most=1e6)
        self.up_probability = up = real("up_probability", up_probability, least=0, most=1)
        self.up_decay = real("up_decay", up_decay, above=1)
        self.down_decay = real("down_decay", down_decay, above=0)
        scores, masses = scores_with_tails(4096)
        unit = -special.log_ndtr(scores)
        marks = ScalarMarks(np.r_[unit / up_decay, -unit / down_decay], np.r_[up * masses, (1 - up) * masses])
        terms = Terms(exercise, barrier_low, barrier_high, barrier_dates, rebate, knock_in, cash_dividends, knocked_in)
        super().__init__(
            spot=real("spot", spot), rate=rate, dividend=dividend,
            volatility=volatility, maturity=maturity, time_steps=time_steps,
            coupling=coupling, payoff=payoff, spot_range=spot_range,
            jumps=CompoundPoisson(jump_intensity, marks) if jump_intensity else None, terms=terms,
        )  # fmt: skip

    def exponent(self, z: Complex) -> Complex:
        up = self.up_probability * z / (self.up_decay - z)
        down = (1 - self.up_probability) * z / (self.down_decay + z)
        return (self.volatility * z) ** 2 / 2 + self.jump_intensity * (up - down)


class CGMY(Option):
    """Pure jumps in the log-price, with the Lévy density C exp(-G |e|) / |e|^(1 + Y) below zero, and M for G above.

    Small jumps are replaced by a Brownian term of the same variance. The reference is that of the whole model.

    Args:
        activity: C.
        down_decay: G.
        up_decay: M. Above 1, for a finite mean price.
        fine_structure: Y, below 2.
        threshold: The size under which jumps are replaced. By default, 3% of the log-price's deviation at maturity.
    """

    def __init__(
        self,
        spot: float = 1.0,
        rate: float | Dated = 0.04,
        activity: float = 0.15,
        down_decay: float = 13.0,
        up_decay: float = 14.0,
        fine_structure: float = 0.6,
        threshold: float | None = None,
        maturity: float = 1.0,
        time_steps: int = 30,
        coupling: float = 0.0,
        payoff: Payoff = Call(strike=0.9),
        dividend: float | Dated = 0.0,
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
        self.activity = real("activity", activity, above=0, most=1e6)
        self.down_decay = real("down_decay", down_decay, least=1e-3, most=1e6)
        self.up_decay = real("up_decay", up_decay, above=1, most=1e6)
        self.fine_structure = power = real("fine_structure", fine_structure, least=-5, below=2)
        if threshold is None:
            variance = activity * math.gamma(2 - power) * (up_decay ** (power - 2) + down_decay ** (power - 2))
            deviation = math.sqrt(variance * real("maturity", maturity, above=0))
            threshold = min(_THRESHOLD_SHARE * deviation, 0.3 / max(up_decay, down_decay))
        terms = Terms(exercise, barrier_low, barrier_high, barrier_dates, rebate, knock_in, cash_dividends, knocked_in)
        super().__init__(
            spot=real("spot", spot), rate=rate, dividend=dividend,
            volatility=None, maturity=maturity, time_steps=time_steps,
            coupling=coupling, payoff=payoff, spot_range=spot_range, jumps=TruncatedLevy(self._density, threshold),
            terms=terms,
        )  # fmt: skip

    def _density(self, size: Tensor) -> Tensor:
        decay = torch.where(size > 0, self.up_decay * size, -self.down_decay * size)
        return self.activity * torch.exp(-decay) / size.abs() ** (1 + self.fine_structure)

    def exponent(self, z: Complex) -> Complex:
        up, down, power = self.up_decay, self.down_decay, self.fine_structure
        # The formula has removable poles at Y = 0 and 1. A term linear in z would only change the drift.
        power += 1e-6 * (min(abs(power), abs(power - 1)) < 5e-7)
        sides = (up - z) ** power - up**power + (down + z) ** power - down**power
        return self.activity * math.gamma(-power) * sides
