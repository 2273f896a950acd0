"""The Trainer of a run: its options, its callbacks and its loggers."""

import copy
import numbers
from datetime import timedelta
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger
from pytorch_lightning.plugins.io import CheckpointIO
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from ..core.errors import InputError, choice, real, unknown, whole
from ..files.runs import LOGS
from ..files.text import is_url
from ..solvers.plain_trainer import NO_MPS, VALIDATE_EVERY
from ..storage.building import parameters
from ..storage.checkpoint import AtomicCheckpointIO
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


def lightning_private(item: Any) -> dict[str, Any]:
    """The attributes of one of Lightning's objects. The few private ones that have no public way in go through here."""
    return vars(item)


def as_list(value: Any) -> list[Any]:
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


def make_trainer(options: dict[str, Any], first: list[pl.Callback], last: list[pl.Callback]) -> RunTrainer:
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
    return trainer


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
