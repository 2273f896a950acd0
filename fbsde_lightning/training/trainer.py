"""The one place that builds a Trainer: its options, its callbacks and its loggers."""

import copy
import logging
import numbers
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.plugins.io import CheckpointIO
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from ..core.errors import InputError, choice, real, unknown, whole
from ..core.signals import received_signal
from ..files.runs import LOGS
from ..files.text import is_url
from ..solvers.base import Solver
from ..solvers.plain_trainer import NO_MPS, VALIDATE_EVERY
from ..storage.building import parameters
from ..storage.checkpoint import AtomicCheckpointIO
from .data import NoiseDataModule
from .progress import Progress

_DEFAULTS = {
    "devices": 1,
    "check_val_every_n_epoch": None,
    "val_check_interval": VALIDATE_EVERY,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 10,
    "enable_model_summary": False,
    "enable_autolog_hparams": False,
    "use_distributed_sampler": False,
}
_LEVELS = {
    "pytorch_lightning": logging.WARNING,
    "lightning_fabric": logging.WARNING,
    "pytorch_lightning.profilers": logging.INFO,
}
_IDLE_WARNINGS = (
    ".*LeafSpec", "Be aware that when using `ckpt_path`", "You're resuming from a checkpoint",
    "The `srun` command is available",
)  # fmt: skip
OTHER_LIGHTNING = "comes from lightning.pytorch, but this package is built on pytorch_lightning; import it from there"


class RunTrainer(pl.Trainer):
    """Its root is the run's own folder. Under SLURM, Lightning loads any hpc_ckpt file that it finds in the root."""

    folder: Path | None = None

    @property
    def default_root_dir(self) -> str:
        return str(self.folder or Path(super().default_root_dir, LOGS, "unsaved"))


class _Board(TensorBoardLogger):
    def save(self) -> None:
        """config.yaml holds the settings, so no hparams.yaml is written."""


@contextmanager
def quiet() -> Iterator[None]:
    """Keep out Lightning's adverts and device lines, and the warnings that do not apply to a simulated data set."""
    levels = {name: logging.getLogger(name).level for name in _LEVELS}
    with warnings.catch_warnings():
        for pattern in _IDLE_WARNINGS:
            warnings.filterwarnings("ignore", pattern)
        try:
            for name, level in _LEVELS.items():
                logging.getLogger(name).setLevel(level)
            yield
        finally:
            for name, level in levels.items():
                logging.getLogger(name).setLevel(level)


def precision_of(dtype: torch.dtype) -> str:
    return "64-true" if dtype == torch.float64 else "32-true"


def lightning_private(item: object) -> dict[str, Any]:
    """The attributes of one of Lightning's objects. The few private ones that have no public way in go through here."""
    return vars(item)


def as_list(value: object) -> list[Any]:
    return (
        list(value) if isinstance(value, list | tuple) else [] if value is None or isinstance(value, bool) else [value]
    )


def check_trainer_options(options: dict[str, Any]) -> None:
    known = parameters(pl.Trainer)
    for name, value in options.items():
        if name not in known:
            raise unknown("trainer option", name, known)
        if name in ("max_epochs", "limit_train_batches") and value not in (None, -1):
            raise InputError(f"trainer.{name} does not apply, since the noise never ends; set trainer.max_steps")
        if name in ("max_steps", "val_check_interval", "log_every_n_steps", "accumulate_grad_batches"):
            options[name] = whole(f"trainer.{name}", value, most=2**30)
        for item in as_list(value):
            if any(cls.__module__.startswith("lightning.pytorch") for cls in type(item).__mro__):
                raise InputError(f"trainer.{name}: {type(item).__name__} {OTHER_LIGHTNING}")
    if isinstance(seconds := options.get("max_time"), numbers.Real):
        options["max_time"] = timedelta(seconds=real("trainer.max_time, in seconds,", seconds, least=0, most=1e9))
    choice("trainer.precision", str(options.get("precision") or 32), ("32", "32-true", "64", "64-true"))
    if options.get("accelerator") == "mps":
        raise InputError(NO_MPS)
    if is_url(root := options.get("default_root_dir") or "."):
        raise InputError(f"trainer.default_root_dir must be a local folder, got {root}; copy the run afterwards")


