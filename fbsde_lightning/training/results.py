"""Scores a finished run, and writes result.json and history.csv."""

import sys
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch

from ..estimation.estimate import estimate
from ..files.runs import HISTORY, write_result
from ..files.table import write_table
from ..solvers.base import Solver
from .monitor import Monitor, largest_error

RESULT_FORMAT = 1


def summarise(solver: Solver, monitor: Monitor, steps: int, seed: int) -> dict[str, Any]:
    """The contents of result.json."""
    checked = estimate(solver, seed)
    if solver._cycle is not None and steps < solver._cycle[1]:
        checked.warnings.insert(0, f"it stopped at step {steps} of {solver._cycle[1]}")
    return {
        "format": RESULT_FORMAT,
        "solver": type(solver).__name__,
        "problem": type(solver.problem).__name__,
        "seed": seed,
        "y0": solver.y0,
        "reference": monitor.reference,
        "error": largest_error(solver.y0, monitor.reference),
        "path_error_y": monitor.latest.get("path_error/y"),
        "path_error_z": monitor.latest.get("path_error/z"),
        "converged": not checked.warnings,
        "estimate": checked.as_dict(),
        "steps": steps,
        "seconds": monitor.seconds,
        "peak_memory_mb": _peak_memory_mb(),
    }


class Results(pl.Callback):
    def __init__(self, monitor: Monitor, data: Any) -> None:
        self.folder = Path()
        self._monitor, self._data = monitor, data

    def on_fit_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        # Lightning has moved the solver back to the CPU by now.
        solver = pl_module.to(trainer.strategy.root_device)
        with torch.no_grad():
            trajectory = solver._trajectory(next(iter(self._data.val_dataloader())))
            outputs = {"loss": solver._loss(trajectory), "trajectory": trajectory}
        self._monitor.score(trainer, solver, outputs, figure=True)
        if trainer.is_global_zero:
            names = [f"y0_{index + 1}" for index in range(solver.problem.value_dim)]
            write_table(self.folder / HISTORY, ["step", "seconds", *names], self._monitor.history)
            write_result(self.folder, summarise(solver, self._monitor, trainer.global_step, self._data.seed))
        solver.cpu()


def _peak_memory_mb() -> float | None:
    """The process's peak resident memory. Linux's ru_maxrss would count the parent process's too."""
    status = Path("/proc/self/status")
    if status.is_file() and "VmHWM:" in (text := status.read_text()):
        return int(text.partition("VmHWM:")[2].split()[0]) / 1024
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return None
