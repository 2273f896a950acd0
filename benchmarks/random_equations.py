"""The cross-check: random equations, each with its own seed and tolerance, against independent truths.

Usage: random_equations.py --seeds FIRST COUNT [--jobs 2] [--seconds 240]. Each equation's line goes to stderr.
With --queries N, the first N equations are also asked for one derivative and one other point.
With --general N, the first N are solved again with every shortcut switched off, which needs no truth.
With the word control, the equations are control problems.
"""

import statistics
import sys

import numpy as np
from common import option, print_header, print_row, side_by_side, solve
from crosscheck.cases import draw_case, draw_control_case, without_shortcuts

import fbsde_lightning as fl

(FIRST, COUNT), (SECONDS,) = option("seeds", [0, 200]), option("seconds", [240])
(QUERIES,), (GENERAL,) = option("queries", [0]), option("general", [0])
SEEDS = option("only", range(FIRST, FIRST + COUNT))
# An interval may end at what exercise pays at once, which the package holds in float32.
ROUNDING = 1e-6


def judge(seed, kind, found, truth, remark=""):
    """With how many half-widths the answer is off, beyond the doubt in the truth. None if the truth is not known."""
    if not truth.converged:
        print(f"{seed} {kind} NO TRUTH: finite differences have not converged", file=sys.stderr, flush=True)
        return None
    answer, (low, high) = np.ravel(np.array(found["value"], float)), np.array(found["interval"], float).reshape(-1, 2).T
    miss = (np.abs(answer - truth.value) - (truth.error + ROUNDING) * np.abs(truth.value).max()).clip(min=0)
    off = float(np.max(miss / np.where(truth.value > answer, high - answer, answer - low).clip(min=1e-300)))
    verdict = ("WRONG" if off > 1 else "right") if found["converged"] else "FLAGGED"
    bar = np.maximum(high - answer, answer - low)[0]
    errors = f"{answer[0] / truth.value[0] - 1:+.2%} ± {abs(bar / truth.value[0]):.2%}"
    print(f"{seed} {kind} {verdict} {errors} ({off:.1f} half-widths) {remark}", file=sys.stderr, flush=True)
    return {"converged": found["converged"], "off": off}


def refused(seed, kind, error):
    print(f"{seed} {kind} REFUSED: {error}", file=sys.stderr, flush=True)
    return {"converged": False, "off": np.inf}


def solved(problem, seed, tolerance):
    solution = solve(problem, seed=seed, tolerance=tolerance, max_time=SECONDS)
    result, estimate = solution.result, solution.result["estimate"]
    remark = (
        f"of {tolerance:.1%}, {estimate['largest_part']}, {result['solver']} {result['steps']}x{result['time_steps']}"
    )
    found = {"value": estimate["corrected_y0"], "interval": estimate["interval"], "converged": result["converged"]}
    return solution, found, f"{remark}, {result['whole_seconds']:.0f} s {estimate['warnings'] or ''}"


def check(seed):
    """By kind of question, the verdict."""
    case, place = (draw_control_case if "control" in sys.argv else draw_case)(seed), SEEDS.index(seed)
    family = "several states" if case.several_states else "one state"
    try:
        solution, found, remark = solved(case.problem, seed, case.tolerance)
    except (fl.InputError, fl.DivergenceError) as error:
        return {family: refused(seed, "Y0", f"{error} {case.label}")}
    verdicts = {family: judge(seed, "Y0", found, case.truth(0.0, None), f"{remark}: {case.label}")}
    if verdicts[family]:
        verdicts[family]["seconds"] = solution.result["whole_seconds"]
    if place < QUERIES and verdicts[family]:
        verdicts |= dict(query(seed, case, solution))
    if place < GENERAL:
        verdicts["without shortcuts"] = compare(seed, case, found)
    return verdicts


def query(seed, case, solution):
    options = {"seed": seed, "max_time": SECONDS}
    questions = {"derivative": (lambda: solution.sensitivity("tilt", 1, 0.05, **options), case.slope)}
    if case.point is not None:
        t, x = case.point
        questions["point"] = lambda: solution.value_at(t, [x], 0.01, **options), lambda: case.truth(0.0, case.point)
    for kind, (ask, truth) in questions.items():
        try:
            yield kind, judge(seed, kind, ask(), truth())
        except (fl.InputError, fl.DivergenceError) as error:
            yield kind, refused(seed, kind, error)


def compare(seed, case, usual):
    """How far the two answers are apart, in their two error bars together."""
    try:
        _, general, remark = solved(without_shortcuts(case.problem), seed + 1, case.tolerance)
    except (fl.InputError, fl.DivergenceError) as error:
        return refused(seed, "general", error)
    values = [np.array(found["value"], float) for found in (usual, general)]
    bars = [
        np.array(found["interval"], float)[:, 1] - value for found, value in zip((usual, general), values, strict=True)
    ]
    off = float(np.max(np.abs(values[0] - values[1]) / (sum(bars) + ROUNDING * np.abs(values[0]).max())))
    print(f"{seed} general {'APART' if off > 1 else 'agrees'} ({off:.1f}) {remark}", file=sys.stderr, flush=True)
    return {"converged": usual["converged"] and general["converged"], "off": off}


if __name__ == "__main__":
    runs = side_by_side(check, [(seed,) for seed in SEEDS]).values()
    print_header("Question", "Asked", "Converged", "Intervals that hold", "Worst, in half-widths", "Median seconds")
    for kind in ("one state", "several states", "derivative", "point", "without shortcuts"):
        if asked := [run[kind] for run in runs if run.get(kind)]:
            offs, times = (
                [item["off"] for item in asked if item["converged"]],
                [item.get("seconds", 0) for item in asked],
            )
            seconds = f"{statistics.median(times):.0f}" if any(times) else ""
            print_row(
                kind, len(asked), len(offs), sum(off <= 1 for off in offs), f"{max(offs, default=0):.1f}", seconds
            )
    print(f"\n{sum(item is None for run in runs for item in run.values())} further questions had no known truth.")
