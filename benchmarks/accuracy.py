"""The absolute error of Y0 on the paper's three models, on default settings: the worst of seeds 1, 2 and 3."""

from itertools import product

from common import SOLVERS, fit, print_header, print_row, side_by_side

MODELS = {"black_scholes": "BS", "merton": "Merton", "variance_gamma": "VG"}
COUPLINGS, SEEDS = (0, 0.1), (1, 2, 3)


def run(seed, solver, coupling, model):
    return fit(model, "--model", solver, "--model.problem.coupling", coupling, "--seed_everything", seed)


results = side_by_side(run, list(product(SEEDS, SOLVERS, COUPLINGS, MODELS)))
columns = list(product(COUPLINGS, MODELS))
print_header(
    "Solver", *(MODELS[model] + ", coupled" * bool(coupling) for coupling, model in columns), "Path error of Y"
)
for solver in SOLVERS:
    errors = [max(results[seed, solver, *column]["error"] for seed in SEEDS) for column in columns]
    along_paths = max(result["path_error_y"] for case, result in results.items() if case[1] == solver)
    print_row(solver, *(f"{error:.1e}" for error in (*errors, along_paths)))
print(f"\nFlagged as not converged: {sum(not result['converged'] for result in results.values())} of {len(results)}")
