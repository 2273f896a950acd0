"""Control problems on default settings, one at a time. Each has a process of its own, for its peak memory."""

import multiprocessing

import control_problems
import numpy as np
from common import chosen, option, print_header, print_row, solve

TOLERANCES = dict.fromkeys(["CallSpread", "LeastCallSpread", "Portfolio", "TwentyAssets", "Ring", "Quotes"], 2e-3)
TOLERANCES |= {"Storage": 5e-3, "Ring50": 1e-2}


def run(name, seed):
    problem = getattr(control_problems, name)()
    solution = solve(problem, seed=seed, tolerance=TOLERANCES[name])
    result, truth = solution.result, problem.truth
    [answer], [(low, high)] = result["estimate"]["corrected_y0"], result["estimate"]["interval"]
    first = solution.policy(0.0, problem.initial_state)[0].numpy()
    return [
        f"`{name}`", seed, f"{(answer - truth) / abs(truth):+.3%}", f"{result['estimate']['relative_error']:.2%}",
        "yes" if result["converged"] else "no", "yes" if low <= truth <= high else "no",
        f"{np.abs(first - problem.first).max() / problem.size:.1%}", f"{result['whole_seconds']:.0f}",
        f"{result['peak_memory_mb']:.0f}",
    ]  # fmt: skip


if __name__ == "__main__":
    print_header(
        "Problem", "Seed", "Error", "Error bar", "Converged", "Holds", "First control off", "Seconds", "Peak (MB)"
    )
    for name in chosen(*TOLERANCES):
        for seed in option("seeds", [1, 2]):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                print_row(*pool.apply(run, (name, seed)))
