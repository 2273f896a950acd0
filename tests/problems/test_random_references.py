"""A built-in reference is right or absent, on random arguments."""

import math

import pytest
import QuantLib as ql
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import integrate
from scipy.stats import chi2, norm

import fbsde_lightning as fl
from fbsde_lightning.problems.convergence import ACCURACY, converged

TODAY = ql.Date(1, 1, 2025)
RATES, VOLATILITIES, DAYS = st.floats(0, 0.1), st.floats(0.1, 0.6), st.integers(30, 900)


def curve(rate):
    ql.Settings.instance().evaluationDate = TODAY
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual365Fixed()))


def black_scholes(spot, rate, volatility):
    flat = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, ql.Actual365Fixed())
    )
    return ql.BlackScholesProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), curve(rate), flat)


def right_or_absent(problem, truth):
    reference = problem.reference()
    assert reference is None or reference == pytest.approx([truth], rel=ACCURACY, abs=1e-6)
    return reference is not None


def with_a_barrier(distance, rate, volatility, days, kind, up, knock_in=False, rebate=0.0):
    barrier = 100 * math.exp(distance if up else -distance)
    side = getattr(ql.Barrier, ("Up" if up else "Down") + ("In" if knock_in else "Out"))
    payoff, end = ql.PlainVanillaPayoff(getattr(ql.Option, kind), 100.0), ql.EuropeanExercise(TODAY + days)
    option = ql.BarrierOption(side, barrier, rebate, payoff, end)
    option.setPricingEngine(ql.AnalyticBarrierEngine(black_scholes(100, rate, volatility)))
    terms = {"barrier_high" if up else "barrier_low": barrier, "knock_in": knock_in, "rebate": rebate}
    return fl.BlackScholes(100, rate, volatility, days / 365, payoff=getattr(fl, kind)(100), **terms), option.NPV()


@settings(max_examples=12)
@example(math.log(90.1 / 90), 0.05, 0.25, 365, "Call", False, False, 0.0)
@example(math.log(90.5 / 90), 0.05, 0.25, 365, "Call", False, False, 0.0)
@given(
    st.floats(0.002, 0.3), RATES, VOLATILITIES, DAYS, st.sampled_from(["Call", "Put"]), st.booleans(), st.booleans(),
    st.sampled_from([0.0, 3.0]),
)  # fmt: skip
def test_barriers_near_and_far(distance, rate, volatility, days, kind, up, knock_in, rebate):
    assert right_or_absent(*with_a_barrier(distance, rate, volatility, days, kind, up, knock_in, rebate))


@pytest.mark.slow
@pytest.mark.parametrize(("spot", "present"), [(90.1, False), (100, True)])
def test_the_lattice_knows_when_a_barrier_is_too_near(spot, present):
    one, two = ({"barrier_low": 90} | further for further in ({}, {"barrier_high": 2000}))
    [truth] = fl.BlackScholes(spot, 0.05, 0.25, payoff=fl.Put(120), **one).reference()
    assert right_or_absent(fl.BlackScholes(spot, 0.05, 0.25, payoff=fl.Put(120), **two), truth) == present


def black_put(spot, strike, rate, volatility, years):
    if spot <= 0:
        return strike * math.exp(-rate * years)
    deviation = volatility * years**0.5
    upper = (math.log(spot / strike) + rate * years) / deviation + deviation / 2
    return strike * math.exp(-rate * years) * norm.cdf(deviation - upper) - spot * norm.cdf(-upper)


@settings(max_examples=12)
@example(10.0, 15.0, 0.05, 0.6)
@given(st.floats(0.1, 25), st.floats(5, 30), RATES, VOLATILITIES)
def test_a_cash_dividend_of_any_size(dividend, strike, rate, volatility):
    def after_a_year(score):
        price = 20 * math.exp(rate - volatility**2 / 2 + volatility * score)
        return norm.pdf(score) * black_put(price - dividend, strike, rate, volatility, 1)

    wiped_out = (math.log(dividend / 20) - rate + volatility**2 / 2) / volatility
    truth = math.exp(-rate) * integrate.quad(after_a_year, -9, 9, points=[max(wiped_out, -8)], epsrel=1e-9)[0]
    problem = fl.BlackScholes(20, rate, volatility, 2, cash_dividends=[[1, dividend]], payoff=fl.Put(strike))
    assert right_or_absent(problem, truth)


@settings(max_examples=20)
@given(st.floats(60, 160), st.floats(0.005, 0.3), st.floats(0.1, 8), st.floats(0.1, 1.5), st.floats(-0.95, 0.9), DAYS)
def test_heston(strike, variance, reversion, vol_of_vol, correlation, days):
    model = (variance, reversion, 0.05, vol_of_vol, correlation)
    process = ql.HestonProcess(curve(0.03), curve(0.0), ql.QuoteHandle(ql.SimpleQuote(100)), *model)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), ql.EuropeanExercise(TODAY + days))
    option.setPricingEngine(ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-11, 10**6))
    right_or_absent(fl.Heston(100, 0.03, *model, days / 365, payoff=fl.Put(strike)), option.NPV())


@settings(max_examples=20)
@given(st.integers(1, 300), st.floats(0.05, 30), st.floats(0.01, 20))
def test_hjb(dim, strength, maturity):
    def weighted(log_square):
        square = math.exp(log_square)
        return math.exp(chi2.logpdf(square, dim) + log_square - strength * math.log((1 + 2 * maturity * square) / 2))

    mean = sum(integrate.quad(weighted, low, low + 1, epsabs=0, epsrel=1e-9)[0] for low in range(-50, 8))
    right_or_absent(fl.HJB(dim, strength, maturity), -math.log(mean) / strength)


def test_a_value_that_does_not_settle_is_absent():
    assert converged(lambda level: 1 + 1e-3 / 8**level, levels=3) == [1 + 1e-3 / 8**3]
    assert converged(lambda level: 1 + 1e-2 / 2**level, levels=3) is None
    assert converged(lambda level: math.nan) is None
