"""A whole run: the Trainer with its callbacks, the run's folder, and `solve`."""

import logging
import os
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from ..core.errors import DivergenceError, InputError, choice, unknown, whole
from ..core.parts import describe
from ..equation.contract import check_exact_value
from ..equation.problem import Problem
from ..estimation.estimate import exact_problem
from ..estimation.solution import Solution
from ..files.config import dump_config, read_config
from ..files.runs import CHECKPOINT, CONFIG, RESULT, new_folder, read_result
from ..files.text import write_text
from ..reports.solution import draw_solution
from ..simulation.data import MAX_SEED, NoiseDataModule, check_memory
from ..solvers.base import Solver
from ..storage.building import find_class, parameters
from ..storage.checkpoint import AtomicCheckpointIO
from .guard import Guard, Interrupted, Stop
from .monitor import Monitor
from .progress import Progress
from .results import Results, summarise

_TRAINER_DEFAULTS = {
    "devices": 1,
    "check_val_every_n_epoch": None,
    "val_check_interval": 100,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 10,
    "enable_model_summary": False,
    "enable_autolog_hparams": False,
    "use_distributed_sampler": False,
}
# With fewer values than this in a step, more threads gain nothing, and lose much on a busy machine.
_VALUES_FOR_THREADS = 2**21


class _Logger(TensorBoardLogger):
    def save(self) -> None:
        """config.yaml holds the settings, so no hparams.yaml is written."""


