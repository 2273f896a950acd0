"""Checkpoints, signals and divergence: all that stands between a run and its loss."""

import signal
import threading
import time
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from ..core.errors import DivergenceError
from ..storage.checkpoint import KEY

_SAVE_EVERY_STEPS, _SAVE_EVERY_SECONDS = 100, 60
# Looking at the loss makes a GPU wait, and ranks must agree before they stop. So there it is done this seldom.
_LOOK_EVERY_STEPS = 10
_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Interrupted(KeyboardInterrupt):
    """A signal has stopped the run, and `checkpoint` holds its last step."""

    def __init__(self, number: int, step: int, checkpoint: Path) -> None:
        super().__init__(f"stopped at step {step}, and saved to {checkpoint}")
        self.number, self.step, self.checkpoint = number, step, checkpoint


class Stop(BaseException):
    """Takes a signal's number out of the loop. On a KeyboardInterrupt, Lightning kills the ranks and exits with 1."""


class Guard(pl.Callback):
    """Saves at the end of a step, and only while every loss and weight has been finite.

    A signal only sets a flag, so that no step is cut in half.
    """

    def __init__(self, settings: dict[str, Any]) -> None:
        self.path = Path()
        self._settings = settings
        self._signal = 0
        self._handlers: dict[int, Any] = {}
        self._seen_step = self._saved_step = 0
        self._saved_at = 0.0
        self._bad_step: Tensor | None = None

    def on_train_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        self._seen_step = self._saved_step = trainer.global_step
        self._saved_at = time.monotonic()
        self._bad_step = torch.zeros((), dtype=torch.long, device=pl_module.device)
        if trainer.received_sigterm:
            self._signal = signal.SIGTERM
        if threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.signal(number, self._note) for number in _SIGNALS}

    def _note(self, number: int, frame: object) -> None:
        self._signal = number

    def on_save_checkpoint(self, trainer: pl.Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.setdefault(KEY, {})["settings"] = self._settings | {"world_size": trainer.world_size}
        # max_time limits one call. With its clock restored, a resumed run would stop at once.
        checkpoint.get("callbacks", {}).pop("Timer", None)

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        assert self._bad_step is not None
        step = trainer.global_step
        first_failure = (self._bad_step == 0) & ~outputs["loss"].isfinite()
        self._bad_step += first_failure * (self._seen_step + 1)
        if step == self._seen_step:
            # Gradients are still being accumulated.
            return
        self._seen_step = step
        due = step % _SAVE_EVERY_STEPS == 0 or step in (1, trainer.max_steps)
        cheap = trainer.world_size == 1 and pl_module.device.type == "cpu"
        if not (cheap or due or step % _LOOK_EVERY_STEPS == 0):
            return
        number, overdue = self._agree(trainer)
        if due or overdue or number:
            self._save(trainer, pl_module)
        if number:
            raise Stop(number)

    def _agree(self, trainer: pl.Trainer) -> tuple[int, int]:
        """Raise if any rank has diverged. Return any rank's signal, and whether any finds a save overdue."""
        assert self._bad_step is not None
        overdue = time.monotonic() - self._saved_at > _SAVE_EVERY_SECONDS
        news = self._bad_step.new_tensor([int(self._bad_step), self._signal, overdue])
        bad_step, number, overdue = trainer.strategy.all_gather(news).view(-1, 3).amax(0).tolist()
        if bad_step:
            raise self._diverged("loss", bad_step)
        return number, overdue

    def _diverged(self, what: str, step: int) -> DivergenceError:
        kept = f"The last good checkpoint, of step {self._saved_step}, is kept." if self._saved_step else ""
        return DivergenceError(
            f"the {what} became NaN or infinite at step {step}. Try a lower learning_rate or more time_steps, "
            f"and check that the problem's terms are finite for every x and y. {kept}".rstrip()
        )

    def _save(self, trainer: pl.Trainer, solver: pl.LightningModule) -> None:
        if not all(weights.isfinite().all() for weights in solver.parameters()):
            raise self._diverged("weights", trainer.global_step)
        trainer.save_checkpoint(self.path, weights_only=False)
        self._saved_step, self._saved_at = trainer.global_step, time.monotonic()

    def on_train_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        if trainer.global_step != self._saved_step:
            self._agree(trainer)
            self._save(trainer, pl_module)
        self._release_signals()

    def on_exception(self, trainer: pl.Trainer, pl_module: Any, exception: BaseException) -> None:
        self._release_signals()

    def _release_signals(self) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())
