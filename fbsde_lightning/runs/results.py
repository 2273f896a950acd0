"""The contents of result.json and history.csv."""

from pathlib import Path
from typing import Any, cast

import numpy as np
import pytorch_lightning as pl
from numpy.typing import ArrayLike
from torch import Tensor

from ..core.errors import InputError
from ..core.statistics import margin
from ..estimation.verdict import Estimate
from ..files.runs import HISTORY, write_result
from ..files.table import write_table
from ..solution.solution import Solution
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
    report = solver.problem.declarations.report
    further, warnings, notes = report.further_checks(Solution(solver), seed, monitor.reference is not None)
    estimate.warnings += warnings
    estimate.notes += notes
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
        "value_of": "continuous time" if estimate.continuous_time else f"its grid of {solver.stage.grid.steps} steps",
        "estimate": estimate.as_dict(),
        "steps": steps,
        "time_steps": solver.stage.grid.steps,
        "seconds": monitor.seconds,
        "device": str(solver.device),
        "peak_memory_mb": peak_memory_mb(),
    } | further


def report_outcomes(solver: Solver, seed: int) -> dict[str, Any]:
    """The entry `outcomes`, if the problem's report has any."""
    sampled = solver.problem.declarations.report.outcomes(Solution(solver), seed)
    return {"outcomes": {name: _mean_of(name, *samples) for name, samples in sampled.items()}} if sampled else {}


def _mean_of(name: str, samples: ArrayLike, unit: str) -> dict[str, object]:
    values = np.asarray(samples.detach().cpu() if isinstance(samples, Tensor) else samples, dtype=float).squeeze()
    if values.ndim != 1:
        raise InputError(f"the outcome {name} must be a list of two or more samples, but has the shape {values.shape}")
    value, half = float(values.mean()), float(margin(values))
    return {"value": value, "interval": [value - half, value + half], "unit": unit}


def write_results(folder: Path, result: dict[str, Any], monitor: Monitor) -> None:
    names = [f"y0_{index + 1}" for index in range(len(result["y0"]))]
    write_table(folder / HISTORY, ["step", "seconds", *names], monitor.history)
    write_result(folder, result)


class FinalScore(pl.Callback):
    """Scores the last weights along validation paths, if no validation has."""

    def __init__(self, monitor: Monitor, data: NoiseDataModule) -> None:
        self._monitor, self._data = monitor, data

    def on_fit_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if not self._monitor.has_scored(trainer.global_step):
            # Lightning has moved the solver back to the CPU by now.
            solver = cast(Solver, pl_module).to(trainer.strategy.root_device)
            self._monitor.score(trainer, solver, next(iter(self._data.val_dataloader())), figure=True)