@contextmanager
def _quiet() -> Iterator[None]:
    """Keep out Lightning's adverts and device lines, and the warnings that do not apply to a simulated data set."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for pattern in (".*LeafSpec", "Be aware that when using `ckpt_path`", "You're resuming from a checkpoint"):
            warnings.filterwarnings("ignore", pattern)
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


@contextmanager
def _threads(solver: Solver, batch: int) -> Iterator[None]:
    before, problem = torch.get_num_threads(), solver.problem
    values = batch * problem.time_steps * (solver._network_numbers + 8 * problem.dim)
    if values < _VALUES_FOR_THREADS and "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def check_trainer_options(options: dict[str, Any]) -> None:
    known = parameters(pl.Trainer)
    for name, value in options.items():
        if name not in known:
            raise unknown("trainer option", name, known)
        if name in ("max_epochs", "limit_train_batches") and value not in (None, -1):
            raise InputError(f"trainer.{name} does not apply, since the noise never ends; set trainer.max_steps")
        if name in ("max_steps", "val_check_interval", "log_every_n_steps", "accumulate_grad_batches"):
            options[name] = whole(f"trainer.{name}", value, most=2**30)
    choice("trainer.precision", str(options.get("precision") or 32), ("32", "32-true", "64", "64-true"))


def _make_trainer(options: dict[str, Any], monitor: Monitor, own: list[pl.Callback]) -> pl.Trainer:
    check_trainer_options(options)
    extra = options.get("callbacks") or []
    callbacks = [monitor, *own, *(extra if isinstance(extra, list) else [extra])]
    bar = options.get("enable_progress_bar") is not False
    if bar and not any(isinstance(callback, ProgressBar) for callback in callbacks):
        callbacks.insert(1, Progress(monitor))
    saves = any(isinstance(callback, Checkpoint) for callback in callbacks)
    fixed = {"callbacks": callbacks, "enable_checkpointing": saves, "max_epochs": -1}
    if options.get("logger") in (None, True):
        fixed["logger"] = False
    try:
        trainer = pl.Trainer(**_TRAINER_DEFAULTS | options | fixed)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"trainer: {' '.join(str(error).split())[:240]}") from None
    trainer.strategy.checkpoint_io = AtomicCheckpointIO()
    return trainer


def _monitor(solver: Solver) -> Monitor:
    check_exact_value(exact_problem(solver))
    reference = exact_problem(solver).reference()
    return Monitor(None if reference is None else [float(value) for value in reference], draw_solution)


def complete_config(solver: Solver, data: NoiseDataModule, trainer: dict[str, Any]) -> dict[str, Any]:
    """A config that repeats a run, with the defaults filled in."""
    kept = {name: value for name, value in trainer.items() if name != "default_root_dir"}
    return {
        "seed_everything": data.seed,
        "model": describe(solver),
        "data": {"batch_size": data.batch_size or solver._default_batch_size(), "stratified": data.stratified},
        "trainer": {"max_steps": solver._default_steps()} | describe(kept),
    }


def _record_config(path: Path, config: dict[str, Any]) -> None:
    """A resumed run keeps the record of Trainer options that a checkpoint does not restore, such as callbacks."""
    earlier: dict[str, Any] = {}
    with suppress(InputError):
        earlier = read_config(path).get("trainer") or {}
    write_text(path, dump_config(config | {"trainer": earlier | config["trainer"]}))


def fit(
    solver: Solver,
    data: NoiseDataModule,
    options: dict[str, Any],
    config: dict[str, Any],
    resume: tuple[Path, int] | None = None,
    folder: Path | None = None,
) -> Path | None:
    """Train, and return the run's folder (None on ranks other than 0). Nothing is written until all is checked.

    Args:
        options: The Trainer's arguments.
        config: What config.yaml and the checkpoints record, from `complete_config`.
        resume: A checkpoint to continue from, and its step.
        folder: The run's folder, if it has one already.
    """
    batch = config["data"]["batch_size"]
    check_memory(solver.problem, batch, solver._network_numbers)
    monitor, guard = _monitor(solver), Guard({"trainer": config["trainer"]})
    results = Results(monitor, data)
    with _quiet(), _threads(solver, batch):
        trainer = _make_trainer({"max_steps": solver._default_steps()} | options, monitor, [guard, results])
        if trainer.is_global_zero:
            folder = results.folder = folder or new_folder(Path(options.get("default_root_dir") or "."))
            guard.path = folder / CHECKPOINT
            _record_config(folder / CONFIG, config)
            if resume is not None and resume[1] < trainer.max_steps:
                # It describes weights that are about to be replaced.
                (folder / RESULT).unlink(missing_ok=True)
        if options.get("logger") in (None, True):
            # Events past the checkpoint are dropped, so that a resumed curve does not double back.
            purge = None if resume is None else resume[1] + 1
            trainer.logger = _Logger(folder or ".", name="", version="", default_hp_metric=False, purge_step=purge)
        try:
            trainer.fit(solver, datamodule=data, ckpt_path=resume and resume[0])
        except (Stop, DivergenceError) as stop:
            if not trainer.is_global_zero:
                # Lightning kills rank 0 if another rank fails, and rank 0 has the message and the exit code.
                return None
            if isinstance(stop, Stop):
                raise Interrupted(stop.args[0], trainer.global_step, guard.path) from None
            raise
        except SystemExit as stop:
            if not isinstance(stop.__context__, KeyboardInterrupt):
                raise
            # Ctrl-C before the first step or during the final scoring, which Lightning turns into exit code 1.
            signal.signal(signal.SIGINT, signal.default_int_handler)
            saved = trainer.is_global_zero and guard.path.is_file()
            raise Interrupted(signal.SIGINT, trainer.global_step, guard.path) if saved else stop.__context__ from None
        finally:
            for logger in trainer.loggers:
                logger.finalize("finished")
    return folder if trainer.is_global_zero else None


def validate(solver: Solver, data: NoiseDataModule, options: dict[str, Any], steps: int) -> dict[str, Any] | None:
    """Score a trained solver as at the end of a fit, and write nothing. Returns None on ranks other than 0."""
    monitor = _monitor(solver)
    with _quiet(), _threads(solver, 1):
        trainer = _make_trainer(options | {"enable_progress_bar": False, "inference_mode": False}, monitor, [])
        trainer.validate(solver, datamodule=data, verbose=False)
        return summarise(solver, monitor, steps, data.seed) if trainer.is_global_zero else None


def solve(
    problem: Problem,
    solver: str | type[Solver] | Solver = "Global",
    *,
    seed: int = 0,
    batch_size: int | None = None,
    **trainer: Any,
) -> Solution:
    """Train a solver on a problem, as `fbsde-lightning fit` does, and write its run to lightning_logs/.

    Args:
        problem: The equation.
        solver: A solver's name or class, or one that is already built on this problem.
        seed: For the first weights and the noise.
        batch_size: Paths in a step. By default, the solver's choice.
        trainer: Arguments of Lightning's Trainer, such as max_steps, default_root_dir, accelerator or precision.
    """
    seed = whole("seed", seed, least=0, most=MAX_SEED)
    if not isinstance(solver, Solver):
        cls: Any = solver if isinstance(solver, type) else find_class(solver, Solver)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            solver = cls(problem)
    assert isinstance(solver, Solver)
    if solver.problem is not problem:
        raise InputError("the solver was built on another problem than the one given")
    data = NoiseDataModule(problem, batch_size, seed)
    folder = fit(solver, data, trainer, complete_config(solver, data, trainer))
    return Solution(solver, folder, None if folder is None else read_result(folder))
