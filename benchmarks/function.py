"""`value_at` at mid-horizon, and the error that a run reports for `predict`, on five equations with a known u."""

import sys
from pathlib import Path

import torch
from common import chosen, option, print_header, print_row, side_by_side, solve

import fbsde_lightning as fl

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from coupled_wave import CoupledWave

CASES = {
    "merton": fl.Merton,
    "coupled_wave": CoupledWave,
    "barenblatt": lambda: fl.Barenblatt(dim=10),
    "control": lambda: fl.LinearQuadraticControl(dim=2),
    "different_rates": fl.DifferentRates,
}


def run(name, seed):
    solution = solve(CASES[name](), "SumMultiStep2", seed=seed)
    problem, paths = solution.problem, solution.simulate(2000)
    t, x = paths.t[None, :-1, None].expand(2000, -1, 1).flatten(0, 1), paths.x[:, :-1].flatten(0, 1)
    true_error = (solution.predict(t, x).y - problem.exact_value(t.double(), x.double())).square().mean().sqrt()
    middle, point = problem.maturity / 2, 1.1 * problem.initial_state[None]
    truth = problem.exact_value(torch.full((1, 1), middle, dtype=torch.float64), point).item()
    found = solution.value_at(middle, point, tolerance=2e-3, seed=seed, max_time=60)
    [[value]], [[[low, high]]] = found["value"], found["interval"]
    verdicts = ("yes" if holds else "no" for holds in (low <= truth <= high, found["converged"]))
    reported = solution.result["estimate"]["predict_error"]["y"][0]
    cells = [f"`{name}`", seed, f"{value / truth - 1:+.3%}", *verdicts, f"{reported / true_error:.2f}"]
    print(*cells, file=sys.stderr, flush=True)
    return cells


rows = side_by_side(run, [(name, seed) for seed in option("seeds", [1, 2]) for name in chosen(*CASES)])
print_header("Equation", "Seed", "Error of value_at", "Holds", "Converged", "Reported over true error of predict")
for cells in rows.values():
    print_row(*cells)
