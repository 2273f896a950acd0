"""Y0 against the reference, and the errors along validation paths."""

import time
from collections.abc import Callable
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.loggers import TensorBoardLogger
from torch.utils.tensorboard import SummaryWriter
from torchmetrics import MeanSquaredError

from ..equation.problem import Problem
from ..estimation.estimate import PathSample, sample_paths
from ..solvers.base import Solver

# Drawing a figure costs as much as tens of steps.
_VALIDATIONS_TO_A_FIGURE = 10


def largest_error(y0: list[float], reference: list[float] | None) -> float | None:
    return None if reference is None else max(abs(own - true) for own, true in zip(y0, reference, strict=True))


class Monitor(pl.Callback):
    """Logs straight to the loggers, since each `self.log` would cost a noticeable part of a step.

    Attributes:
        latest: The newest value of each metric.
        history: Rows of (step, seconds, *y0).
        seconds: The time spent in training, over all resumes.
    """

    def __init__(self, reference: list[float] | None, draw: Callable[[Problem, PathSample], Any]) -> None:
        self.reference, self._draw = reference, draw
        self.latest: dict[str, float] = {}
        self.history: list[list[float]] = []
        self._earlier_seconds = 0.0
        self._started: float | None = None
        self._logged_step, self._validations = -1, 0
        self._reference_writer: SummaryWriter | None = None

    @property
    def seconds(self) -> float:
        return self._earlier_seconds + (0 if self._started is None else time.perf_counter() - self._started)

    def state_dict(self) -> dict[str, Any]:
        return {"seconds": self.seconds, "history": self.history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._earlier_seconds, self.history = state_dict["seconds"], state_dict["history"]

    def on_train_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        self._started, self._logged_step = time.perf_counter(), trainer.global_step
        if trainer.is_global_zero and self.reference is not None and isinstance(trainer.logger, TensorBoardLogger):
            # TensorBoard draws one chart for each tag, with a line for each folder.
            folder = f"{trainer.logger.log_dir}/reference"
            self._reference_writer = SummaryWriter(folder, purge_step=trainer.global_step + 1)

    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        step = trainer.global_step
        if step == self._logged_step or (step % trainer.log_every_n_steps and step != trainer.max_steps):
            return
        self._logged_step, y0 = step, pl_module.y0
        self.history.append([step, self.seconds, *y0])
        metrics = _by_component(y0) | {
            "loss/train": float(trainer.strategy.reduce(outputs["loss"].detach())),
            "learning_rate": trainer.optimizers[0].param_groups[0]["lr"],
        }
        if (error := largest_error(y0, self.reference)) is not None:
            metrics["error"] = error
        self._log(trainer, metrics)
        if self._reference_writer is not None and self.reference is not None:
            for tag, value in _by_component(self.reference).items():
                self._reference_writer.add_scalar(tag, value, step)

    def on_validation_batch_end(
        self, trainer: pl.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if not trainer.sanity_checking:
            self._validations += 1
            self.score(trainer, pl_module, outputs, figure=self._validations % _VALIDATIONS_TO_A_FIGURE == 1)

    def score(self, trainer: pl.Trainer, solver: Solver, outputs: dict[str, Any], figure: bool) -> None:
        sample = sample_paths(solver, outputs["trajectory"])
        metrics = {"loss/validation": float(trainer.strategy.reduce(outputs["loss"]))}
        for name, learned, exact in (("y", sample.y, sample.exact_y), ("z", sample.z, sample.exact_z)):
            if learned is not None and exact is not None:
                # torchmetrics gathers over the ranks, on the device that they communicate on.
                error = MeanSquaredError(squared=False).to(solver.device)
                error.update(*(values.flatten().to(solver.value.scale) for values in (learned, exact)))
                metrics[f"path_error/{name}"] = float(error.compute())
        self._log(trainer, metrics)
        if figure and trainer.is_global_zero and isinstance(trainer.logger, TensorBoardLogger):
            drawing = self._draw(solver.problem, sample)
            trainer.logger.experiment.add_figure("solution", drawing, trainer.global_step, close=False)

    def _log(self, trainer: pl.Trainer, metrics: dict[str, float]) -> None:
        self.latest |= metrics
        for logger in trainer.loggers:
            logger.log_metrics(metrics, trainer.global_step)

    def flush(self, trainer: pl.Trainer) -> None:
        if self._reference_writer is not None:
            self._reference_writer.flush()
        if trainer.is_global_zero and isinstance(trainer.logger, TensorBoardLogger):
            trainer.logger.experiment.flush()

    def on_save_checkpoint(self, trainer: pl.Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        # After a kill, the curves must reach as far as the checkpoint that the run resumes from.
        self.flush(trainer)

    def on_train_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        self._earlier_seconds, self._started = self.seconds, None
        if self._reference_writer is not None:
            self._reference_writer.close()
            self._reference_writer = None


def _by_component(y0: list[float]) -> dict[str, float]:
    # The capital sorts first, so TensorBoard opens on this chart.
    return {"Y0": y0[0]} if len(y0) == 1 else {f"Y0/{index}": value for index, value in enumerate(y0, 1)}