def make_trainer(
    options: dict[str, Any], first: Sequence[pl.Callback] = (), last: Sequence[pl.Callback] = ()
) -> RunTrainer:
    """The user's callbacks go between ours."""
    check_trainer_options(options)
    callbacks = [*first, *(item for item in as_list(options.get("callbacks")) if item not in first), *last]
    bar = options.get("enable_progress_bar") is not False
    if bar and not any(isinstance(callback, ProgressBar) for callback in callbacks):
        callbacks.insert(1, Progress())
    saves = options.get("enable_checkpointing") is not False and any(isinstance(item, Checkpoint) for item in callbacks)
    fixed = {"callbacks": callbacks, "enable_checkpointing": saves, "max_epochs": -1}
    if options.get("logger") in (None, True):
        fixed["logger"] = False
    if options.get("accelerator", "auto") in ("auto", "gpu"):
        fixed["accelerator"] = "cuda" if torch.cuda.is_available() or options.get("accelerator") == "gpu" else "cpu"
    if isinstance(options.get("strategy"), pl.strategies.Strategy):
        # A Trainer changes its strategy, and a run may need several Trainers.
        fixed["strategy"] = copy.copy(options["strategy"])
    try:
        trainer = RunTrainer(**_DEFAULTS | options | fixed)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"trainer: {' '.join(str(error).split())[:240]}") from None
    own = isinstance(options.get("strategy"), pl.strategies.Strategy) and lightning_private(options["strategy"]).get(
        "_checkpoint_io"
    )
    if not own and not any(isinstance(plugin, CheckpointIO) for plugin in as_list(options.get("plugins"))):
        trainer.strategy.checkpoint_io = AtomicCheckpointIO()
    # Lightning's own handler ends with code 0 on SIGTERM, and saves nothing. Ours is already in place.
    lightning_private(trainer)["_signal_connector"].register_signal_handlers = lambda: None
    return trainer


class _StopOnASignal(pl.Callback):
    """Where the ranks stop together, a signal waits for their next agreement, which this brings forward."""

    def on_train_batch_end(self, trainer: pl.Trainer, *_: object, **__: object) -> None:
        trainer.should_stop |= bool(received_signal())


def train_briefly(solver: Solver, seed: int, steps: int, seconds: float | None = None) -> int:
    """In this process alone, and without a trace: no folder, log or checkpoint. Returns the steps that it took."""
    device = solver.device
    options = {
        "accelerator": device.type,
        "devices": 1 if device.index is None else [device.index],
        "precision": precision_of(solver.scale.dtype),
        "max_steps": steps,
        "max_time": None if seconds is None else max(seconds, 0.0),
        "limit_val_batches": 0,
        # Lightning would otherwise take a SLURM job's ranks for this Trainer's own.
        "plugins": [LightningEnvironment()],
    } | dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    with quiet(), torch.enable_grad():
        trainer = make_trainer(options, [_StopOnASignal()])
        trainer.fit(solver, datamodule=NoiseDataModule(solver.problem, seed=seed))
    solver.to(device)
    return trainer.global_step


def log_to(trainer: pl.Trainer, options: dict[str, Any], folder: Path | None, step: int) -> None:
    """Add our logger, or keep the user's in the run's folder. `step` is where the run starts or resumes."""
    if options.get("logger") in (None, True):
        # Events past the checkpoint are dropped, so that a resumed curve does not double back. TensorBoard ignores
        # the first such mark that it sees, so a fresh run has one too.
        trainer.logger = _Board(
            folder or ".", name="", version="", default_hp_metric=False, purge_step=step and step + 1
        )
        return
    for logger in trainer.loggers if folder is not None else ():
        if isinstance(logger, TensorBoardLogger | CSVLogger) and lightning_private(logger)["_version"] is None:
            assert folder is not None
            if Path(logger.save_dir or "", logger.name or "").resolve() == folder.parent.resolve():
                # A CSVLogger deletes the table that it finds in its folder.
                apart = isinstance(logger, CSVLogger) and step > 0
                lightning_private(logger)["_version"] = f"{folder.name}/from_step_{step}" if apart else folder.name
