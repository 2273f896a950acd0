"""Metrics for the loggers, for other callbacks and for any progress bar."""

import pytorch_lightning as pl
import torch
from pytorch_lightning.trainer.states import TrainerFn


def publish(trainer: pl.Trainer, metrics: dict[str, float], step: int | None) -> None:
    """The loggers get them only with a step. This avoids `self.log`, each call of which costs much of a step."""
    if trainer.state.fn == TrainerFn.VALIDATING:
        trainer.lightning_module.log_dict(metrics, batch_size=1)
        return
    trainer.callback_metrics.update({name: torch.tensor(value, dtype=torch.float64) for name, value in metrics.items()})
    trainer.progress_bar_metrics.update({name: value for name, value in metrics.items() if name != "learning_rate"})
    for logger in trainer.loggers if step is not None else ():
        logger.log_metrics(metrics, step)
        logger.save()


def is_logged(trainer: pl.Trainer, step: int) -> bool:
    return bool(step % max(vars(trainer)["log_every_n_steps"], 1) == 0 or step == trainer.max_steps)


def is_watched(trainer: pl.Trainer) -> bool:
    """Whether a callback may read a metric on any step, so that it must never be stale."""
    return any(getattr(callback, "monitor", None) for callback in vars(trainer)["callbacks"])
