"""The relative error of Y0 on options far from the paper's numbers, on default settings and seed 1."""

from itertools import product

from common import SOLVERS, fit, print_header, print_row, relative_error, side_by_side


def option(config, payoff, spot, strike, **arguments):
    arguments |= {"spot": spot, "payoff": payoff, "payoff.strike": strike}
    return [config, *(f"--model.problem.{name}={value}" for name, value in arguments.items())]


WEEK = 1 / 52
CASES = {
    "Merton call, 5 years": option("merton", "Call", 1, 1, maturity=5),
    "Merton put, spot 10,000, a week": option("merton", "Put", 10000, 10000, maturity=WEEK),
    "Rare crashes: put, spot 0.01": option(
        "merton", "Put", 0.01, 0.01, volatility=0.15, jump_intensity=0.1, jump_mean=-0.9, jump_std=0.4, maturity=0.25
    ),
    "Four jumps a step: call, spot 100": option(
        "merton", "Call", 100, 105, volatility=0.2, jump_intensity=200, jump_mean=-0.01, jump_std=0.03
    ),
    "Variance Gamma call, a week": option("variance_gamma", "Call", 50, 50, maturity=WEEK),
    "Black-Scholes put, 5 years": option("black_scholes", "Put", 300, 290, maturity=5, volatility=0.2),
}


def run(case, solver):
    return fit(*CASES[case], "--model", solver, "--seed_everything", 1)


results = side_by_side(run, list(product(CASES, SOLVERS)))
print_header("Case", *SOLVERS)
for case in CASES:
    print_row(case, *(f"{relative_error(results[case, solver]):.2%}" for solver in SOLVERS))
