"""When a run saves, and how it stops on a signal."""

import time
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins.io import CheckpointIO

from ..core.ranks import Ranks
from ..core.signals import Stop, received_signal
from ..storage.checkpoint import KEY

# A kill then loses seconds of a small problem's training, and a minute at most of a large one's.
_SAVE_EVERY_STEPS, _SAVE_EVERY_SECONDS = 100, 60


class Saver(pl.Callback):
    """Training defers a signal, so that no step is cut in half. At the end of that step, this saves and stops.

    Attributes:
        path: Where to save, if anywhere.
        saved_step: The step that the file there holds.
    """

    def __init__(self, settings: dict[str, object]) -> None:
        self.path: Path | None = None
        self.saved_step, self._settings, self._saved_at = 0, settings, 0.0
        self._seen_step, self._waits_for_validation = 0, False

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._seen_step = self.saved_step = trainer.global_step
        self._saved_at = time.monotonic()

    def on_save_checkpoint(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint.setdefault(KEY, {})["settings"] = self._settings | {"world_size": trainer.world_size}
        # max_time limits one call. With its clock restored, a resumed run would stop at once.
        checkpoint.get("callbacks", {}).pop("Timer", None)

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule, *_: object, **__: object) -> None:
        if trainer.global_step == self._seen_step:
            # Gradients are still being accumulated.
            return
        self._seen_step, interval = trainer.global_step, trainer.val_check_batch
        regular = isinstance(interval, int) and (trainer.fit_loop.total_batch_idx + 1) % interval == 0
        # Validation changes the state of other callbacks, which the checkpoint must hold.
        self._waits_for_validation = trainer.enable_validation and regular
        if not self._waits_for_validation:
            self._end_step(trainer, pl_module)

    def on_validation_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._waits_for_validation:
            self._waits_for_validation = False
            self._end_step(trainer, pl_module)
        elif trainer.should_stop and trainer.state.fn == "fit":
            self._save(trainer, pl_module)

    def _end_step(self, trainer: pl.Trainer, solver: pl.LightningModule) -> None:
        step = trainer.global_step
        number, overdue = received_signal(), time.monotonic() - self._saved_at > _SAVE_EVERY_SECONDS
        if trainer.world_size > 1:
            news = torch.tensor([number, overdue], device=solver.device)
            number, overdue = trainer.strategy.reduce(news, reduce_op="max").tolist()
        if step % _SAVE_EVERY_STEPS == 0 or step in (1, trainer.max_steps) or overdue or number:
            self._save(trainer, solver)
        if number:
            raise Stop(number)

    def _save(self, trainer: pl.Trainer, solver: pl.LightningModule) -> None:
        if self.path is not None and all(weights.isfinite().all() for weights in solver.parameters()):
            trainer.save_checkpoint(self.path, weights_only=False)
            self.saved_step, self._saved_at = trainer.global_step, time.monotonic()

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if trainer.global_step != self.saved_step:
            self._save(trainer, pl_module)


class CheckpointSaver(Saver, Checkpoint):
    """Lightning runs a `Checkpoint` after all other callbacks, and adds none of its own beside it."""


class FirstRankReads(CheckpointIO):
    """Only the first rank saves, so only it need have the file. It reads it, and sends the state to the others."""

    def __init__(self, inner: CheckpointIO, ranks: Ranks) -> None:
        self._inner, self._ranks = inner, ranks

    def load_checkpoint(self, path: str | Path, *arguments: Any, **named: Any) -> dict[str, Any]:
        return self._ranks.first(lambda: self._inner.load_checkpoint(path, *arguments, **named))

    def save_checkpoint(self, checkpoint: dict[str, Any], path: str | Path, storage_options: object = None) -> None:
        self._inner.save_checkpoint(checkpoint, path, storage_options)

    def remove_checkpoint(self, path: str | Path) -> None:
        self._inner.remove_checkpoint(path)

    def teardown(self) -> None:
        self._inner.teardown()
