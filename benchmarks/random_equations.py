"""The cross-check: random equations in disguise, asked for 1%, against finite differences.

Usage: random_equations.py --seeds FIRST COUNT [--jobs 2] [--seconds 90]. Each equation's line goes to stderr.
With --queries N, the first N equations are also asked for one derivative and one other point.
"""

import statistics
import sys

import numpy as np
import torch
from common import option, print_header, print_row, side_by_side, solve
from crosscheck.disguises import disguised, draw_disguise
from crosscheck.equations import RandomEquation, draw_kinds

import fbsde_lightning as fl

TOLERANCE, SHIFT, (QUERIES,) = 0.01, 0.03, option("queries", [0])
# An interval may end at what exercise pays at once, which the package holds in float32.
ROUNDING = 1e-6
(FIRST, COUNT), (SECONDS,) = option("seeds", [0, 150]), option("seconds", [90])


def check(seed):
    """How many half-widths the answer is off, beyond the doubt in the truth. None if it cannot be stated."""
    kinds = draw_kinds(seed)
    if kinds["event"] != "none" and not hasattr(fl.Problem, "event_value"):
        return None
    changes = draw_disguise(seed, kinds)
    truth = RandomEquation(seed).truth()
    value = truth.value * changes.get("y_unit", 1.0)
    label = " ".join([f"{name}={kind}" for name, kind in kinds.items() if kind != "none"] + list(changes))
    try:
        solution = solve(disguised(seed, **changes), seed=1, tolerance=TOLERANCE, max_time={"seconds": SECONDS})
    except (fl.InputError, fl.DivergenceError) as error:
        print(f"{seed} REFUSED {label}: {error}", file=sys.stderr, flush=True)
        return {"converged": False, "off": np.inf, "seconds": 0.0}
    result, estimate = solution.result, solution.result["estimate"]
    answer, (low, high) = np.array(estimate["corrected_y0"], float), np.array(estimate["interval"], float).T
    miss = (np.abs(answer - value) - (truth.error + ROUNDING) * np.abs(value).max()).clip(min=0)
    off = float(np.max(miss / np.where(value > answer, high - answer, answer - low).clip(min=1e-300)))
    verdict = ("WRONG" if off > 1 else "right") if result["converged"] else "FLAGGED"
    print(
        f"{seed} {verdict} {answer[0] / value[0] - 1:+.2%} ± {estimate['relative_error'] or np.inf:.2%} "
        f"({off:.1f} half-widths, truth ± {truth.error:.2%}), {estimate['largest_part']}, {result['solver']} "
        f"{result['steps']}x{result['time_steps']}, {result['whole_seconds']:.0f} s: {label} {estimate['warnings']}",
        file=sys.stderr,
        flush=True,
    )
    queries = list(query(seed, solution, changes.get("y_unit", 1.0))) if seed < FIRST + QUERIES else []
    return {"converged": result["converged"], "off": off, "seconds": result["whole_seconds"], "queries": queries}


def query(seed, solution, y_unit):
    """For the derivative in a shift of the drift, and for u at mid-horizon: whether each converged, and holds."""
    problem, point = solution.problem, 0.3
    below, above = (RandomEquation(seed, tilt=tilt).truth() for tilt in (-SHIFT, SHIFT))
    slope, there = (above.value - below.value) / (2 * SHIFT), RandomEquation(seed).truth(at=(0.55, point))
    state = problem.state(torch.full((1, 1), point, dtype=torch.float64))
    for name, truth, doubt, ask in (
        ("derivative", slope, above.error, lambda: solution.sensitivity("tilt", 1, 0.05, max_time=10)),
        (
            "point",
            there.value,
            there.error,
            lambda: solution.value_at(0.55 * problem.maturity, state, 0.01, max_time=10),
        ),
    ):
        try:
            found = ask()
        except fl.InputError as error:
            print(f"{seed} {name} REFUSED: {error}", file=sys.stderr, flush=True)
            yield name, False, False
            continue
        low, high = np.reshape(found["interval"], (-1, 2)).T / y_unit
        slack = (doubt + ROUNDING) * np.abs(truth).max()
        holds = bool(((low - slack <= truth) & (truth <= high + slack)).all())
        print(f"{seed} {name} {found['converged']=} {holds=} {truth} {low} {high}", file=sys.stderr, flush=True)
        yield name, found["converged"], holds


if __name__ == "__main__":
    seeds = option("only", range(FIRST, FIRST + COUNT))
    runs = [run for run in side_by_side(check, [(seed,) for seed in seeds]).values() if run is not None]
    offs = [run["off"] for run in runs if run["converged"]]
    print_header("Equations", "Converged", "Intervals that hold", "Worst, in half-widths", "Median seconds")
    seconds = statistics.median(run["seconds"] for run in runs)
    print_row(len(runs), len(offs), sum(off <= 1 for off in offs), f"{max(offs, default=0):.1f}", f"{seconds:.0f}")
    for name in ("derivative", "point") if QUERIES else ():
        asked = [verdicts for run in runs for kind, *verdicts in run.get("queries", ()) if kind == name]
        print_row(f"{len(asked)}, one {name} each", sum(done for done, _ in asked), sum(map(all, asked)), "", "")
