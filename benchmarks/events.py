"""Contracts with events, asked for 0.2%. Each run is cut at two minutes, or five for a convertible."""

import sys

from common import chosen, option, print_header, print_row, side_by_side, solve
from dated_contracts import BOUNDED, EXACT

CASES, SEEDS = EXACT | BOUNDED, option("seeds", [1, 2])


def run(name, seed):
    make, truth, component = CASES[name]
    result = solve(make(), seed=seed, tolerance=2e-3, max_time=300 if "convertible" in name else 120).result
    estimate = result["estimate"]
    answer, apart = estimate["corrected_y0"][component], "-"
    if "lower_bound" in estimate:
        apart = f"{estimate['upper_bound'][component] / estimate['lower_bound'][component] - 1:.2%}"
    cells = [
        f"`{name}`", seed, f"{answer:.6g}", f"{answer / truth - 1:+.3%}" if name in EXACT else "-",
        f"{estimate['relative_error']:.2%}", apart, "yes" if result["converged"] else "no",
        f"{result['whole_seconds']:.0f}", f"{result['peak_memory_mb']:.0f}",
    ]  # fmt: skip
    details = result["steps"], result["time_steps"], estimate["largest_part"], estimate["warnings"]
    print(*cells, *details, file=sys.stderr, flush=True)
    return cells


rows = side_by_side(run, [(name, seed) for name in chosen(*CASES) for seed in SEEDS])
print_header("Contract", "Seed", "Answer", "Error", "Error bar", "Bounds apart", "Converged", "Seconds", "Peak (MB)")
for cells in rows.values():
    print_row(*cells)
