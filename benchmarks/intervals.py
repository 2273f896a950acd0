"""How often the 95% interval holds the truth: 10 estimates on each of 10 short fits, on 10 dates."""

from common import print_header, print_row, side_by_side, solve
from user_equations import Quadratic

import fbsde_lightning as fl

FITS, ESTIMATES = 10, 10
CASES = {
    "Merton": (lambda: fl.Merton(time_steps=10), "Global", 0.27145693),
    "Merton, coupled": (lambda: fl.Merton(time_steps=10, coupling=0.1), "Global", 0.27145693),
    "A driver in Z: `quadratic_3`": (lambda: Quadratic(3.0, steps=10), "Global", 0.4841286),
    "The same with Collocation": (lambda: Quadratic(3.0, steps=10), "Collocation", 0.4841286),
}


def covered(label, seed):
    make, solver, truth = CASES[label]
    solution = solve(make(), solver, seed=seed, max_steps=100)
    intervals = [solution.estimate(seed * ESTIMATES + index)["interval"][0] for index in range(ESTIMATES)]
    return sum(low <= truth <= high for low, high in intervals)


counts = side_by_side(covered, [(label, seed) for label in CASES for seed in range(FITS)])
print_header("Problem", f"Intervals that hold the truth, of {FITS * ESTIMATES}")
for label in CASES:
    print_row(label, sum(counts[label, seed] for seed in range(FITS)))
