"""Mean-field games, and the smart grid beyond its linear-quadratic case, on default settings and seed 1."""

import torch
from common import chosen, judged, print_header, print_row, side_by_side, solve

import fbsde_lightning as fl

CURVED = {"peak_price": 1500, "capacity": 0.25}
# The value with a bound is from a fixed point over one consumer's best response on a grid.
CASES = {
    "price_impact": (fl.PriceImpact, [2.445664] * 10),
    "price_impact_long": (lambda: fl.PriceImpact(maturity=1.5), [2.519042] * 10),
    "systemic_risk": (fl.SystemicRisk, [1.242368]),
    "curved_game": (lambda: fl.SmartGrid(**CURVED), [-54.9539] * 2),
    "curved_planner": (lambda: fl.SmartGrid(planner=True, **CURVED), [-97.5230] * 2),
    "bounded": (lambda: fl.SmartGrid(max_effort=0.05, common_volatility=0, constant_intensity=0), [-42.323]),
    "bound_never_binds": (lambda: fl.SmartGrid(max_effort=100), [-47.15788]),
    "max_effort_0.1": (lambda: fl.SmartGrid(max_effort=0.1), None),
    "max_effort_0.1_planner": (lambda: fl.SmartGrid(max_effort=0.1, planner=True), None),
    "max_effort_0.1_after_30_steps": (lambda: fl.SmartGrid(max_effort=0.1), None),
}


def run(name):
    make, truth = CASES[name]
    if truth is None:
        return solve(make(), seed=1, **{"max_steps": 30} if "after" in name else {}).result
    result = judged(name, make, truth, seed=1)
    if result["path_error_y"]:
        result["path_share"] = result["path_error_y"] / typical_size(make(), truth)
    return result


def typical_size(problem, truth):
    """The root mean square of Y along paths. Systemic risk's Y has mean zero, and the others stay near Y0."""
    if not isinstance(problem, fl.SystemicRisk):
        return abs(truth[0])
    t = torch.linspace(0, 1, 101, dtype=torch.float64)[:-1, None]
    slopes, variance, squares = problem.exact_value(t, 1 + 0 * t, 0 * t)[:, 0].tolist(), 4.0, []
    for slope in slopes:
        squares.append(slope**2 * variance)
        variance = variance * (1 - (3 + slope) / 100) ** 2 + (0.91 + 0.16) / 100
    return (sum(squares) / 100) ** 0.5


results = side_by_side(run, [(name,) for name in chosen(*CASES)])
print_header("Case", "Error", "Error along paths", "Nash gap, of the cost", "Converged", "Seconds", "Peak (MB)")
for (name,), result in results.items():
    gap = result.get("nash_gap")
    shares = (result.get("miss"), result.get("path_share"), gap and gap["saving"] / gap["cost"])
    costs = (f"{result[key]:.0f}" for key in ("whole_seconds", "peak_memory_mb"))
    print_row(
        f"`{name}`",
        *("-" if share is None else f"{share:.4%}" for share in shares),
        "yes" if result["converged"] else "no",
        *costs,
    )
