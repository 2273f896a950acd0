"""The equations of hard_equations.py, each at its tolerance. A run is cut at three minutes."""

from common import chosen, judged, option, print_header, print_row, side_by_side
from hard_equations import DEMANDING, TRAPS

CASES, (SEED,) = {cls.__name__: (cls, tolerance) for cls, tolerance in (TRAPS | DEMANDING).items()}, option("seed", [1])


def run(name):
    cls, tolerance = CASES[name]
    return judged(name, cls, [cls.truth], seed=SEED, tolerance=tolerance, max_time=180)


results = side_by_side(run, [(name,) for name in chosen(*CASES)])
print_header("Equation", "Asked for", "Error", "Error bar", "Holds", "Converged", "Seconds")
for (name,), result in results.items():
    verdicts = ("yes" if result[key] else "no" for key in ("covers", "converged"))
    errors = f"{CASES[name][1]:.1%}", f"{result['miss']:.3%}", f"{result['estimate']['relative_error']:.2%}"
    print_row(f"`{name}`", *errors, *verdicts, f"{result['whole_seconds']:.0f}")
