"""Payments, resets and decisions on dates."""

import math
from pathlib import Path

import pytest
import torch
from dated_contracts import EXACT, Autocall, CancellablePut, Cliquet, OnePrice, SwingPut
from helpers import LAST, SignalAt, covers, miss, rows, same_weights, solve, without
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Normal

import fbsde_lightning as fl
from fbsde_lightning.equation.equation import Equation
from fbsde_lightning.estimation.sampling.continuous_exercise import every_nth_date


def answer(solution, component=0):
    return solution.result["estimate"]["corrected_y0"][component]


@pytest.mark.parametrize(
    ("cls", "name", "method"),
    [
        (Cliquet, "cliquet", "event_state"),
        pytest.param(Cliquet, "cliquet", "event_value", marks=pytest.mark.slow),
        pytest.param(SwingPut, "swing_3", "event_value", marks=pytest.mark.slow),
        pytest.param(CancellablePut, "cancellable_put", "event_value", marks=pytest.mark.slow),
        pytest.param(Autocall, "autocall", "event_value", marks=pytest.mark.slow),
    ],
)
def test_a_users_contract_has_its_value_and_needs_its_event(cls, name, method):
    _, truth, component = EXACT[name]
    estimate = solve(cls(), tolerance=0.01, solver=None, steps=100).result["estimate"]
    low, high = estimate["interval"][component]
    assert low <= truth <= high < low + 0.02 * truth
    assert estimate["continuous_time"]
    assert ("lower_bound" in estimate) == (cls in (SwingPut, CancellablePut))
    if "lower_bound" in estimate:
        # In the cancellable put both sides decide, so its bounds are approximations.
        assert estimate["bounds_hold"] == (cls is SwingPut)
        assert estimate["lower_bound"][component] - estimate["lower_bound_margin"][component] <= truth
        assert estimate["upper_bound"][component] + estimate["upper_bound_margin"][component] >= truth
    assert abs(answer(solve(without(cls, method)(), None, 10), component) / truth - 1) > 0.03


class Clock(fl.Problem):
    """X is the time, so every value is plain arithmetic. An event doubles X, and pays X on top of Y."""

    def drift(self, t, x, y):
        return torch.ones_like(x)

    def terminal(self, x):
        return x

    def event_state(self, t, x):
        return 2 * x

    def event_value(self, t, x, y):
        return y + x


class Watched(Clock):
    def obstacle(self, t, x):
        return 0 * x + 50

    def domain(self, t, x):
        return 1.4 - x

    def exit_value(self, t, x):
        return 0 * x + 7


@pytest.mark.rough
@pytest.mark.parametrize(
    ("problem", "value"),
    [
        (lambda: Clock(initial_state=1.0, time_steps=2, events=[0.5]), 1.5 + 3.5),
        (lambda: Clock(initial_state=1.0, time_steps=2, events=[0, 1]), 1 + 3 + 6),
        # The barrier comes before the right, and the right before the event.
        (lambda: Watched(initial_state=1.0, time_steps=2, events=[0.5], exercise=[0.5], watch=[0.5]), 7),
        (lambda: Watched(initial_state=0.5, time_steps=2, events=[0.5], exercise=[0.5], watch=[0.5]), 50),
    ],
)
def test_the_order_on_a_date(problem, value):
    assert answer(solve(problem(), None, 20)) == pytest.approx(value, rel=1e-4)


@given(st.lists(st.integers(0, 40), min_size=1, max_size=5, unique=True), st.integers(1, 9))
def test_every_grid_keeps_the_event_dates(days, steps):
    times = sorted(day / 40 for day in days)
    equation = Equation(Clock(initial_state=1.0, time_steps=steps, events=times))
    assert equation.times[sorted(equation.calendar.period_ends)].tolist() == pytest.approx(times, abs=1e-5)


@given(st.integers(4, 40), st.sampled_from([2, 4]))
def test_thinned_dates_lose_what_equal_gaps_would(steps, count):
    kept = every_nth_date(Equation(Clock(initial_state=1.0, time_steps=steps)), count, 8)
    gaps = [(dates.nonzero()[:, 0] + 1).diff(prepend=torch.tensor([0])) for dates in kept.T]
    assert sum(gap.square().sum() for gap in gaps) == 8 * count * steps


