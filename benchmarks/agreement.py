"""Short seeded runs of every feature, which a change that should move no result must repeat to rounding.

Usage: agreement.py record FILE [names]      with the checkout to measure on PYTHONPATH
       agreement.py compare BEFORE AFTER
"""

import contextlib
import json
import math
import sys
import tempfile
import time
from pathlib import Path

import dated_contracts as dated
import hard_equations as hard
import torch
import user_equations as users
import wider_equations as wider
from common import chosen, print_header, print_row

import fbsde_lightning as fl
from fbsde_lightning.cli import main

VARYING = ("seconds", "peak_memory_mb")


class Crowd(fl.Problem):
    """A coupled mean field, with an event that moves X and pays."""

    def __init__(self):
        super().__init__(initial_state=1.0, time_steps=4, events=[0.5], mean_field=fl.MeanField(8))

    def drift(self, t, x, y, mean):
        return 0.3 * (mean - x) - 0.2 * y

    def diffusion(self, t, x, y):
        return 0.3 + 0 * x

    def event_state(self, t, x):
        return 0.5 * x

    def event_value(self, t, x, y):
        return 0.9 * y + x

    def terminal(self, x):
        return x


def fit(problem, solver=None, steps=30, **options):
    limit = {} if steps is None else {"max_steps": steps}
    return fl.solve(problem, solver, seed=1, enable_progress_bar=False, logger=False, **limit, **options)


def uses(solution):
    """The result, with what `predict` and `simulate` give."""
    paths = solution.simulate(16)
    found = {key: value for key, value in solution.result.items() if key not in VARYING}
    found["paths"] = [field.sum(0).tolist() for field in (*paths[1:], paths.alive, paths.paid) if field is not None]
    start, middle = solution.problem.initial_state[None], len(paths.t) // 2
    points = [(0.0, start)]
    if solution.solver.has_value_network:
        points += [(time, paths.x[:, middle]) for time in (paths.t[middle], 1.01 * paths.t[middle], paths.t[-1])]
    predictions = [solution.predict(*point) for point in points]
    found["predict"] = [
        [field.tolist() for field in (*item, item.exercise) if field is not None] for item in predictions
    ]
    return found


def run(*arguments, **options):
    return uses(fit(*arguments, **options))


def command(*words, tables):
    with contextlib.redirect_stdout(None):
        assert main([*map(str, words)]) == 0
    return [Path(table).read_text() for table in tables]


def resumed():
    fit(fl.Merton(time_steps=4, coupling=0.1), "SumLocal2", 12)
    return uses(fl.solve(fl.Merton(time_steps=4, coupling=0.1), ckpt_path="last", max_steps=24, logger=False))


def reported(problem, solver, *tables):
    fit(problem, solver, 20)
    return command("report", "--ckpt_path", "last", "--out", ".", tables=tables)


def households():
    fit(small_grid(), "Global", 20)
    return command("households", "--ckpt_path", "last", "--sizes", 10, "--out", ".", tables=["households.csv"])


def small_grid(**options):
    return fl.SmartGrid(days=1, steps_per_day=12, **options)


def put(**options):
    return fl.BlackScholes(36, 0.06, 0.2, payoff=fl.Put(40), **{"time_steps": 12} | options)


def call(**options):
    return fl.BlackScholes(100, 0.05, 0.25, payoff=fl.Call(100), time_steps=8, **options)


def merton(**options):
    return fl.Merton(time_steps=6, **options)


