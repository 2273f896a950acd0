"""`report`: the figures that suit a checkpoint's problem."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import torch

from ..core.errors import InputError, whole
from ..equation.dates.exercise import Exercise
from ..files.table import write_table
from ..reports import exposure
from ..reports.exercise import draw_exercise
from ..reports.figures import save
from ..reports.policy import draw_policy
from ..reports.reference import sample_paths
from ..reports.solution import draw_solution
from ..simulation.noise_batch import MAX_SEED, SIMULATION, draw_noise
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
    solver, own = solution.solver.eval(), solution.problem.declarations.report
    model = solver.fitted()
    noise = draw_noise(model.equation, model.sizes.evaluation_batch(model.equation, 512), seed, 0, 0, SIMULATION)
    sample = sample_paths(model, solver.equations.in_float64, solver.trajectory(noise))
    figures = {"solution": draw_solution(solver.problem, sample, own.time_unit)}
    tables: dict[str, tuple[Sequence[str], Iterable[Sequence[object]]]] = {}
    if model.controlled:
        figures["policy"] = draw_policy(model, seed)
    elif own.has_exposure:
        count = min(_EXPOSURE_PATHS, max(_EXPOSURE_NUMBERS // model.sizes.numbers(model.equation), 256))
        paths, events = solution.simulate(count, seed), model.equation.calendar.events
        listed = {date for event in events if event.changes_value and not event.continuous for date in event.dates}
        figures["exposure"] = exposure.draw_exposure(model.equation.name, exposure.stepped_rows(paths, listed))
        tables["exposure"] = exposure.COLUMNS, exposure.exposure_rows(paths)
    if model.equation.calendar.find(Exercise):
        figures["exercise"] = draw_exercise(model, seed)
    figures |= own.figures(solution, seed)
    tables |= {name: (list(columns), _rows(name, columns)) for name, columns in own.tables(solution, seed).items()}
    if warnings := (solution.estimate(seed) if solution.result is None else solution.result["estimate"])["warnings"]:
        print(f"warning: this run has not converged: {'; '.join(warnings)}.", file=sys.stderr)
    for name, figure in figures.items():
        if warnings:
            figure.suptitle(f"{figure.get_suptitle()} (NOT CONVERGED)", color="C3")
        print(f"Wrote {save(figure, Path(options.out, f'{name}.png'))}")
    for name, table in tables.items():
        write_table(path := options.out / f"{name}.csv", *table)
        print(f"Wrote {path}")
    return 0


def _rows(name: str, columns: Mapping[str, Iterable[object]]) -> list[tuple[object, ...]]:
    listed = [column.tolist() if hasattr(column, "tolist") else list(column) for column in columns.values()]
    if len({len(column) for column in listed}) > 1:
        raise InputError(f"the columns of the report's table {name} differ in length")
    return list(zip(*listed, strict=True))
