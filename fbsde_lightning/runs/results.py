"""The contents of result.json and history.csv."""

from pathlib import Path
from typing import Any

import pytorch_lightning as pl

from ..estimation.verdict import Estimate, percent
from ..files.runs import HISTORY, write_result
from ..files.table import write_table
from ..smart_grid.analysis.nash_gap import GAP_TOLERANCE, gap_share, nash_gap
from ..smart_grid.analysis.outcomes import measure_outcomes
from ..smart_grid.analysis.policies import learned_policy
from ..smart_grid.model import SmartGrid
from ..solvers.base import Solver
from ..training.data import NoiseDataModule
from ..training.monitor import Monitor, largest_error
from ..training.resources import peak_memory_mb

RESULT_FORMAT = 2


def summarise(
    solver: Solver, monitor: Monitor, estimate: Estimate, steps: int, seed: int, to_a_tolerance: bool
) -> dict[str, Any]:
    """The contents of result.json."""
    if (cycle := solver.optimising.cycle) is not None and steps < cycle[1]:
        # An answer that meets its tolerance is good, however short the training was.
        harmless = to_a_tolerance and not estimate.warnings
        (estimate.notes if harmless else estimate.warnings).insert(0, f"it stopped at step {steps} of {cycle[1]}")
    if returns := solver.recovery.returns:
        estimate.notes.append(
            f"training went back to its last good weights {'once' if returns == 1 else f'{returns} times'}"
        )
    further: dict[str, Any] = {}
    if isinstance(solver.problem, SmartGrid):
        further["outcomes"] = measure_outcomes(learned_policy(solver), seed)
    if isinstance(solver.problem, SmartGrid) and monitor.reference is None:
        further["nash_gap"] = gap = nash_gap(learned_policy(solver), seed)
        if not gap_share(gap) <= GAP_TOLERANCE:
            estimate.warnings.append(f"a household could still save {percent(gap_share(gap))} of its cost")
    return {
        "format": RESULT_FORMAT,
        "solver": type(solver).__name__,
        "problem": type(solver.problem).__name__,
        "seed": seed,
        "y0": solver.y0,
        "reference": monitor.reference,
        "error": largest_error(solver.y0, monitor.reference),
        "path_error_y": monitor.path_errors.get("path_error/y"),
        "path_error_z": monitor.path_errors.get("path_error/z"),
        "converged": not estimate.warnings,
        "estimate": estimate.as_dict(),
        "steps": steps,
        "time_steps": solver.stage.grid.steps,
        "seconds": monitor.seconds,
        "device": str(solver.device),
        "peak_memory_mb": peak_memory_mb(),
    } | further


def write_results(folder: Path, result: dict[str, Any], monitor: Monitor) -> None:
    names = [f"y0_{index + 1}" for index in range(len(result["y0"]))]
    write_table(folder / HISTORY, ["step", "seconds", *names], monitor.history)
    write_result(folder, result)


class FinalScore(pl.Callback):
    """Scores the last weights along validation paths, if no validation has."""

    def __init__(self, monitor: Monitor, data: NoiseDataModule) -> None:
        self._monitor, self._data = monitor, data

    def on_fit_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        if not self._monitor.has_scored(trainer.global_step):
            # Lightning has moved the solver back to the CPU by now.
            solver = pl_module.to(trainer.strategy.root_device)
            self._monitor.score(trainer, solver, next(iter(self._data.val_dataloader())), figure=True)
