"""The error from the time grid, the coverage of the 95% interval, and Merton's predicted delta."""

import tempfile

import torch
from common import SOLVERS, print_header, print_row

import fbsde_lightning as fl

torch.set_num_threads(1)


def solve(problem, solver="Global", **options):
    with tempfile.TemporaryDirectory() as root:
        return fl.solve(problem, solver, default_root_dir=root, enable_progress_bar=False, logger=False, **options)


print_header("Time steps", "Allen-Cahn, d 100", "Barenblatt, d 10")
for steps in (2, 4, 8, 16):
    results = [
        solve(problem).result for problem in (fl.AllenCahn(time_steps=steps), fl.Barenblatt(10, time_steps=steps))
    ]
    print_row(steps, *(f"{result['error'] / result['reference'][0]:.3%}" for result in results))

FITS, ESTIMATES = 10, 10
print_header("Problem", "Solver", f"Intervals that cover, of {FITS * ESTIMATES}")
for label, problem, solver in (
    ("Black-Scholes", fl.BlackScholes(time_steps=10), "Global"),
    ("Merton", fl.Merton(time_steps=10), "Global"),
    ("Merton", fl.Merton(time_steps=10), "SumMultiStepReg"),
    ("Variance Gamma", fl.VarianceGamma(time_steps=10), "SumLocal1"),
    ("Kou", fl.Kou(time_steps=10), "Global"),
    ("Merton, coupled", fl.Merton(time_steps=10, coupling=0.1), "Global"),
):
    [truth], covered = problem.reference(), 0
    for seed in range(FITS):
        solution = solve(problem, solver, seed=seed, max_steps=100)
        intervals = [solution.estimate(seed * ESTIMATES + index)["interval"][0] for index in range(ESTIMATES)]
        covered += sum(low <= truth <= high for low, high in intervals)
    print_row(label, solver, covered)

problem, spot = fl.Merton(), torch.ones(1, 1, dtype=torch.float64, requires_grad=True)
problem.exact_value(0 * spot.detach(), spot).backward()
print_header("Solver", "Relative error of delta")
for solver in SOLVERS:
    delta = solve(problem, solver, seed=1).predict(0, 1).gradient.item()
    print_row(solver, f"{abs(delta / spot.grad.item() - 1):.2%}")
