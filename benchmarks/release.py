"""Time and error beside an earlier release, one process after the other.

Usage: release.py CHECKOUT [training] [configs] [tolerance] [names of configs]
"""

import sys
from pathlib import Path
from statistics import fmean

from common import answer_error, chosen, fit, print_header, print_row

CHECKOUT, PARTS = Path(sys.argv[1]), chosen("training", "configs", "tolerance")
COUPLED = {"Merton, coupled": ("merton", "--model.problem.coupling", 0.1), "Smart grid": ("smart_grid",)}
CONFIGS = chosen(
    "merton", "variance_gamma", "black_scholes", "kou", "cgmy", "hjb", "allen_cahn", "barenblatt", "bender_zhang",
    "merton_best_of", "default_risk", "different_rates", "merton_jump_driver", "hjb_strong", "cgmy_finite_variation",
    "cgmy_infinite_variation", "smart_grid", "merton_basket", "merton_curve", "smart_grid_divergence_only",
    "smart_grid_pricing_only",
)  # fmt: skip


def compare(label, *arguments, seeds=(1,)):
    """Times and errors are means over the seeds."""
    pairs = [
        [fit(*arguments, "--seed_everything", seed, timed=True, checkout=checkout) for checkout in (CHECKOUT, None)]
        for seed in seeds
    ]
    now = [result for _, result in pairs]

    def both(key):
        return [fmean(result[key] for result in side) for side in zip(*pairs, strict=True)]

    times = [f"{old:.1f} → {new:.1f} ({new / old:.2f})" for old, new in map(both, ("seconds", "process_seconds"))]
    errors = ["-"] * 3
    if reference := now[0]["reference"]:
        size = max(map(abs, reference))
        errors[0] = "{:.3%} → {:.3%}".format(*(error / size for error in both("error")))
        errors[1] = f"{fmean(map(answer_error, now)) / size:.3%}"
    if all(result["path_error_y"] for result in pairs[0]):
        errors[2] = "{:.2g} → {:.2g}".format(*both("path_error_y"))
    memory, converged = max(run["peak_memory_mb"] for run in now), all(run["converged"] for run in now)
    print_row(label, *times, f"{memory:.0f}", *errors, "yes" if converged else "no")


print_header(
    "Run", "Training (s)", "Process (s)", "Peak (MB)", "Error of y0", "Of the answer", "Of Y along paths", "Converged"
)
for label, arguments in COUPLED.items() if "training" in PARTS else ():
    for solver in ("Global", "SumMultiStep2"):
        compare(f"{label}, {solver}", *arguments, "--model", solver, seeds=(1, 2, 3))
for config in CONFIGS if "configs" in PARTS else ():
    compare(f"`{config}`", config)

if "tolerance" in PARTS:
    default = fit("merton", timed=True, checkout=CHECKOUT)["process_seconds"]
    print_header("Seed", "Absolute error", "Converged", "Process (s)", f"Times the release's {default:.1f} s")
    for seed in (1, 2, 3):
        # An absolute 1e-5 on a price of 0.27.
        result = fit("merton", "--tolerance", 3.7e-5, "--seed_everything", seed, timed=True)
        seconds = result["process_seconds"]
        print_row(
            seed, f"{answer_error(result):.1e}", result["converged"], f"{seconds:.1f}", f"{seconds / default:.1f}"
        )
