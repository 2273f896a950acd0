"""Checkpoints and signals: all that stands between a run and its loss."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint

from ..optim.recovery import LOOK_EVERY, looks_every_step
from ..storage.checkpoint import KEY

_SAVE_EVERY_STEPS, _SAVE_EVERY_SECONDS = 100, 60
_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# Launchers often pass one signal on twice. One that comes this much later is the user insisting.
_INSISTING_SECONDS = 1.0


class Interrupted(KeyboardInterrupt):
    """A signal has stopped the run, and `checkpoint` holds this step."""

    def __init__(self, number: int, step: int, checkpoint: Path | None) -> None:
        super().__init__(f"stopped at step {step}" + (f", and saved to {checkpoint}" if checkpoint else ""))
        self.number, self.step, self.checkpoint = number, step, checkpoint

    def __reduce__(self) -> tuple[Any, ...]:
        return Interrupted, (self.number, self.step, self.checkpoint)


class Stop(BaseException):
    """Takes a signal's number out of the loop. On a KeyboardInterrupt, Lightning kills the ranks and exits with 1."""


@contextmanager
def handling_signals(handle: Callable[[int], None]) -> Iterator[None]:
    """SIGINT and SIGTERM go to `handle`. Only the main thread can arrange that."""
    numbers = _SIGNALS if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, lambda number, frame: handle(number)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def stop_at_once(number: int) -> None:
    """For work that loses nothing if it is cut short, since the checkpoint is written."""
    raise Stop(number)


class Saver(pl.Callback):
    """A first signal only sets a flag, so that no step is cut in half. A second one breaks a step that is stuck.

    Attributes:
        path: Where to save, if anywhere.
        saved_step: The step that the file there holds.
    """

    def __init__(self, settings: dict[str, Any]) -> None:
        self.path: Path | None = None
        self.saved_step = 0
        self._settings = settings
        self._signal, self._signalled_at, self._saved_at = 0, 0.0, 0.0
        self._handlers: dict[int, Any] = {}
        self._seen_step, self._waits_for_validation = 0, False

    def on_fit_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        self._saved_at = time.monotonic()

    def on_train_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        self._seen_step = self.saved_step = trainer.global_step
        if trainer.received_sigterm:
            self._signal = signal.SIGTERM
        if threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.signal(number, self._note) for number in _SIGNALS}

    def _note(self, number: int, frame: object) -> None:
        if not self._signal:
            self._signal, self._signalled_at = number, time.monotonic()
        elif time.monotonic() - self._signalled_at > _INSISTING_SECONDS:
            raise Stop(number)

    def on_save_checkpoint(self, trainer: pl.Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.setdefault(KEY, {})["settings"] = self._settings | {"world_size": trainer.world_size}
        # max_time limits one call. With its clock restored, a resumed run would stop at once.
        checkpoint.get("callbacks", {}).pop("Timer", None)

    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if trainer.global_step == self._seen_step:
            # Gradients are still being accumulated.
            return
        self._seen_step, interval = trainer.global_step, trainer.val_check_batch
        regular = isinstance(interval, int) and (trainer.fit_loop.total_batch_idx + 1) % interval == 0
        # Validation changes the state of other callbacks, which the checkpoint must hold.
        self._waits_for_validation = trainer.enable_validation and regular
        if not self._waits_for_validation:
            self._end_step(trainer, pl_module)

    def on_validation_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        if self._waits_for_validation:
            self._waits_for_validation = False
            self._end_step(trainer, pl_module)
        elif trainer.should_stop and trainer.state.fn == "fit":
            self._save(trainer, pl_module)

    def _end_step(self, trainer: pl.Trainer, solver: Any) -> None:
        step = trainer.global_step
        due = step % _SAVE_EVERY_STEPS == 0 or step in (1, trainer.max_steps)
        if not (looks_every_step(trainer) or due or step % LOOK_EVERY == 0):
            return
        overdue = time.monotonic() - self._saved_at > _SAVE_EVERY_SECONDS
        news = torch.tensor([self._signal, overdue], device=solver.device)
        number, overdue = trainer.strategy.reduce(news, reduce_op="max").tolist()
        if due or overdue or number:
            self._save(trainer, solver)
        if number:
            raise Stop(number)

    def _save(self, trainer: pl.Trainer, solver: pl.LightningModule) -> None:
        if self.path is not None and all(weights.isfinite().all() for weights in solver.parameters()):
            trainer.save_checkpoint(self.path, weights_only=False)
            self.saved_step, self._saved_at = trainer.global_step, time.monotonic()

    def on_train_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        if trainer.global_step != self.saved_step:
            self._save(trainer, pl_module)
        self._release_signals()

    def on_exception(self, trainer: pl.Trainer, pl_module: Any, exception: BaseException) -> None:
        self._release_signals()

    def _release_signals(self) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())


class CheckpointSaver(Saver, Checkpoint):
    """Lightning runs a `Checkpoint` after all other callbacks, and adds none of its own beside it."""
