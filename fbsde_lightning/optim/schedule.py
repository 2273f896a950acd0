"""A solver's optimizer, and the schedule of its rate."""

from typing import Any, cast

import pytorch_lightning as pl
import torch
from torch import nn

from ..core.errors import InputError, choice
from ..networks.custom import OwnNetwork
from ..networks.perceptron import Perceptron
from ..storage.recipes import Recipe
from .gauss_newton import GaussNewton, step_settings
from .soap import Soap, schedule

GAUSS_NEWTON = "gauss_newton"
BUILT_IN = ("soap", "adam", GAUSS_NEWTON)
_CALM_MOMENTUM = 0.5
# What torch's schedulers keep in a group beside the rate itself.
_RATES = ("lr", "initial_lr", "max_lr", "min_lr")


class OptimizerSchedule:
    """Only an optimizer that is built in, and has no scheduler, follows our schedule.

    That is a function of the step alone, so that there is no state to restore or to outlive a new max_steps.

    Attributes:
        cycle: The steps at which the present cycle of the rate starts and ends.
    """

    def __init__(self, optimizer: object, kind: str, scheduler: object, momentum: float) -> None:
        choice("schedule", kind, ("decay", "constant"))
        if isinstance(optimizer, str) and optimizer.islower():
            choice("optimizer", optimizer, BUILT_IN)
        self.optimizer = optimizer if optimizer in BUILT_IN else Recipe.of("optimizer", optimizer)
        self.scheduler = None if scheduler is None else Recipe.of("scheduler", scheduler)
        if optimizer == GAUSS_NEWTON and scheduler is not None:
            raise InputError("gauss_newton sets the length of its own steps, so it takes no scheduler")
        self._decays, self._momentum = kind == "decay", momentum
        self.cycle: tuple[int, int] | None = None
        # The rate that the optimizer's state stands for, which a resume may change.
        self.rate_in_use: float | None = None

    def calm(self) -> None:
        """For a hedge that steers X, and so feeds back on its own target: momentum makes that swing."""
        self._momentum = min(self._momentum, _CALM_MOMENTUM)

    def configure(self, solver: nn.Module, rate: float) -> Any:
        if self.optimizer == GAUSS_NEWTON:
            return GaussNewton(cast(Perceptron, solver.get_submodule("value.network")))
        trained = [weights for weights in solver.parameters() if weights.requires_grad]
        if isinstance(self.optimizer, Recipe):
            optimizer = self.optimizer.make(trained, lr=rate)
        elif self.optimizer == "adam":
            optimizer = torch.optim.Adam(trained, rate)
        else:
            networks = [child for child in solver.modules() if isinstance(child, OwnNetwork)]
            own = {id(weights) for network in networks for weights in network.parameters()}
            groups: list[dict[str, Any]] = [{"params": [weights for weights in trained if id(weights) not in own]}]
            if own:
                groups.append({"params": [weights for weights in trained if id(weights) in own], "plain_vectors": True})
            optimizer = Soap(groups, rate, self._momentum)
        if not isinstance(self.optimizer, Recipe):
            optimizer.defaults["built_in"] = True
        if self.scheduler is None:
            return optimizer
        # Lightning would step a scheduler that watches a plateau after the checkpoint of that step is written.
        settings = {"scheduler": self.scheduler.make(optimizer), "interval": "step", "reduce_on_plateau": False}
        return {"optimizer": optimizer, "lr_scheduler": settings}

    def start(self, step: int, last: int) -> bool:
        """Whether training that goes from `step` to `last` opens a new cycle."""
        opens = self.cycle is None or last > self.cycle[1] or step == 0
        if opens:
            self.cycle = (step, last)
        return opens

    def set_rate(self, trainer: pl.Trainer, rate: float, later_round: bool) -> None:
        """Before each step. `rate` is the peak. A scheduler knows the first round only, so later ones follow ours."""
        schedulers = [config.scheduler for config in trainer.lr_scheduler_configs]
        factor, self.rate_in_use = rate / (self.rate_in_use or rate), rate
        for optimizer in trainer.optimizers:
            ours = self._decays and not schedulers and optimizer.defaults.get("built_in") and self.cycle is not None
            for group in optimizer.param_groups:
                if isinstance(optimizer, GaussNewton) and self.cycle is not None:
                    group.update(step_settings(trainer.global_step, *self.cycle))
                elif ours and self.cycle is not None:
                    group.update(schedule(rate, trainer.global_step, *self.cycle))
                elif later_round and schedulers and self.cycle is not None:
                    group["lr"] = schedule(rate, trainer.global_step, *self.cycle)["lr"]
                elif factor != 1:
                    group.update({key: group[key] * factor for key in _RATES if key in group})
        for scheduler in schedulers if factor != 1 else ():
            scheduler.base_lrs = [base * factor for base in getattr(scheduler, "base_lrs", ())]
