"""What passes between a run and the controller: the record of its rounds, and the lines that tell of them."""

import math
import sys
import time
from typing import Any, cast

import pytorch_lightning as pl

from ..estimation.tolerance.controller import Progress
from ..estimation.tolerance.remedies import Fault
from ..estimation.verdict import percent
from ..model.levels import reset_levels
from ..solvers.base import Solver
from ..solvers.stage import Stage

_SECONDS_BETWEEN_LINES, _SECONDS_WORTH_TELLING = 10, 5


class RoundRecord(pl.Callback):
    """It starts a further round on its own stage, times the training, and keeps the rounds in the checkpoints."""

    def __init__(self, tolerance: float, checkpoint: dict[str, Any] | None) -> None:
        stored = (checkpoint or {}).get("callbacks", {}).get(self.state_key, {})
        rounds = stored["rounds"] if stored.get("tolerance") == tolerance else []
        self.tolerance, self.history = tolerance, [Fault(*fault[:2]) for fault in rounds]
        self.next_stage: Stage | None = None
        self.seconds_per_step, self._began = 0.0, (0.0, 0)

    @property
    def state_key(self) -> str:
        # The name under which released checkpoints hold this state.
        return "Pursuit"

    def state_dict(self) -> dict[str, Any]:
        return {"tolerance": self.tolerance, "rounds": [(fault.name, fault.size) for fault in self.history]}

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        # Only now, since loading the checkpoint has put back the round before.
        if self.next_stage is not None:
            solver = cast(Solver, pl_module)
            earlier, solver.stage, self.next_stage = solver.stage, self.next_stage, None
            if solver.stage.grid != earlier.grid:
                reset_levels(solver.backward_scheme, solver.equation, solver.sizes)

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._began = time.monotonic(), trainer.global_step

    def on_train_batch_end(self, trainer: pl.Trainer, *_: object, **__: object) -> None:
        started, step = self._began
        self.seconds_per_step = (time.monotonic() - started) / max(trainer.global_step - step, 1)


class ProgressLines:
    """A line for each further round, and one now and then while paths are added."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance, self._printed_at = tolerance, time.monotonic()

    def __call__(self, progress: Progress) -> None:
        answer, further_round, seconds = progress
        if further_round is not None:
            fault, plan = further_round
            doing = f"Training on {plan.grid.steps} time steps, up to step {plan.last_step}."
            if fault.name == "predict":
                doing = f"predict is {percent(fault.size)} off, so training goes on up to step {plan.last_step}."
        elif time.monotonic() - self._printed_at > _SECONDS_BETWEEN_LINES:
            doing = "Taking more paths."
        else:
            return
        state = f"{answer.value[0]:.7g} ± {percent(answer.share())}, mostly {answer.largest}"
        doing += (
            f" That may take about {_roughly(seconds)} more." if _SECONDS_WORTH_TELLING < seconds < math.inf else ""
        )
        print(f"Toward {percent(self._tolerance)}: {state}. {doing}", file=sys.stderr, flush=True)
        self._printed_at = time.monotonic()


def _roughly(seconds: float) -> str:
    unit, length = next(pair for pair in (("hours", 3600), ("minutes", 60), ("seconds", 1)) if seconds >= 2 * pair[1])
    return f"{float(f'{seconds / length:.1g}'):,.0f} {unit}"
