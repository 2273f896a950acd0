"""The relative error of Y0 on the smart grid, for every solver, on default settings and seed 1."""

from itertools import product

from common import SOLVERS, fit, print_header, print_row, relative_error, side_by_side

CASES = {"Game, p1 = 87.43": (False, 87.43), "Planner, p1 = 1000": (True, 1000)}


def run(solver, case):
    planner, slope = CASES[case]
    options = [f"--model.problem.planner={planner}", f"--model.problem.price_slope={slope}"]
    return fit("smart_grid", "--model", solver, "--seed_everything", 1, *options)


results = side_by_side(run, list(product(SOLVERS, CASES)))
print_header("Solver", *(f"{case}: {what}" for case in CASES for what in ("Y0", "paths")))
for solver in SOLVERS:
    found = [results[solver, case] for case in CASES]
    shares = [(relative_error(result), result["path_error_y"] / abs(result["reference"][0])) for result in found]
    print_row(solver, *(f"{share:.3%}" for pair in shares for share in pair))
