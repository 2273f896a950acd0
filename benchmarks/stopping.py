"""Early exercise, barriers and real baskets, on default settings: the worst of two seeds."""

from common import chosen, judged, option, print_header, print_row, side_by_side
from wider_equations import MAX_CALLS, OTHERS, PUTS, max_call

import fbsde_lightning as fl

SEEDS = option("seeds", [1, 2])
BASKETS = {f"max_call_{dim}": (lambda dim=dim: max_call(dim), [high]) for dim, (_, high) in MAX_CALLS.items()}
# No value is known for this one, so its error is not printed.
BASKETS["merton_max_call_50"] = (
    lambda: max_call(50, fl.Merton, jump_intensity=0.5, jump_mean=-0.1, jump_std=0.15),
    [1],
)
CASES = PUTS | OTHERS | BASKETS


def run(name, seed):
    return judged(name, *CASES[name], seed=seed)


def gap(result):
    estimate = result["estimate"]
    return estimate["upper_bound"][0] / estimate["lower_bound"][0] - 1 if "lower_bound" in estimate else -1


def worst(name, measure, spec):
    return format(value, spec) if (value := max(measure(results[name, seed]) for seed in SEEDS)) >= 0 else "-"


def costs(name):
    return [worst(name, lambda result, key=key: result[key], ".0f") for key in ("whole_seconds", "peak_memory_mb")]


names = chosen(*CASES)
results = side_by_side(run, [(name, seed) for seed in SEEDS for name in names])
print_header("Case", "True value", "Error", "Bounds apart", "Seconds", "Peak (MB)")
for name in (name for name in names if name not in BASKETS):
    error = worst(name, lambda result: result["miss"], ".3%")
    print_row(f"`{name}`", CASES[name][1][0], error, worst(name, gap, ".2%"), *costs(name))
print_header("Case", "Lower bound, for each seed", "Bounds apart", "Published bounds", "Seconds", "Peak (MB)")
for name in (name for name in names if name in BASKETS):
    estimates = [results[name, seed]["estimate"] for seed in SEEDS]
    lower = ", ".join(f"{found['lower_bound'][0]:.3f} ± {found['lower_bound_margin'][0]:.3f}" for found in estimates)
    published = "-" if "merton" in name else "{:.3f} to {:.3f}".format(*MAX_CALLS[int(name.rpartition("_")[2])])
    print_row(f"`{name}`", lower, worst(name, gap, ".3%"), published, *costs(name))
