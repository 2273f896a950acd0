import math

import pytest
import QuantLib as ql
import torch
from helpers import assert_mean, in_float64
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from wider_equations import OTHERS, PUTS

import fbsde_lightning as fl
from fbsde_lightning.problems.pricing.option import Option
from fbsde_lightning.simulation.noise_batch import draw_noise
from fbsde_lightning.simulation.rollout import roll_forward


def column(*values):
    return torch.tensor(values, dtype=torch.float64)[:, None]


def variance_gamma(maturity):
    return fl.VarianceGamma(100, 0.1, 0.12, -0.14, 0.2, maturity, payoff=fl.Call(90))


@pytest.mark.parametrize(
    ("make", "printed"),
    [
        (fl.BlackScholes, "0.22510077"),
        (fl.Merton, "0.27145693"),
        (lambda: fl.Merton(payoff=fl.Put(0.9)), "0.08581060"),
        (lambda: fl.Merton(1, 0.05, 0.25, 0.3, 0.5, 0.25), "0.22726621"),
        (fl.VarianceGamma, "0.13314022"),
        (lambda: variance_gamma(1), "19.099355"),
        (lambda: variance_gamma(0.1), "10.993703"),
        (fl.Kou, "7.279934"),
        (fl.CGMY, "0.13744741"),
        (lambda: fl.CGMY(100, 0.1, 1, 5, 5, 0.5, payoff=fl.Call(100)), "19.812949"),
        (lambda: fl.CGMY(100, 0.1, 1, 5, 5, 1.5, payoff=fl.Call(100)), "49.790905"),
        (lambda: fl.Merton(dim=10, payoff=fl.MaxCall()), "1.098575"),
        (lambda: fl.Merton(dim=100, payoff=fl.MaxCall()), "2.274789"),
        (lambda: fl.BlackScholes(dim=100, payoff=fl.MaxCall()), "1.231508"),
        (fl.MertonJumpDriver, "0.31425856"),
        (fl.DifferentRates, "7.155896"),
        (fl.HJB, "4.590162"),
        (lambda: fl.HJB(strength=10), "4.492929"),
        (lambda: fl.HJB(strength=0), "4.6002"),
        (fl.AllenCahn, "0.0528"),
        (fl.Barenblatt, "77.1049"),
        (fl.BenderZhang, "9.048374"),
        (fl.Heston, "5.785155"),
        (fl.EntropicRisk, "0.216986"),
        (lambda: fl.LinearQuadraticControl(2, 0.1, None, None, [0.05, 0.25], [100, 1], [1, 100], 0.5, 0), "0.375332"),
        (lambda: fl.PriceImpact(dim=1), "2.445664"),
        (lambda: fl.PriceImpact(dim=1, maturity=1.5), "2.519042"),
        (fl.SystemicRisk, "1.242368"),
        (lambda: fl.BlackScholes(100, 0.05, 0.3, payoff=fl.AsianCall(100, geometric=True)), "7.495964"),
        (lambda: fl.Merton(100, 0.05, 0.2, 1, -0.1, 0.15, payoff=fl.DigitalCall(100)), "0.5220467"),
        (lambda: fl.VarianceGamma(100, 0.05, 0.12, -0.14, 0.2, 1 / 365, payoff=fl.Call(100)), "0.0821428"),
        (lambda: fl.VarianceGamma(100, 0.05, 0.12, -0.14, 0.2, 1 / 8760, payoff=fl.Call(100)), "0.00358547"),
        (lambda: fl.CGMY(100, 0.1, 1, 5, 5, -1, maturity=1 / 365, payoff=fl.Call(100)), "0.0365101"),
    ],
)
def test_known_values_to_their_printed_digits(make, printed):
    assert make().reference() == [pytest.approx(float(printed), abs=0.6 * 10 ** -len(printed.partition(".")[2]))]


def test_mertons_delta():
    spot = column(1.0).requires_grad_()
    fl.Merton().exact_value(column(0.0), spot).backward()
    assert spot.grad.item() == pytest.approx(0.75175, abs=1e-5)