class Everything(fl.Problem):
    """Jumps, a nonlinear driver and coupling, around u = x + c(t). The event adds 1 to X, and pays 0.5."""

    def __init__(self):
        super().__init__(initial_state=0.0, time_steps=8, jumps=fl.CompoundPoisson(2.0, Normal(0.1, 0.2)), events=[0.5])

    def drift(self, t, x, y):
        return (y - x - 1.5 * (t < 0.5)).sin() / 2

    def diffusion(self, t, x, y):
        return torch.full_like(x, 0.5)

    def driver(self, t, x, y, z, jump_term):
        return z[:, 0].square() - 0.25

    def terminal(self, x):
        return x

    def event_state(self, t, x):
        return x + 1

    def event_value(self, t, x, y):
        return y + 0.5


def test_events_combine_with_jumps_a_driver_and_coupling():
    solution = solve(Everything(), None, 120)
    assert miss(solution, [1.5]) < 0.004
    assert solution.predict([0.25, 0.5, 0.75], 0.2).y[:, 0].tolist() == pytest.approx([1.7, 1.7, 0.2], abs=0.05)


class EachTermCounts(Everything):
    """Here no term vanishes at the solution: c' = -(c / 2 + 0.25 + 0.2), from the coupling, Z² and the jumps."""

    def drift(self, t, x, y):
        return (y - x) / 2

    def driver(self, t, x, y, z, jump_term):
        return z[:, 0].square() + jump_term


class WithoutJumpTerm(EachTermCounts):
    def driver(self, t, x, y, z, jump_term):
        return z[:, 0].square()


@pytest.mark.slow
def test_with_events_the_coupling_the_driver_and_the_jumps_each_count():
    truth = [(0.9 * math.exp(0.25) + 1.5) * math.exp(0.25) - 0.9]
    assert miss(solve(EachTermCounts(), None, 120), truth) < 0.01
    for cls in (without(EachTermCounts, "drift"), without(EachTermCounts, "driver"), WithoutJumpTerm):
        assert miss(solve(cls(), None, 30), truth) > 0.05


class Herd(fl.Problem):
    def diffusion(self, t, x, y):
        return torch.full_like(x, 0.3)

    def terminal(self, x, mean):
        return x + mean

    def event_state(self, t, x):
        return x / 2

    def event_value(self, t, x, y):
        return y + x


def test_payments_and_resets_work_in_a_mean_field():
    herd = Herd(initial_state=1.0, time_steps=4, events=[0.5], mean_field=fl.MeanField(8))
    assert miss(solve(herd, None, 60), [2.0]) < 0.005


@pytest.mark.rough
@pytest.mark.parametrize("method", ["event_state", "event_value"])
def test_that_mean_field_needs_both_its_events(method):
    herd = without(Herd, method)(initial_state=1.0, time_steps=4, events=[0.5], mean_field=fl.MeanField(8))
    assert miss(solve(herd, None, 5), [2.0]) > 0.3


class Seasonal(OnePrice):
    def terminal(self, x):
        return x

    def features(self, t, x):
        return torch.cat([x, (8 * math.pi * t).sin()], 1)


@pytest.mark.parametrize(
    "problem",
    [
        lambda: fl.Battery(spike_intensity=0.0),
        lambda: SwingPut(2),
        lambda: Seasonal(1.0, 0.0, 0.3, time_steps=4),
    ],
)
def test_an_input_that_is_the_same_on_all_dates_stays_small_between_them(problem):
    solver = fl.SumMultiStep2(problem())
    finer = solver.equation_on(solver.stage.grid.refined(4))
    inputs = solver.inputs(finer, finer.times[:-1, None], finer.start.expand(finer.steps, -1))
    assert inputs.abs().max() < 5


def test_a_solver_that_cannot_do_an_event_names_those_that_can():
    for name in ("Global", "Collocation"):
        with pytest.raises(fl.InputError, match=r"event.*; use SumLocal1.*SumMultiStep2"):
            solve(Cliquet(), name)


class Bond(OnePrice):
    def terminal(self, x):
        return 100 + 0 * x

    def event_value(self, t, x, y):
        return y + 2

    def domain(self, t, x):
        return x - 0.8

    def exit_value(self, t, x):
        return 40 + 0 * x


