"""Derivatives on default settings, against differences of exact prices or QuantLib's finite differences."""

import sys
import time

import numpy as np
import QuantLib as ql
from common import chosen, option, print_header, print_row, side_by_side, solve

import fbsde_lightning as fl
from fbsde_lightning.solution.perturbed import entries, moved

SEEDS = option("seeds", [1, 2])
PUT = {"spot": 36.0, "rate": 0.06, "volatility": 0.3, "maturity": 1.0}


def american_put(spot, rate, volatility, maturity):
    """Time is rescaled to a year, since QuantLib counts whole days."""
    today, days = ql.Date(1, 1, 2030), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, rate * maturity, days))
    surface = ql.BlackConstantVol(today, ql.NullCalendar(), volatility * maturity**0.5, days)
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)), curve, ql.BlackVolTermStructureHandle(surface)
    )
    put = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 40), ql.AmericanExercise(today, today + 365))
    put.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, 2000, 2000))
    return put.NPV()


def truth(problem, name, order):
    [entry] = entries(problem, name)
    step = 0.01 * abs(entry.value) or 1e-3

    def value(change):
        if problem.declarations.exercise is not None:
            return american_put(**PUT | {name: entry.value + change})
        return moved(problem, entry, entry.value + change).reference()[0]

    if order == 2:
        return (value(step) - 2 * value(0) + value(-step)) / step**2
    return (value(step) - value(-step)) / (2 * step)


MERTON = ["spot", "rate", "volatility", "jump_intensity", "jump_mean", "jump_std", "maturity", "dividend"]
CASES = {
    "merton": (fl.Merton, [*((name, 1) for name in [*MERTON, "payoff.strike"]), ("spot", 2)]),
    "american_put": (
        lambda: fl.BlackScholes(**PUT, payoff=fl.Put(40), exercise="american"),
        [*((name, 1) for name in PUT), ("spot", 2)],
    ),
    "barrier": (lambda: fl.BlackScholes(100, 0.05, 0.25, payoff=fl.Call(100), barrier_low=85), [("spot", 1)]),
    "digital": (lambda: fl.BlackScholes(100, 0.05, 0.25, payoff=fl.DigitalCall(100)), [("spot", 1)]),
    "smart_grid": (fl.SmartGrid, [("standard_share", 1)]),
    "hjb": (lambda: fl.HJB(dim=10), [("strength", 1)]),
    "price_impact": (lambda: fl.PriceImpact(dim=1), [("impact", 1)]),
}


def run(case, seed):
    make, wanted = CASES[case]
    solution, rows = solve(make(), seed=seed), []
    for name, order in wanted:
        started = time.perf_counter()
        found = solution.sensitivity(name, order, seed=seed)
        seconds, true = time.perf_counter() - started, truth(solution.problem, name, order)
        (value, *_), ((low, high), *_) = found["value"], found["interval"]
        verdicts = ("yes" if holds else "no" for holds in (low <= true <= high, found["converged"]))
        errors = f"{value / true - 1:+.2%}", f"{(high - value) / abs(true):.2%}"
        times = f"{seconds:.0f}", f"{solution.result['whole_seconds']:.0f}"
        rows.append([case, f"`{name}`" + ", twice" * (order == 2), seed, *errors, *verdicts, *times])
        print(*rows[-1], file=sys.stderr, flush=True)
    return rows


def many_deltas():
    random = np.random.default_rng(0)
    problem = fl.BlackScholes(
        random.uniform(90, 110, 50).tolist(), 0.05, random.uniform(0.15, 0.25, 50).tolist(), 3.0,
        payoff=fl.MaxCall(100), dividend=0.1, exercise=9,
    )  # fmt: skip
    solution, started = solve(problem, seed=1), time.perf_counter()
    found = solution.sensitivity("spot")
    values, widths = np.ravel(found["value"]), np.diff(found["interval"]).ravel() / 2
    print(
        f"\n50 deltas in {time.perf_counter() - started:.0f} s, from {values.min():.4f} to {values.max():.4f}, "
        f"with a median margin of {np.median(widths):.4f}."
    )


def greeks_of_a_note(seed):
    solution = solve(fl.Autocallable(spot=[1.0] * 3, volatility=[0.2, 0.25, 0.3], correlation=0.5), seed=seed)
    for label, asked in {
        "deltas": ("spot", 1, 0.01),
        "vegas": ("volatility", 1, 0.01),
        "gammas": ("spot", 2, 0.05),
    }.items():
        started = time.perf_counter()
        found = solution.sensitivity(*asked, seed=seed)
        widths = np.diff(found["interval"]).ravel() / 2 / np.abs(np.ravel(found["value"]))
        bars, seconds = ", ".join(f"{width:.2%}" for width in widths), time.perf_counter() - started
        print_row(label, seed, bars, "yes" if found["converged"] else "no", f"{seconds:.0f}")


if "many_deltas" in sys.argv:
    many_deltas()
elif "note" in sys.argv:
    print_header("Asked for", "Seed", "Error bars", "Converged", "Seconds")
    for seed in SEEDS:
        greeks_of_a_note(seed)
else:
    tables = side_by_side(run, [(case, seed) for case in chosen(*CASES) for seed in SEEDS])
    print_header("Problem", "Derivative in", "Seed", "Error", "Error bar", "Holds", "Converged", "Seconds", "Fit (s)")
    for rows in tables.values():
        for row in rows:
            print_row(*row)
