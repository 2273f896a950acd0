"""Error against time on three unlike equations, beside another tool on each. It draws out/against_time.png.

The runs are made one after the other, on seed 1. Times leave out Python's start-up.
"""

from pathlib import Path

import peers
from common import print_header, print_row, solve
from matplotlib.ticker import FuncFormatter, NullFormatter
from wider_equations import MAX_CALLS, max_call

import fbsde_lightning as fl
from fbsde_lightning.reports.figures import panels, save


def to_tolerances(make, *tolerances):
    for tolerance in tolerances:
        result = solve(make(), seed=1, tolerance=tolerance).result
        yield result["whole_seconds"], result["estimate"]["corrected_y0"][0]


def lower_bounds(*lengths):
    for steps in lengths:
        result = solve(max_call(5), seed=1, max_steps=steps).result
        yield result["whole_seconds"], result["estimate"]["lower_bound"][0]


PANELS = {
    "A call with jumps: linear": (
        0.27145693, to_tolerances(fl.Merton, 1e-2, 1e-3, 2e-4), "plain Monte Carlo", peers.plain_monte_carlo(),
    ),
    "Allen-Cahn in 100 dimensions": (
        0.052781, to_tolerances(fl.AllenCahn, 1e-2, 3e-4), "multilevel Picard", peers.multilevel_picard(),
    ),
    "A Bermudan max-call on 5 assets": (
        MAX_CALLS[5][1], lower_bounds(30, 200), "QuantLib", peers.quantlib(),
    ),
}  # fmt: skip

figure, axes = panels(1, 3, sharex=True)
print_header("Equation", "Tool", "Relative error, and seconds")
for panel, (title, (truth, ours, peer, theirs)) in zip(axes, PANELS.items(), strict=True):
    for tool, runs, colour in (("fbsde-lightning", ours, "tab:blue"), (peer, theirs, "tab:orange")):
        points = [(seconds, abs(value / truth - 1)) for seconds, value in runs]
        print_row(title, tool, "; ".join(f"{error:.4%} in {seconds:.2f}" for seconds, error in points))
        panel.loglog(*zip(*points, strict=True), "o-", color=colour, label=tool)
    panel.set(title=title, xlabel="seconds", ylabel="relative error")
    panel.xaxis.set(major_formatter=FuncFormatter(lambda value, _: f"{value:g}"), minor_formatter=NullFormatter())
    panel.yaxis.set(
        major_formatter=FuncFormatter(lambda value, _: f"{100 * value:g}%"), minor_formatter=NullFormatter()
    )
    panel.tick_params(labelbottom=True)
    panel.legend(frameon=False)
save(figure, Path("out/against_time.png"))
