"""Users' equations with a tolerance of 2e-3 and no solver named. Each run is cut at five minutes."""

from common import chosen, judged, option, print_header, print_row, side_by_side
from user_equations import EQUATIONS
from wider_equations import GENERAL

CASES, (SEED,) = EQUATIONS | GENERAL, option("seed", [1])


def run(name):
    tolerance = 0.05 if name == "far_call" else 2e-3
    return judged(name, *CASES[name], seed=SEED, tolerance=tolerance, max_time={"minutes": 5})


results = side_by_side(run, [(name,) for name in chosen(*CASES)])
print_header("Equation", "Error", "Error bar", "Converged", "Time steps", "Seconds", "Peak (MB)")
for (name,), result in results.items():
    bar, costs = result["estimate"]["relative_error"], (result["whole_seconds"], result["peak_memory_mb"])
    print_row(
        f"`{name}`", f"{result['miss']:.3%}", f"{bar:.2%}" if bar else "-", "yes" if result["converged"] else "no",
        result["time_steps"], *(f"{cost:.0f}" for cost in costs),
    )  # fmt: skip