PAPER = ["Global", "SumLocal1", "SumLocal2", "SumLocalReg", "SumMultiStep1", "SumMultiStep2", "SumMultiStepReg"]
CASES = {name: lambda name=name: run(merton(coupling=0.1), name) for name in PAPER}
CASES |= {
    # Solvers and noise
    "gauss_newton": lambda: run(fl.LinearQuadraticControl(time_steps=6), "Collocation", 8),
    "collocation_jumps": lambda: run(fl.EntropicRisk(time_steps=6), "Collocation", 12, optimizer="soap"),
    "monte_carlo": lambda: run(merton(), "SumLocal1", 6, compensator="monte_carlo", compensator_draws=20),
    "as_printed": lambda: run(merton(), "Global", 10, compensator="network", plain_networks=True, full_gradients=True),
    "float64": lambda: run(fl.VarianceGamma(time_steps=4, spot_range=[0.5, 2]), "SumLocal1", precision="64-true"),
    "truncated_levy": lambda: run(fl.CGMY(time_steps=4)),
    "jump_driver": lambda: run(fl.MertonJumpDriver(time_steps=5), "SumMultiStep2"),
    "cox": lambda: run(users.Hawkes(steps=10), "SumMultiStep2"),
    "two_sources": lambda: run(wider.MertonWithDefault(steps=5), "SumMultiStep1"),
    "stiff": lambda: run(users.Spikes(steps=10)),
    "rare_jumps": lambda: run(hard.Crash(), "SumMultiStep2", 20),
    "step_in_diffusion": lambda: run(hard.TwoVolatilities(), steps=10),
    "high_dimension": lambda: run(fl.HJB(10, time_steps=5), "SumMultiStep2"),
    "heston": lambda: run(fl.Bates(time_steps=5)),
    "z_in_drift": lambda: run(fl.LinearQuadraticControl(dim=2, time_steps=5), "SumMultiStep2"),
    "z_in_diffusion": lambda: run(wider.ZInDiffusion(), "SumMultiStep2", 10),
    "coupled_regression": lambda: run(fl.BenderZhang(dim=2, time_steps=5), "SumLocalReg"),
    "mean_field": lambda: run(fl.SystemicRisk(time_steps=5), steps=20),
    "price_impact": lambda: run(fl.PriceImpact(time_steps=5), steps=20),
    "mean_field_event": lambda: run(Crowd(), steps=20),
    "collocation_z_in_diffusion": lambda: run(wider.ZInDiffusion(), "Collocation", 2),
    "resumed": resumed,
    # Dates
    "bermudan": lambda: run(put(exercise=4)),
    "american": lambda: run(put(exercise="american")),
    "american_dividend": lambda: run(call(exercise="american", cash_dividends=[[0.5, 5.0]])),
    "american_barrier": lambda: run(put(exercise="american", barrier_low=30)),
    "bermudan_barrier": lambda: run(put(exercise=4, barrier_high=45, barrier_dates=3)),
    "barrier": lambda: run(call(barrier_high=130)),
    "exit_value": lambda: run(wider.LeavingTheBall(), steps=10),
    "knock_in": lambda: run(dated.down_and_in_put(time_steps=8)),
    "max_call": lambda: run(wider.max_call(3, time_steps=9)),
    "swing": lambda: run(dated.SwingPut(2)),
    "game": lambda: run(dated.CancellablePut(12)),
    "cliquet": lambda: run(dated.Cliquet()),
    "autocallable": lambda: run(fl.Autocallable(dim=2, issuer_call=True, time_steps=8), steps=20),
    # To a tolerance
    "more_paths": lambda: run(merton(), steps=None, tolerance=1e-3),
    "finer_grid": lambda: run(users.Quadratic(3.0, 3), "SumMultiStep2", 40, tolerance=1e-2, batch_size=128),
    "more_dates": lambda: run(users.Earnings(steps=6), steps=60, tolerance=1e-2),
    "more_training": lambda: run(put(exercise=4), steps=15, tolerance=5e-3),
    "better_predict": lambda: run(merton(), steps=10, tolerance=1e-2, predict_tolerance=2e-2),
    "out_of_reach": lambda: run(fl.CGMY(threshold=0.15, time_steps=3), steps=40, tolerance=1e-3),
    "chosen_collocation": lambda: run(fl.LinearQuadraticControl(time_steps=6), steps=None, tolerance=1e-2),
    # Derivatives and points
    "delta": lambda: fit(merton(), steps=100).sensitivity("spot", tolerance=1e-2),
    "gamma": lambda: fit(call(), steps=60).sensitivity("initial_state", 2),
    "coupled_vega": lambda: fit(merton(coupling=0.1), "SumLocal2", 60).sensitivity("volatility", tolerance=2e-2),
    "american_delta": lambda: fit(put(exercise="american"), steps=60).sensitivity("spot", tolerance=2e-2),
    "derivative_on_a_coarse_grid": lambda: fit(users.Quadratic(3.0, 3), "SumMultiStep2", 60).sensitivity(
        "initial_state", tolerance=3e-2
    ),
    "many_deltas": lambda: fit(fl.BlackScholes([1.0] * 9, payoff=fl.MaxCall(1), time_steps=2)).sensitivity("spot"),
    "point": lambda: fit(merton(), "SumLocal2", 60).value_at(0.4, [[1.1], [0.8]]),
    "far_point": lambda: fit(users.Quadratic(3.0, 4), "SumMultiStep2", 40).value_at(0.3, [[1.5]], tolerance=1e-2),
    "bermudan_point": lambda: fit(put(exercise=4), steps=40).value_at([0.25, 0.6, 1.0], [[30], [38], [35]], 1e-2),
    # The smart grid, and the commands
    "smart_grid": lambda: run(small_grid(), steps=20),
    "nash_gap": lambda: run(small_grid(max_effort=0.1), steps=10),
    "schedule": lambda: reported(small_grid(), "Global", "schedule.csv"),
    "households": households,
    "exposure": lambda: reported(put(exercise=4), None, "exposure.csv"),
}


def record(path):
    torch.set_num_threads(1)
    found = {}
    # The first run of a process pays for imports.
    for name in ["Global", *chosen(*CASES)]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            started = time.process_time()
            found[name] = {"values": CASES[name](), "seconds": time.process_time() - started}
        path.write_text(json.dumps(found))


def differences(before, after, where=""):
    """Each number's relative change, and infinity for any other change. Entries that only `after` has are left out."""
    if isinstance(before, dict) and isinstance(after, dict):
        for key in before:
            yield from differences(before[key], after.get(key), f"{where}.{key}")
    elif isinstance(before, list) and isinstance(after, list) and len(before) == len(after):
        for old, new in zip(before, after, strict=True):
            yield from differences(old, new, where)
    elif isinstance(before, float) and isinstance(after, float) and math.isfinite(before - after):
        yield abs(after - before) / max(abs(before), abs(after), 1e-12), where
    else:
        yield 0.0 if repr(before) == repr(after) else math.inf, where


def compare(before, after):
    print_header("Run", "Largest relative change", "In", "Seconds of CPU, before and after", "Ratio")
    for name in [name for name in before if name in after]:
        change, where = max(differences(before[name]["values"], after[name]["values"]))
        old, new = before[name]["seconds"], after[name]["seconds"]
        print_row(name, f"{change:.1g}", where if change else "", f"{old:.1f}, {new:.1f}", f"{new / old:.2f}")


if sys.argv[1] == "record":
    record(Path(sys.argv[2]).resolve())
else:
    compare(*(json.loads(Path(name).read_text()) for name in sys.argv[2:4]))
