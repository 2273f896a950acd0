"""The whole process on Merton, against 12,000 steps of configs/paper/ extrapolated from its first steps.

It also draws out/convergence.png, the README's figure.
"""

from pathlib import Path

import numpy as np
from common import SOLVERS, fit, print_header, print_row

from fbsde_lightning.reports.convergence import draw_convergence
from fbsde_lightning.reports.figures import save

PAPER_STEPS, WARM_UP, TIMED = 12000, 1, 3
BRIEF = ["--trainer.max_steps", WARM_UP + TIMED, "--trainer.log_every_n_steps", 1]

histories = []
print_header("Solver", "Coupling", "Process (s)", "Training (s)", "Peak (MB)", "Paper's settings (s)", "Ratio")
for solver in SOLVERS:
    for coupling in (0, 0.1):
        options = ["--model", solver, "--model.problem.coupling", coupling]
        ours = fit("merton", *options, timed=True)
        if not coupling:
            histories.append((solver, np.array(ours["history"])))
        history = fit("paper/merton" + "_regression" * solver.endswith("Reg"), *options, *BRIEF)["history"]
        paper = (history[-1][1] - history[WARM_UP - 1][1]) / TIMED * PAPER_STEPS
        figures = (
            ours["process_seconds"],
            ours["seconds"],
            ours["peak_memory_mb"],
            paper,
            paper / ours["process_seconds"],
        )
        print_row(solver, coupling, *(f"{figure:,.0f}" for figure in figures))
save(draw_convergence("The Merton call", histories, ours["reference"]), Path("out/convergence.png"))