def test_a_published_value_is_given_for_its_own_parameters_only():
    assert fl.DefaultRisk(time_steps=7).reference() == [57.3]
    assert fl.DefaultRisk(dim=10).reference() is None
    assert fl.Merton(dim=3, payoff=fl.BasketCall()).reference() is None
    assert fl.Merton(dim=3, payoff=fl.MaxCall(), correlation=0.2).reference() is None


@pytest.mark.parametrize("kind", ["Call", "Put"])
@pytest.mark.parametrize("model", ["BlackScholes", "Merton", "VarianceGamma"])
def test_prices_at_a_later_time_against_quantlib(model, kind):
    today = ql.Date(1, 1, 2025)
    ql.Settings.instance().evaluationDate = today
    rate, dividend = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual365Fixed())) for r in (0.04, 0.02))
    spot = ql.QuoteHandle(ql.SimpleQuote(93.0))
    extra = {}
    if model == "BlackScholes":
        flat = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, ql.Actual365Fixed()))
        engine = ql.AnalyticEuropeanEngine(ql.BlackScholesMertonProcess(spot, dividend, rate, flat))
    elif model == "Merton":
        # Bates's model with a variance that all but stands still.
        process = ql.BatesProcess(rate, dividend, spot, 0.0625, 1.0, 0.0625, 1e-4, 0.0, 1.5, -0.1, 0.3)
        engine = ql.BatesEngine(ql.BatesModel(process))
        extra = {"jump_intensity": 1.5, "jump_mean": -0.1, "jump_std": 0.3}
    else:
        engine = ql.VarianceGammaEngine(ql.VarianceGammaProcess(spot, dividend, rate, 0.25, 0.3, -0.2))
        extra = {"theta": -0.2, "kappa": 0.3}
    option = ql.VanillaOption(ql.PlainVanillaPayoff(getattr(ql.Option, kind), 100.0), ql.EuropeanExercise(today + 730))
    option.setPricingEngine(engine)
    payoff = getattr(fl, kind)(100.0)
    problem = getattr(fl, model)(
        spot=100, rate=0.04, volatility=0.25, maturity=2.5, dividend=0.02, payoff=payoff, **extra
    )
    assert problem.exact_value(column(0.5), column(93.0)).item() == pytest.approx(option.NPV(), rel=2e-5)


@given(st.floats(0.02, 0.8), st.floats(0, 5), st.floats(-0.5, 0.3), st.floats(0.01, 0.5), st.floats(0.01, 5))
def test_the_fourier_transform_agrees_with_the_series(volatility, intensity, mean, std, left):
    problem = fl.Merton(1, 0.1, volatility, intensity, mean, std, 5)
    points = column(-1, -0.1, 0, 0.03, 0.7), column(*[left] * 5)
    assert torch.allclose(Option._unit_call(problem, *points), problem._unit_call(*points), atol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        fl.Merton(dim=4, correlation=0.4, common_jump_intensity=2, jump_mean=-0.1, payoff=fl.GeometricBasketCall()),
        fl.BlackScholes(dim=2, correlation=[[1, -0.7], [-0.7, 1]], payoff=fl.GeometricBasketCall(1.1)),
        fl.Merton(dim=3, payoff=fl.MaxCall(1.2), time_steps=3, dividend=0.05),
        fl.Kou(1, 0.05, 0.1, 4, 0.3, 9, 5, payoff=fl.Put(1)),
        fl.CGMY(fine_structure=1.0, payoff=fl.Call(1)),
        fl.Merton([1, 2], volatility=[0.2, 0.4], dividend=[0, 0.1], payoff=fl.GeometricBasketCall(1.5, [0.4, 0.9])),
        fl.Merton(payoff=fl.AsianCall(1, geometric=True)),
        fl.VarianceGamma(payoff=fl.DigitalCall(1.1)),
        fl.Bates(rate=0.03, dividend=0.01, payoff=fl.Put(95)),
        fl.Heston(variance=0.01, long_variance=0.04, reversion=0.5, vol_of_vol=1.0, correlation=-0.9),
    ],
    ids=lambda problem: type(problem).__name__,
)
def test_simulated_payoffs_average_to_the_reference(problem):
    equation = in_float64(problem)
    paths = (roll_forward(equation, draw_noise(equation, 1024, key))[0] for key in range(30))
    prices = torch.stack([problem.terminal(x[-1]).mean() for x in paths]) * math.exp(-problem.rate)
    assert_mean(prices, problem.reference()[0])


