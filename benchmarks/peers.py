"""Other tools on the equations of `against_time.py`. Each function yields (seconds, value) for more and more work.

QuantLib comes with the extra `benchmark`.
"""

import time

import numpy as np


def plain_monte_carlo():
    """The Merton call by exact draws of the final price, with no time steps and no control variate."""
    generator, started, total, count = np.random.default_rng(1), time.perf_counter(), 0.0, 0
    for goal in (10**5, 10**6, 10**7, 10**8):
        while count < goal:
            variance = 0.3**2 + 0.2**2 * generator.poisson(3, 10**5)
            drift = 0.1 - 0.3**2 / 2 - 3 * np.expm1(0.2**2 / 2)
            prices = np.exp(drift + np.sqrt(variance) * generator.standard_normal(10**5))
            total, count = total + np.exp(-0.1) * (prices - 0.9).clip(min=0).sum(), count + 10**5
        yield time.perf_counter() - started, total / count


def multilevel_picard():
    """Allen-Cahn in 100 dimensions, by the iteration of E, Hutzenthaler, Jentzen and Kruse, in its plain form.

    Level n of u(t, x) is the mean of g over base^n paths, plus for each lower level l the mean over base^(n - l) paths
    of f at level l less f at level l - 1, at a uniform time.
    """
    generator, maturity, dim = np.random.default_rng(1), 0.3, 100

    def moved(x, times):
        return x + np.sqrt(2 * times)[:, None] * generator.standard_normal(x.shape)

    def driver(y):
        return y - y**3

    def value(level, t, x, base):
        if level == 0:
            return np.zeros(len(x))
        count = base**level
        ends = moved(x.repeat(count, 0), (maturity - t).repeat(count))
        total = (1 / (2 + 0.4 * (ends**2).sum(1))).reshape(-1, count).mean(1)
        # The driver is zero at level 0.
        for lower in range(1, level):
            count = base ** (level - lower)
            waits = (maturity - t).repeat(count) * generator.uniform(size=count * len(x))
            point = t.repeat(count) + waits, moved(x.repeat(count, 0), waits)
            change = driver(value(lower, *point, base)) - driver(value(lower - 1, *point, base))
            total += (maturity - t) * change.reshape(-1, count).mean(1)
        return total

    for level, base in ((3, 3), (4, 4), (5, 5), (5, 8)):
        started = time.perf_counter()
        [found] = value(level, np.zeros(1), np.zeros((1, dim)), base)
        yield time.perf_counter() - started, found


def quantlib(dim=5):
    """The Bermudan max-call by Longstaff and Schwartz's regression on polynomials of degree 3: a lower bound."""
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2021)
    days = ql.Actual365Fixed()
    dividend, rate = (ql.YieldTermStructureHandle(ql.FlatForward(today, value, days)) for value in (0.1, 0.05))
    volatility = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days))
    asset = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), dividend, rate, volatility)
    market = ql.StochasticProcessArray([asset] * dim, np.eye(dim).tolist())
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    for paths in (20_000, 80_000):
        option, started = ql.BasketOption(payoff, ql.AmericanExercise(today, today + 3 * 365)), time.perf_counter()
        sizes = {"timeSteps": 9, "requiredSamples": paths, "nCalibrationSamples": paths // 4, "polynomOrder": 3}
        option.setPricingEngine(ql.MCAmericanBasketEngine(market, "pseudorandom", seed=1, **sizes))
        value = option.NPV()
        yield time.perf_counter() - started, value
