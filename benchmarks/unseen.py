"""Equations as users write them, on default settings: is a converged answer right, and does its interval hold?"""

from itertools import product

from common import chosen, judged, option, print_header, print_row, side_by_side
from user_equations import EQUATIONS

NAMES, SOLVERS, SEEDS = chosen(*EQUATIONS), chosen("Global", "SumMultiStep2"), option("seeds", [1, 2, 3])


def run(seed, name, solver):
    return judged(name, *EQUATIONS[name], solver, seed=seed)


results = side_by_side(run, list(product(SEEDS, NAMES, SOLVERS)))
print_header("Solver", "Runs", "Converged", "Worst converged error", "Their intervals that hold the truth", "Diverged")
for solver in SOLVERS:
    runs = [result for case, result in results.items() if case[2] == solver]
    good = [result for result in runs if result["converged"]]
    worst, covered = max((result["miss"] for result in good), default=0), sum(result["covers"] for result in good)
    print_row(solver, len(runs), len(good), f"{worst:.2%}", covered, sum("diverged" in result for result in runs))
flagged = [f"{name} ({solver}, seed {seed})" for (seed, name, solver), run in results.items() if not run["converged"]]
print("\nNot converged:", ", ".join(sorted(flagged)) or "none")