@pytest.mark.parametrize("strength", [0.001, 2.0, 30.0])
def test_hjb_away_from_the_origin_against_its_defining_mean(strength):
    problem, x = fl.HJB(dim=3, strength=strength), column(0.5, -1.0, 0.2).T
    ends = x + math.sqrt(2 * 0.4) * torch.randn(400000, 3, dtype=torch.float64)
    assert_mean(torch.exp(-strength * (problem.terminal(ends) - problem.exact_value(column(0.6), x))), 1.0)


@pytest.mark.parametrize("model", [fl.BlackScholes, fl.Merton, fl.VarianceGamma])
def test_the_couplings_table_holds_the_exact_price(model):
    problem = model(coupling=0.1, time_steps=10)
    t, x = column(0, 0.5, 0.9).repeat_interleave(200, 0), torch.logspace(-1, 1, 200).double().repeat(3)[:, None]
    assert torch.allclose(problem._tabulated_value(t, x), problem.exact_value(t, x), atol=2e-5, rtol=2e-4)
    gap = problem.drift(t, x, problem.exact_value(t, x) - 2) - model().drift(t, x, x)
    assert torch.allclose(gap, torch.tensor(0.2).double(), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*(name for name in PUTS if "heston" not in name), "up_and_out", "down_and_out_12"])
def test_early_exercise_and_barriers_on_the_lattice(name):
    make, truth = (PUTS | OTHERS)[name]
    assert make().reference() == pytest.approx(truth, rel=3e-5)


def test_a_call_without_dividends_is_never_exercised_early():
    assert fl.Merton(exercise=12).reference() == pytest.approx(fl.Merton().reference(), rel=1e-5)
    assert fl.Merton(exercise=12, dividend=0.2).reference()[0] > 1.05 * fl.Merton(dividend=0.2).reference()[0]


def test_a_rebate_is_paid_on_the_knock_out():
    # From QuantLib's AnalyticBarrierEngine, built here so that no figure is copied.
    today = ql.Date(1, 1, 2025)
    ql.Settings.instance().evaluationDate = today
    rate = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.05, ql.Actual365Fixed()))
    flat = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, ql.Actual365Fixed()))
    payoff, end = ql.PlainVanillaPayoff(ql.Option.Call, 100.0), ql.EuropeanExercise(today + 365)
    option = ql.BarrierOption(ql.Barrier.DownOut, 85.0, 3.0, payoff, end)
    option.setPricingEngine(
        ql.AnalyticBarrierEngine(ql.BlackScholesProcess(ql.QuoteHandle(ql.SimpleQuote(100)), rate, flat))
    )
    problem = fl.BlackScholes(100, 0.05, 0.25, payoff=fl.Call(100), barrier_low=85, rebate=3)
    assert problem.reference() == pytest.approx([option.NPV()], rel=1e-4)


def test_jumps_of_one_size_without_a_diffusion():
    counts = torch.arange(200.0, dtype=torch.float64)
    ends = torch.exp(0.1 + 0.05 * counts - 50 * math.expm1(0.05))
    exact = math.exp(-0.1) * float(torch.from_numpy(stats.poisson.pmf(counts, 50)) @ (ends - 1).relu())
    assert fl.Merton(1, 0.1, 0, 50, 0.05, 0, payoff=fl.Call(1)).reference() == pytest.approx([exact], rel=1e-8)


@pytest.mark.parametrize("model", [fl.Merton, fl.VarianceGamma, fl.Kou, fl.CGMY])
@pytest.mark.parametrize("payoff", [fl.Call, fl.Put])
def test_far_prices_are_never_negative(model, payoff):
    x = torch.logspace(-4, 4, 200, dtype=torch.float64)[:, None]
    assert (model(spot=1, payoff=payoff(1)).exact_value(torch.full_like(x, 0.99), x) >= 0).all()
