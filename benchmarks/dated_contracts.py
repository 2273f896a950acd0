"""Contracts that pay, reset or decide on dates, as a user would state them, with their true values.

The values are from induction on a grid, quadrature or a formula. The swing's agree with QuantLib's to 0.004%.
"""

import math

import torch
from torch.distributions import Normal

import fbsde_lightning as fl


class OnePrice(fl.Problem):
    def __init__(self, spot, rate, volatility, dividend=0.0, **declared):
        super().__init__(initial_state=spot, **declared)
        self.rate, self.volatility, self.dividend = rate, volatility, dividend

    def drift(self, t, x, y):
        return (self.rate - self.dividend) * x

    def diffusion(self, t, x, y):
        return self.volatility * x

    def driver(self, t, x, y, z, jump_term):
        return -self.rate * y


class SwingPut(OnePrice):
    """Y[j] has j + 1 rights left."""

    def __init__(self, rights=3, steps=12):
        super().__init__(30.0, 0.14, 0.4, 0.02, value_dim=rights, events=12, time_steps=steps)

    def terminal(self, x):
        return x.new_zeros(len(x), self.value_dim)

    def event_value(self, t, x, y):
        one_fewer = torch.nn.functional.pad(y[:, :-1], (1, 0))
        return torch.maximum(y, (30 - x).relu() + one_fewer)


class CancellablePut(OnePrice):
    def __init__(self, steps=24):
        jumps = fl.CompoundPoisson(1.0, Normal(-0.1, 0.15))
        super().__init__(100.0, 0.04, 0.2, jumps=jumps, events=[k / 12 for k in range(1, 12)], time_steps=steps)

    def jump(self, t, x, mark):
        return x * mark.expm1()

    def terminal(self, x):
        return (110 - x).relu()

    def event_value(self, t, x, y):
        return y.clamp(self.terminal(x), self.terminal(x) + 4)


class Autocall(OnePrice):
    def __init__(self, steps=36):
        super().__init__(1.0, 0.03, 0.25, 0.01, maturity=3.0, events=[k / 4 for k in range(1, 12)], time_steps=steps)

    def terminal(self, x):
        return torch.where(x >= 0.6, 102, 100 * x)

    def event_value(self, t, x, y):
        return torch.where(x >= 1, 102, y + 2 * (x >= 0.6))


class Cliquet(fl.Problem):
    """X is the log-return since the last date."""

    def __init__(self, steps=12):
        super().__init__(initial_state=0.0, events=4, time_steps=steps)

    def drift(self, t, x, y):
        return torch.full_like(x, -0.02)

    def diffusion(self, t, x, y):
        return torch.full_like(x, 0.2)

    def terminal(self, x):
        return 0 * x

    def event_state(self, t, x):
        return 0 * x

    def event_value(self, t, x, y):
        return y + x.expm1().clamp(0, 0.05)


def dividend_call(spot, strike, rate, volatility, maturity, date, amount):
    paid = [[date, amount]]
    return fl.BlackScholes(
        spot, rate, volatility, maturity, payoff=fl.Call(strike), exercise="american", cash_dividends=paid
    )


def down_and_in_put(**options):
    return fl.BlackScholes(
        100, 0.08, 0.25, 0.5, payoff=fl.Put(100), dividend=0.04, barrier_low=80, knock_in=True, **options
    )


def geometric_asian(**options):
    return fl.BlackScholes(
        100, 0.06, 0.2, payoff=fl.AsianCall(100, geometric=True, fixings=10), dividend=0.03, **options
    )


def convertible(dim, issuer_call=True):
    """After Becker, Cheridito and Jentzen (2019)."""
    return fl.Autocallable(
        dim=dim, rate=0.0, dividend=0.0, volatility=0.2, correlation=0.6, maturity=1.0, coupon=7 / 12, coupon_level=0.0,
        autocall_level=None, knock_in_level=0.7, knock_in_dates=252, issuer_call=issuer_call,
        proportional_dividends=[[0.5, 0.05]],
    )  # fmt: skip


def large_autocallable():
    return fl.Autocallable(
        dim=20, volatility=0.18, correlation=0.7, jump_intensity=0.1, common_jump_intensity=0.2, maturity=2.0,
        coupon_dates=8, coupon=4.0, issuer_call=True,
    )  # fmt: skip


# Each with the component of Y that the value is for.
EXACT = {
    "swing_3": (lambda: SwingPut(3), 9.5802, 2),
    "swing_6": (lambda: SwingPut(6), 17.7471, 5),
    "battery": (lambda: fl.Battery(spike_intensity=0.0), 30.6666, 0),
    "cancellable_put": (CancellablePut, 12.3198, 0),
    "autocall": (Autocall, 100.3219, 0),
    "dividend_call": (lambda: dividend_call(100, 100, 0.05, 0.3, 1.0, 0.7, 7), 12.29188, 0),
    "late_dividend_call": (lambda: dividend_call(2900, 2800, 0.0, 0.2, 28 / 365, 27 / 365, 40), 124.3031, 0),
    "cliquet": (Cliquet, 0.076950, 0),
    "geometric_asian": (geometric_asian, 5.34256, 0),
    "down_and_in_put": (down_and_in_put, 3.762123, 0),
}
# No value is known. The convertibles' are at most 98.26 ± 0.05 and 94.90 ± 0.07, by a least-squares rule.
BOUNDED = {
    "convertible_2": (lambda: convertible(2), 98.26, 0),
    "convertible_5": (lambda: convertible(5), 94.90, 0),
    "autocallable_20": (large_autocallable, math.nan, 0),
    "spiky_swing": (fl.Swing, math.nan, 0),
    "spiky_battery": (fl.Battery, math.nan, 0),
}
