"""One bar over all steps, with the loss, Y0 and its error."""

import sys

import pytorch_lightning as pl
from pytorch_lightning.callbacks import ProgressBar
from tqdm import tqdm

_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} [{elapsed}<{remaining}{postfix}]"


class Progress(ProgressBar):
    def __init__(self) -> None:
        super().__init__()
        self._enabled = True
        self._bar: tqdm | None = None

    def enable(self) -> None:
        self._enabled = True

    def disable(self) -> None:
        self._enabled = False

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._enabled:
            self._bar = tqdm(
                desc=type(pl_module).__name__,
                initial=trainer.global_step,
                total=trainer.max_steps,
                bar_format=_FORMAT,
                dynamic_ncols=True,
                # A log file gets few lines.
                mininterval=0.2 if sys.stderr.isatty() else 5,
            )

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, outputs: object, batch: object, batch_idx: int
    ) -> None:
        if self._bar is None:
            return
        latest = trainer.progress_bar_metrics
        if "loss/train" in latest and "Y0" in latest:
            error = f" error={latest['error']:.1e}" if "error" in latest else ""
            self._bar.set_postfix_str(f"loss={latest['loss/train']:.2e} Y0={latest['Y0']:.6g}{error}", refresh=False)
        self._bar.update(trainer.global_step - self._bar.n)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def on_exception(self, trainer: pl.Trainer, pl_module: pl.LightningModule, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)
