"""What makes a plain Trainer behave as its users expect, although the one epoch never ends."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch

from ..core.errors import InputError
from ..core.parts import describe
from ..equation.problem import Problem

VALIDATE_EVERY = 100
NO_MPS = "Apple's mps device lacks float64 and the samplers that the noise needs; use accelerator cpu"


def adapt(trainer: pl.Trainer, stage: str | None, default_steps: int) -> None:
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


def validate_at_the_end(trainer: pl.Trainer, step: int) -> None:
    """A request to stop makes Lightning validate once more, and its checkpoints follow validation."""
    if step == trainer.max_steps:
        trainer.should_stop = True


def refuse_a_strangers_weights(solver: pl.LightningModule, problem: Problem, stored: dict[str, Any]) -> None:
    """Under SLURM, Lightning loads any hpc_ckpt file in the root folder, though nobody asked for it."""
    try:
        unasked = Path(solver.trainer.ckpt_path or "").name.startswith("hpc_ckpt_")
    except RuntimeError:
        return
    if unasked and stored["init_args"].get("problem") != describe(problem):
        raise InputError(f"{solver.trainer.ckpt_path} is another job's; give each job its own default_root_dir")


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Borrow the global generator, and put it back."""
    with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.manual_seed(seed)
        yield
