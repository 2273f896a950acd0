"""Time and error beside an earlier release, one process after the other.

Usage: release.py CHECKOUT [training] [configs] [tolerance] [names of configs]
"""

import sys
from pathlib import Path

from common import answer_error, chosen, fit, print_header, print_row

CHECKOUT, PARTS = Path(sys.argv[1]), chosen("training", "configs", "tolerance")
SEED = ("--seed_everything", 1)
COUPLED = {"Merton, coupled": ("merton", "--model.problem.coupling", 0.1), "Smart grid": ("smart_grid",)}
CONFIGS = chosen(
    "merton", "variance_gamma", "black_scholes", "kou", "cgmy", "hjb", "allen_cahn", "barenblatt", "bender_zhang",
    "merton_best_of", "default_risk", "different_rates", "merton_jump_driver", "hjb_strong", "cgmy_finite_variation",
    "cgmy_infinite_variation", "smart_grid", "merton_basket", "merton_curve", "smart_grid_divergence_only",
    "smart_grid_pricing_only",
)  # fmt: skip


def compare(label, *arguments):
    before, now = (fit(*arguments, *SEED, timed=True, checkout=checkout) for checkout in (CHECKOUT, None))
    times = [
        f"{before[key]:.1f} → {now[key]:.1f} ({now[key] / before[key]:.2f})" for key in ("seconds", "process_seconds")
    ]
    errors = ["-"] * 2
    if now["reference"]:
        size = max(map(abs, now["reference"]))
        errors = [f"{before['error'] / size:.3%} → {now['error'] / size:.3%}", f"{answer_error(now) / size:.3%}"]
    print_row(label, *times, f"{now['peak_memory_mb']:.0f}", *errors, "yes" if now["converged"] else "no")


print_header("Run", "Training (s)", "Process (s)", "Peak (MB)", "Error of y0", "Of the answer", "Converged")
for label, arguments in COUPLED.items() if "training" in PARTS else ():
    for solver in ("Global", "SumMultiStep2"):
        compare(f"{label}, {solver}", *arguments, "--model", solver)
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
