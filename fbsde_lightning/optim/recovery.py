"""Going back to the last good weights when training starts to blow up."""

import math
from collections.abc import Callable
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from ..core.errors import DivergenceError

# By then the rate is a thirty-second of what it was, and a blow-up is the equation's doing.
_MOST_RETURNS = 8
_KEEP_EVERY = 20
# Looking at the loss makes a GPU wait, so there it is done this seldom.
_CHECK_EVERY = 10
# A smoothed loss has blown up once it is this many times its best, and this many times what it began at.
_OVER_BEST, _OVER_START = 20.0, 5.0
# Weights are good while it is within this many times its best.
_GOOD = 3.0
_SMOOTHING, _FIRST_CHECKS = 0.2, 5


def _checks_every_step(trainer: pl.Trainer) -> bool:
    return trainer.strategy.root_device.type == "cpu"


class Recovery:
    """Keeps two earlier sets of weights, since the newer may already hold the seed of the trouble.

    Attributes:
        returns: How often training has gone back. The solver grows more careful with each time.
    """

    def __init__(self) -> None:
        self.returns = 0
        self._kept: list[list[Tensor]] = []
        self._worst: Tensor | None = None
        self.restart()

    def restart(self) -> None:
        """Forget the loss so far, as its scale may change."""
        # Checkpoints hold these under their names. `_looks` counts the losses that have been checked.
        self._looks, self._typical, self._start, self._best = 0, 0.0, 0.0, math.inf

    def note(self, loss: Tensor) -> None:
        loss = loss.detach().nan_to_num(torch.inf, torch.inf, torch.inf)
        self._worst = loss if self._worst is None else torch.maximum(self._worst.to(loss), loss)

    def before_step(self, solver: nn.Module) -> None:
        if not self._kept:
            self._kept = [copies_of(solver)] * 2

    def after_step(
        self, solver: pl.LightningModule, optimizer: torch.optim.Optimizer, step: int, loss_again: Callable[[], float]
    ) -> bool:
        """Whether it went back. `step` counts the step that has just been taken, and `loss_again` scores its batch."""
        trainer = solver.trainer
        due = _checks_every_step(trainer) or step % _CHECK_EVERY == 0 or step in (1, trainer.max_steps)
        if self._worst is None or not due:
            return False
        sizes = torch.stack([weights.detach().sum() for weights in solver.parameters()]).sum()
        loss, self._worst = float(trainer.strategy.reduce(self._worst + 0 * sizes)), None
        if math.isfinite(loss) and not (self._has_grown(loss) and self._weights_are_at_fault(solver, loss_again)):
            if step % _KEEP_EVERY == 0 and self._typical <= self._best + math.log(_GOOD):
                self._kept = [self._kept[1], copies_of(solver)]
            return False
        if self.returns == _MOST_RETURNS:
            what = f"grew to {loss:.1e}" if math.isfinite(loss) else "became NaN or infinite"
            raise DivergenceError(
                f"the loss {what} at step {step}, though training went back {self.returns} times to its last good "
                "weights with a lower learning_rate. Try more time_steps or a multi-step solver, and check that the "
                "problem's terms are finite for every x and y."
            )
        self.returns, self._typical, self._kept = self.returns + 1, min(self._best, self._typical), [self._kept[0]] * 2
        load_copies(solver, self._kept[0])
        optimizer.state.clear()
        return True

    def _has_grown(self, loss: float) -> bool:
        if loss <= 0:
            return False
        self._looks += 1
        self._typical += (math.log(loss) - self._typical) * max(_SMOOTHING, 1 / self._looks)
        if self._looks <= _FIRST_CHECKS:
            self._start = self._best = self._typical
        self._best = min(self._best, self._typical)
        return self._typical > max(self._best + math.log(_OVER_BEST), self._start + math.log(_OVER_START))

    def _weights_are_at_fault(self, solver: nn.Module, loss_again: Callable[[], float]) -> bool:
        """A rare path can raise the loss as much, but it does so for the kept weights too."""
        present, loss = copies_of(solver), loss_again()
        load_copies(solver, self._kept[0])
        at_fault = not loss <= _OVER_START * loss_again()
        load_copies(solver, present)
        return at_fault

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in vars(self) if name in state})


def copies_of(module: nn.Module) -> list[Tensor]:
    return [weights.detach().clone() for weights in module.parameters()]


@torch.no_grad()
def load_copies(module: nn.Module, copies: list[Tensor]) -> None:
    for weights, copy in zip(module.parameters(), copies, strict=True):
        weights.copy_(copy)