@pytest.mark.rough
def test_paths_say_where_they_end_and_what_they_are_paid(cli):
    solution = solve(Bond(1.0, 0.0, 0.3, events=2, watch=4, time_steps=4), None, 5)
    paths = solution.simulate(200)
    _, x, y, _ = paths
    assert torch.equal(paths.alive, (x[..., 0] > 0.8).cumprod(1).bool())
    assert not y[~paths.alive].any()
    coupons = 2 * paths.alive[:, [2, 4]].sum(1)
    assert torch.allclose(paths.paid.sum((1, 2)), coupons + torch.where(paths.alive[:, -1], 100.0, 40.0))
    cli("report", "--ckpt_path", LAST, "--out", "out")
    alive = [float(row["alive"]) for row in rows("out/exposure.csv")]
    assert alive[0] == 1 > alive[2] > alive[4] > 0.4


@pytest.mark.slow
@pytest.mark.rough
def test_a_run_with_decisions_resumes_to_the_bit_and_is_drawn(cli):
    battery = fl.Battery(capacity=2, trading_dates=4)
    solve(battery, None, 6, default_root_dir="whole")
    with pytest.raises(KeyboardInterrupt):
        solve(battery, None, 6, callbacks=[SignalAt(3)])
    assert "Bounds" in cli("fit", "--ckpt_path", "last").out
    assert same_weights(LAST, "whole" / LAST)
    cli("report", "--ckpt_path", LAST, "--out", "out")
    assert Path("out/decisions.png").stat().st_size > 10000


@pytest.mark.parametrize("name", ["dividend_call", "late_dividend_call", "geometric_asian", "down_and_in_put"])
def test_the_references_of_dated_options(name):
    make, truth, _ = EXACT[name]
    assert make().reference() == pytest.approx([truth], rel=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "plain"),
    [
        ("dividend_call", lambda: fl.BlackScholes(100, 0.05, 0.3, payoff=fl.Call(100))),
        ("down_and_in_put", lambda: fl.BlackScholes(100, 0.08, 0.25, 0.5, payoff=fl.Put(100), dividend=0.04)),
        (
            "geometric_asian",
            lambda: fl.BlackScholes(100, 0.06, 0.2, payoff=fl.AsianCall(100, geometric=True), dividend=0.03),
        ),
    ],
)
def test_dated_options_are_solved(name, plain):
    make, truth, _ = EXACT[name]
    solution = solve(make(), None, 100, tolerance=0.01)
    assert solution.result["converged"]
    assert covers(solution.result["estimate"], [truth], within=0.01)
    assert abs(plain().reference()[0] / truth - 1) > 0.05


def test_curves_act_through_their_means():
    curves = {"rate": [[0, 0.02], [0.5, 0.08]], "volatility": [[0, 0.1], [0.25, 0.4]]}
    flat = fl.BlackScholes(rate=0.05, volatility=math.sqrt(0.25 * 0.01 + 0.75 * 0.16)).reference()
    assert fl.BlackScholes(**curves).reference() == pytest.approx(flat)
    assert miss(solve(fl.BlackScholes(time_steps=8, **curves), steps=80), flat) < 3e-3
    for name, [(_, first), _] in curves.items():
        assert miss(solve(fl.BlackScholes(time_steps=8, **curves | {name: first}), steps=10), flat) > 0.03


def test_a_spread_with_a_strike_of_zero_is_margrabes_option():
    payoff = fl.BasketCall(0.0, weights=[1, -1])
    spread = fl.BlackScholes([1.0, 1.0], volatility=[0.3, 0.4], time_steps=5, payoff=payoff)
    assert miss(solve(spread, steps=100), [math.erf(0.25 / math.sqrt(2))]) < 5e-3
    still = fl.BlackScholes([1.0, 1.0], volatility=[0.3, 0.01], time_steps=5, payoff=payoff)
    assert miss(solve(still, steps=10), [math.erf(0.25 / math.sqrt(2))]) > 0.3


def test_a_barrier_that_is_watched_later_may_start_beyond_the_spot():
    assert 0 < fl.BlackScholes(barrier_low=1.05, barrier_dates=[0.5]).reference()[0] < fl.BlackScholes().reference()[0]
    with pytest.raises(fl.InputError, match="out already"):
        fl.BlackScholes(barrier_low=1.05)


@pytest.mark.slow
def test_the_shipped_note_and_battery():
    assert miss(solve(fl.Autocallable(), None, 200), [100.3219]) < 2e-3
    assert miss(solve(fl.Autocallable(autocall_level=None), None, 30), [100.3219]) > 0.02
    assert answer(solve(fl.Battery(spike_intensity=0.0), None, 200)) == pytest.approx(30.6666, rel=2e-3)
    assert answer(solve(without(fl.Battery, "event_value")(), None, 2)) == pytest.approx(0, abs=1e-6)
