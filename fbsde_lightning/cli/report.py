"""`report`: the figures that suit a checkpoint's problem."""

import sys
from pathlib import Path

import torch

from ..core.errors import whole
from ..equation.dates.exercise import Exercise
from ..estimation.slopes import sample_paths
from ..files.table import write_table
from ..problems.energy import SpotContract
from ..reports import exposure
from ..reports.dispatch import draw_dispatch
from ..reports.exercise import draw_exercise
from ..reports.figures import save
from ..reports.solution import draw_solution
from ..simulation.noise_batch import MAX_SEED, SIMULATION, draw_noise
from ..smart_grid.analysis.figures import draw_scenario
from ..smart_grid.analysis.outcomes import SCHEDULE_COLUMNS, mean_schedule
from ..smart_grid.analysis.policies import learned_policy, scenario
from ..smart_grid.model import SmartGrid
from .checkpoints import add_checkpoint_options, open_solution
from .options import Options, output_folder

_EXPOSURE_PATHS, _EXPOSURE_NUMBERS = 10_000, 2**25


@torch.no_grad()
def report(arguments: list[str]) -> int:
    parser = Options()
    add_checkpoint_options(parser)
    parser.add_argument("--out", type=output_folder)
    parser.add_argument("--seed", type=int, default=0)
    options, _ = parser.read(arguments, "ckpt_path", "out")
    seed, solution = whole("--seed", options.seed, least=0, most=MAX_SEED), open_solution(options)
    solver = solution.solver.eval()

    noise = draw_noise(solver.equation, solver.sizes.evaluation_batch(solver.equation, 512), seed, 0, 0, SIMULATION)
    sample, is_grid = sample_paths(solver.fitted(), solver.trajectory(noise)), isinstance(solver.problem, SmartGrid)
    figures = {"solution.png": draw_solution(solver.problem, sample, "days" if is_grid else "")}
    if is_grid:
        figures["scenario.png"] = draw_scenario(scenario(learned_policy(solver), seed))
        table, columns, rows = "schedule.csv", SCHEDULE_COLUMNS, mean_schedule(learned_policy(solver), seed)
    else:
        count = min(_EXPOSURE_PATHS, max(_EXPOSURE_NUMBERS // solver.sizes.numbers(solver.equation), 256))
        table, columns, rows = "exposure.csv", exposure.COLUMNS, exposure.exposure_rows(solution.simulate(count, seed))
        figures["exposure.png"] = exposure.draw_exposure(solver.equation.name, rows)
    if solver.equation.calendar.find(Exercise):
        figures["exercise.png"] = draw_exercise(solution, seed)
    if isinstance(solver.problem, SpotContract):
        figures["decisions.png"] = draw_dispatch(solution, seed)
    if warnings := (solution.estimate(seed) if solution.result is None else solution.result["estimate"])["warnings"]:
        print(f"warning: this run has not converged: {'; '.join(warnings)}.", file=sys.stderr)
    for name, figure in figures.items():
        if warnings:
            figure.suptitle(f"{figure.get_suptitle()} (NOT CONVERGED)", color="C3")
        print(f"Wrote {save(figure, Path(options.out, name))}")
    write_table(options.out / table, columns, rows)
    print(f"Wrote {options.out / table}")
    return 0
