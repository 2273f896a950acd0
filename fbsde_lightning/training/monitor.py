"""Y0 against the reference, and the errors along validation paths."""

import time
from typing import Any, cast

import pytorch_lightning as pl
from pytorch_lightning.loggers import TensorBoardLogger
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams
from torchmetrics import MeanSquaredError

from ..core.parts import describe, unwrapped
from ..equation.checks.signatures import check_exact_value
from ..equation.problem import Problem
from ..reports.reference import sample_paths
from ..reports.solution import draw_solution
from ..simulation.noise_batch import Noise
from ..solvers.base import Solver
from ..solvers.metrics import is_logged, is_watched, publish

# Drawing a figure costs as much as tens of steps.
_VALIDATIONS_TO_A_FIGURE = 10


def largest_error(y0: list[float], reference: list[float] | None) -> float | None:
    return None if reference is None else max(abs(own - true) for own, true in zip(y0, reference, strict=True))


class Monitor(pl.Callback):
    """Logs `Y0`, its `error` against the problem's reference, and `path_error/y` and `path_error/z`.

    Give it to a plain Trainer; `solve` and the command add one themselves. Other callbacks can monitor these metrics.

    Attributes:
        reference: The true Y0, or None.
        history: Rows of (step, seconds, *y0).
        seconds: The time spent in training, over all resumes.
    """

    def __init__(self) -> None:
        self.reference: list[float] | None = None
        self.history: list[list[float]] = []
        self.path_errors: dict[str, float] = {}
        self._problem: Problem | None = None
        self._earlier_seconds = 0.0
        self._started: float | None = None
        self._seen_step, self._scored_step, self._validations = -1, -1, 0
        self._reference_writer: SummaryWriter | None = None

    @property
    def seconds(self) -> float:
        return self._earlier_seconds + (0 if self._started is None else time.perf_counter() - self._started)

    def state_dict(self) -> dict[str, Any]:
        return {"seconds": self.seconds, "history": self.history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._earlier_seconds, self.history = state_dict["seconds"], state_dict["history"]

    def find_reference(self, solver: Solver) -> None:
        if solver.problem is not self._problem:
            exact = solver.equations.in_float64.problem
            check_exact_value(exact)
            reference, self._problem = exact.reference(), solver.problem
            self.reference = None if reference is None else [float(value) for value in reference]

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        self.find_reference(unwrapped(pl_module))

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._started, self._seen_step = time.perf_counter(), trainer.global_step
        if (board := _board(trainer)) is None:
            return
        if trainer.global_step == 0:
            metrics = dict.fromkeys([*self._y0_metrics(cast(Solver, pl_module).y0), "loss/validation"], 0.0)
            for summary in hparams(_flat(describe(pl_module)), metrics):
                board.experiment.file_writer.add_summary(summary, 0)
        if self.reference is not None:
            # TensorBoard draws one chart for each tag, with a line for each folder.
            self._reference_writer = SummaryWriter(f"{board.log_dir}/reference", purge_step=trainer.global_step + 1)

    def _y0_metrics(self, y0: list[float]) -> dict[str, float]:
        error = largest_error(y0, self.reference)
        return _by_component(y0) | ({} if error is None else {"error": error})

    def _publish_y0(self, trainer: pl.Trainer, y0: list[float], step: int | None) -> None:
        publish(trainer, self._y0_metrics(y0), step)
        if len(y0) > 1:
            publish(trainer, {"Y0": y0[0]}, None)

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, outputs: object, batch: Noise, batch_idx: int
    ) -> None:
        step, logged = trainer.global_step, is_logged(trainer, trainer.global_step)
        if step == self._seen_step or not (logged or is_watched(trainer)):
            return
        self._seen_step, y0 = step, cast(Solver, pl_module).y0
        self._publish_y0(trainer, y0, step if logged else None)
        if logged:
            self.history.append([step, self.seconds, *y0])
        if logged and self._reference_writer is not None and self.reference is not None:
            for tag, value in _by_component(self.reference).items():
                self._reference_writer.add_scalar(tag, value, step)

    def on_validation_batch_end(
        self,
        trainer: pl.Trainer,
        pl_module: pl.LightningModule,
        outputs: object,
        batch: Noise,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if not trainer.sanity_checking:
            self._validations += 1
            last = trainer.global_step == trainer.max_steps
            figure = last or self._validations % _VALIDATIONS_TO_A_FIGURE == 1
            self.score(trainer, cast(Solver, pl_module), batch, figure)

    def has_scored(self, step: int) -> bool:
        return step == self._scored_step

    def score(self, trainer: pl.Trainer, solver: Solver, noise: Noise, figure: bool) -> None:
        with solver.evaluating():
            sample = sample_paths(solver.fitted(), solver.equations.in_float64, solver.trajectory(noise))
        for name, learned, exact in (("y", sample.y, sample.exact_y), ("z", sample.z, sample.exact_z)):
            if learned is not None and exact is not None:
                # torchmetrics gathers over the ranks, on the device that they communicate on.
                error = MeanSquaredError(squared=False).to(solver.device)
                error.update(*(values.flatten().to(solver.scale) for values in (learned, exact)))
                self.path_errors[f"path_error/{name}"] = float(error.compute())
        self._scored_step = trainer.global_step
        self._publish_y0(trainer, solver.y0, None)
        if self.path_errors:
            publish(trainer, self.path_errors, trainer.global_step)
        if figure and (board := _board(trainer)) is not None:
            drawing = draw_solution(solver.problem, sample)
            board.experiment.add_figure("solution", drawing, trainer.global_step, close=False)

    def on_save_checkpoint(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        # After a kill, the curves must reach as far as the checkpoint that the run resumes from.
        if self._reference_writer is not None:
            self._reference_writer.flush()
        if (board := _board(trainer)) is not None:
            board.experiment.flush()

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._earlier_seconds, self._started = self.seconds, None
        if self._reference_writer is not None:
            self._reference_writer.close()
            self._reference_writer = None

    def on_exception(self, trainer: pl.Trainer, pl_module: pl.LightningModule, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)


def _board(trainer: pl.Trainer) -> TensorBoardLogger | None:
    boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
    return boards[0] if boards and trainer.is_global_zero else None


def _by_component(y0: list[float]) -> dict[str, float]:
    # The capital sorts first, so TensorBoard opens on this chart.
    return {"Y0": y0[0]} if len(y0) == 1 else {f"Y0/{index}": value for index, value in enumerate(y0, 1)}


def _flat(spec: dict[str, Any], name: str = "model") -> dict[str, Any]:
    """Under the names of the command's options."""
    found: dict[str, Any] = {name: spec["class_path"]}
    for key, value in spec.get("init_args", {}).items():
        if isinstance(value, dict) and "class_path" in value:
            found |= _flat(value, f"{name}.{key}")
        elif value is not None:
            found[f"{name}.{key}"] = value if isinstance(value, bool | int | float | str) else str(value)[:80]
    return found
