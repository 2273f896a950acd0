"""The whole process on Merton, against 12,000 steps of configs/paper/ extrapolated from its first steps."""

from common import SOLVERS, fit, print_header, print_row

PAPER_STEPS, WARM_UP, TIMED = 12000, 1, 3
BRIEF = ["--trainer.max_steps", WARM_UP + TIMED, "--trainer.log_every_n_steps", 1]

print_header("Solver", "Coupling", "Process (s)", "Training (s)", "Peak (MB)", "Paper's settings (s)", "Ratio")
for solver in SOLVERS:
    for coupling in (0, 0.1):
        options = ["--model", solver, "--model.problem.coupling", coupling]
        ours = fit("merton", *options, timed=True)
        history = fit("paper/merton" + "_regression" * solver.endswith("Reg"), *options, *BRIEF)["history"]
        paper = (history[-1][1] - history[WARM_UP - 1][1]) / TIMED * PAPER_STEPS
        costs = [ours[key] for key in ("process_seconds", "seconds", "peak_memory_mb")]
        print_row(solver, coupling, *(f"{figure:,.0f}" for figure in (*costs, paper, paper / costs[0])))
