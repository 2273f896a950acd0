"""What makes a plain Trainer behave as its users expect, although the one epoch never ends."""

import logging
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment

from ..core.errors import InputError
from ..core.parts import describe

VALIDATE_EVERY = 100
NO_MPS = "Apple's mps device lacks float64 and the samplers that the noise needs; use accelerator cpu"


_LEVELS = {
    "pytorch_lightning": logging.WARNING,
    "lightning_fabric": logging.WARNING,
    "pytorch_lightning.profilers": logging.INFO,
}


def _hush() -> None:
    """Keep out Lightning's adverts and device lines, and the warnings that do not apply to a simulated data set."""
    for pattern in (".*LeafSpec", "Be aware that when using `ckpt_path`", "You're resuming from a checkpoint"):
        warnings.filterwarnings("ignore", pattern)
    for name, level in _LEVELS.items():
        logging.getLogger(name).setLevel(level)


@contextmanager
def quiet() -> Iterator[None]:
    levels = {name: logging.getLogger(name).level for name in _LEVELS}
    with warnings.catch_warnings():
        try:
            _hush()
            yield
        finally:
            for name, level in levels.items():
                logging.getLogger(name).setLevel(level)


def train_briefly(
    solver: pl.LightningModule, data: pl.LightningDataModule, steps: int, seconds: float | None = None
) -> int:
    """In this process alone, and without a trace: no folder, log or checkpoint. Returns the steps that it took."""
    precision: Any = "64-true" if solver.dtype == torch.float64 else "32-true"
    silent: dict[str, Any] = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    device = solver.device
    with quiet(), torch.enable_grad(), tempfile.TemporaryDirectory() as root:
        trainer = pl.Trainer(
            accelerator=device.type,
            devices=1 if device.index is None else [device.index],
            precision=precision,
            max_steps=steps,
            max_time=None if seconds is None else timedelta(seconds=seconds),
            limit_val_batches=0,
            default_root_dir=root,
            # Lightning would otherwise take a SLURM job's ranks and signals for this Trainer's own.
            plugins=[LightningEnvironment()],
            **silent,
        )
        trainer.fit(solver, datamodule=data)
    return trainer.global_step


def prepare(trainer: Any, stage: str | None, default_steps: int) -> None:
    if trainer.strategy.root_device.type == "mps":
        raise InputError(NO_MPS)
    loop = trainer.fit_loop
    if stage != "fit" or isinstance(trainer.limit_train_batches, int):
        return
    if loop.max_steps == -1:
        # The epoch is endless, so any number of epochs would be too.
        loop.epoch_loop.max_steps, loop.max_epochs = default_steps, -1
    if isinstance(trainer.val_check_interval, float) and trainer.val_check_interval == 1.0:
        trainer.val_check_interval, trainer.check_val_every_n_epoch = VALIDATE_EVERY, None


def validate_at_the_end(trainer: Any, step: int) -> None:
    """A request to stop makes Lightning validate once more, and its checkpoints follow validation."""
    if step == trainer.max_steps:
        trainer.should_stop = True


def refuse_a_strangers_weights(solver: Any, stored: dict[str, Any]) -> None:
    """Under SLURM, Lightning loads any hpc_ckpt file in the root folder, though nobody asked for it."""
    try:
        unasked = Path(solver.trainer.ckpt_path or "").name.startswith("hpc_ckpt_")
    except RuntimeError:
        return
    if unasked and stored["init_args"].get("problem") != describe(solver.problem):
        raise InputError(f"{solver.trainer.ckpt_path} is another job's; give each job its own default_root_dir")


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Borrow the global generator, and put it back."""
    with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.manual_seed(seed)
        yield
