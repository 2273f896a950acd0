"""The delta of the Merton call at the spot, from `predict`, on default settings and seed 1."""

import torch
from common import SOLVERS, print_header, print_row, side_by_side, solve

import fbsde_lightning as fl

STEP = 1e-3
ends = torch.tensor([[1 - STEP], [1 + STEP]], dtype=torch.float64)
TRUTH = fl.Merton().exact_value(0 * ends, ends).diff(dim=0).item() / (2 * STEP)


def errors(solver):
    solution = solve(fl.Merton(), solver, seed=1)
    [reference], [answer] = solution.result["reference"], solution.result["estimate"]["corrected_y0"]
    delta = solution.predict(0.0, [1.0]).gradient.item()
    return f"{solution.result['error']:.1e}", f"{abs(answer - reference):.1e}", f"{abs(delta / TRUTH - 1):.2%}"


print_header("Solver", "Error of y0", "Of the answer", "Relative error of delta")
for (solver,), found in side_by_side(errors, [(solver,) for solver in SOLVERS]).items():
    print_row(solver, *found)
