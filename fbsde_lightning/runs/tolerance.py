"""A run to a tolerance: rounds of training, each followed by a judgement of what is needed next.

Every choice rests on counted work and on seeded paths, never on the clock. So a run that is stopped and resumed makes
the same choices. Only `max_time` cuts in.
"""

import sys
import time
from dataclasses import replace
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl

from ..core.ranks import ALONE
from ..equation.grid import MAX_TIME_STEPS, Grid
from ..estimation.estimator import Estimator
from ..estimation.verdict import ADVICE, AIM, BIAS_SHARE, Answer, Estimate, percent, relative, sampling_goal
from ..simulation.memory import MAX_BATCH_BYTES, step_bytes
from ..solvers.base import Solver
from ..solvers.stage import Stage

# A point of training costs about as much as this many points of an estimate.
_TRAINING_COST = 2.5
# In points of an estimate: an hour or so on one core.
_MOST_WORK = 8e9
_MOST_ROUNDS, _MOST_LOOKS = 16, 16
# A remedy has stalled if two rounds of it have not cut its part of the error by this factor.
_PROGRESS = 1.25
# Doubling the training about halves the variance, so it pays once the paths would cost this many times as much.
_WORTH_TRAINING = 3.0
# Noise alone seldom makes the grid's error look this many times the sampling error.
_BEYOND_NOISE = 1.5
_SECONDS_BETWEEN_LINES = 10
# Under max_time, a round starts only if this many times its training still fits, since it needs an estimate too.
_ROOM = 2.0
# Even the shortest estimate takes about this many times as long as its first look.
_LOOKS = 3.0
_TRAINING_SHARE = 0.75


class Round(NamedTuple):
    stage: Stage
    last_step: int
    remedy: str
    size: float
    """Of the fault that it is to remedy: a relative error, or for sampling the work that it would take."""


class ToleranceControl(pl.Callback):
    """Follows a tolerance from round to round. As a callback, it keeps its record in the checkpoints."""

    def __init__(self, tolerance: float, batch: int, deadline: float | None, verbose: bool) -> None:
        self.tolerance, self._batch = tolerance, batch
        self._deadline, self._verbose, self._spoke = deadline, verbose, time.monotonic()
        self._rounds: list[tuple[str, float]] = []
        self._next_round: Round | None = None
        self.may_train, self._ranks = True, ALONE
        self.predict_tolerance: float | None = None
        self._began, self._seconds_per_work = (0.0, 0), 0.0
        self._trained_until, self._look_seconds = time.monotonic(), 0.0

    @property
    def state_key(self) -> str:
        # The name under which released checkpoints hold this state.
        return "Pursuit"

    def state_dict(self) -> dict[str, Any]:
        return {"tolerance": self.tolerance, "rounds": self._rounds}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._rounds = list(state_dict["rounds"]) if state_dict["tolerance"] == self.tolerance else []

    def on_fit_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        # Only now, since loading the checkpoint has put back the round before.
        if self._next_round is not None:
            pl_module.stage = self._next_round.stage
            self._rounds.append((self._next_round.remedy, self._next_round.size))
            self._next_round = None

    def on_train_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        self._began = time.monotonic(), trainer.global_step

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: Any, *_: Any) -> None:
        started, step = self._began
        work = self._work(pl_module, pl_module.stage, max(trainer.global_step - step, 1))
        self._trained_until = time.monotonic()
        self._seconds_per_work = (self._trained_until - started) / work

    def _out_of_time(self, needed: float = 0.0) -> bool:
        return self._deadline is not None and self._ranks.agree(time.monotonic() + needed > self._deadline)

    def time_for_training(self) -> timedelta | None:
        """A round may not take all the time that is left, since the estimate needs paths too."""
        if self._deadline is None:
            return None
        return timedelta(seconds=max(self._deadline - time.monotonic(), 0) * _TRAINING_SHARE)

    def _say(self, answer: Answer, doing: str) -> None:
        if self._verbose and self._ranks.own == 0:
            state = f"{answer.value[0]:.7g} ± {percent(answer.share())}, mostly {answer.largest}"
            print(f"Toward {percent(self.tolerance)}: {state}. {doing}", file=sys.stderr, flush=True)
        self._spoke = time.monotonic()

    def _keep_going(self, answer: Answer) -> bool:
        if time.monotonic() - self._spoke > _SECONDS_BETWEEN_LINES:
            self._say(answer, "Taking more paths.")
        return not self._out_of_time()

    def judge(self, solver: Solver, estimator: Estimator, step: int) -> Estimate | Round:
        """Take the paths that the tolerance needs and report, or ask for a further round of training."""
        self._ranks, reason, unmet = estimator.ranks, None, None
        self._look_seconds = time.monotonic() - self._trained_until
        cycle = solver.optimising.cycle or (0, 0)
        # A callback or the clock has ended training. More paths may still reach the tolerance.
        self.may_train &= step >= cycle[1]
        if not (solver.lint_warnings or estimator.diagnostics.fatal):
            # A little first, since the other parts of the error are measured with noise too.
            spent = self._work(solver, solver.stage, cycle[1] - cycle[0])
            estimator.sharpen(AIM * self.tolerance / 2, estimator.work + spent / 4, self._keep_going)
            unmet = self._improve_function(solver, estimator)
            reason = self._decide(solver, estimator) if self._next_round is None else None
        if self._next_round is not None:
            return self._next_round
        estimator.confirm()
        estimate = estimator.report()
        if estimate.warnings and (reason := "max_time ran out" if self._out_of_time() else reason):
            estimate.warnings.append(f"it did not reach the tolerance of {percent(self.tolerance)}, since {reason}")
        estimate.warnings += [unmet] if unmet else []
        return estimate

    def _improve_function(self, solver: Solver, estimator: Estimator) -> str | None:
        """Plan a round if `predict` is rougher than was asked for. Returns the warning if there can be none."""
        if self.predict_tolerance is None:
            return None
        if (error := estimator.relative_function_error) is None:
            return "the error of predict could not be measured, so predict_tolerance may not be met"
        if error <= self.predict_tolerance:
            return None
        # Where the grid's own error is most of it, training on that grid cannot help.
        answer, tallies = estimator.answer(), estimator.tallies
        grid_error = np.abs(tallies.on_trained_dates().value - tallies.on_trained_grid().value)
        remedy = "grid" if relative(grid_error, answer.scale) > error else "predict"
        planned = self._plan(solver, estimator, remedy, error)
        if isinstance(planned, str):
            return f"predict is typically {percent(error)} off, which is over predict_tolerance, since {planned}"
        self._next_round = planned
        self._say(answer, f"predict is {percent(error)} off, so training goes on up to step {planned.last_step}.")
        return None

    def _work(self, solver: Solver, stage: Stage, steps: int) -> float:
        return _TRAINING_COST * steps * solver.points_in_a_step(stage.grid, self._batch * stage.batch_factor)

    def _decide(self, solver: Solver, estimator: Estimator) -> str | None:
        """Plan a round or take the paths that are missing. Returns why the tolerance is out of reach, if it is."""
        reason, confirmed = None, False
        for _ in range(_MOST_LOOKS):
            answer = estimator.answer()
            remedy, bias = self._remedy(estimator, answer), answer.bias
            if remedy == ("grid", answer.share("grid")) and self._may_be_noise(answer):
                remedy, bias = None, min(bias, BIAS_SHARE * self.tolerance / 2)
            margin = sampling_goal(self.tolerance, bias)
            good_enough = answer.share() <= max(AIM * self.tolerance, min(bias + margin, self.tolerance))
            if good_enough and (remedy is None or remedy[0] in answer.parts) and not self._faults(estimator):
                if confirmed:
                    return None
                estimator.confirm()
                confirmed = True
                continue
            needed = estimator.work_for(margin)
            planned = self._plan(solver, estimator, *(remedy or ("sampling", needed)))
            if isinstance(planned, Round):
                self._next_round, dates = planned, planned.stage.grid.steps
                self._say(answer, f"Training on {dates} time steps, up to step {planned.last_step}.")
                return None
            reason = planned if remedy else None
            if remedy and bias >= self.tolerance:
                # The answer is likely to be better than its error bar, so it is worth some paths all the same.
                spent = self._work(solver, solver.stage, (solver.optimising.cycle or (0, 0))[1])
                estimator.sharpen(AIM * self.tolerance, estimator.work + spent, self._keep_going)
                if estimator.answer().bias >= self.tolerance:
                    return reason
                continue
            if needed > _MOST_WORK and self._deadline is None:
                return f"that would take about {needed / estimator.work:,.0f} times the paths"
            # In stages, since the other parts of the error become clearer as paths are added.
            estimator.sharpen(margin, min(_MOST_WORK, 4 * estimator.work), self._keep_going)
            if self._out_of_time() or (good_enough and remedy):
                break
        return reason or "more paths did not bring the error down"

    def _may_be_noise(self, answer: Answer) -> bool:
        """The grid's error is measured on the same noisy paths, and a finer grid makes every later path dearer."""
        noisy = answer.share("sampling") > max(answer.share("grid") / _BEYOND_NOISE, BIAS_SHARE * self.tolerance)
        # Where the bias dwarfs the noise, no paths would be added to tell.
        return noisy and not answer.is_sharp(0)

    def _faults(self, estimator: Estimator) -> bool:
        """Whether the grid has a fault that no interval shows."""
        diagnostics = estimator.diagnostics
        return diagnostics.too_stiff or diagnostics.crowded or diagnostics.misses_an_event or diagnostics.too_few_rights

    def _remedy(self, estimator: Estimator, answer: Answer) -> tuple[str, float] | None:
        """The fault that more paths cannot cure, with its size."""
        diagnostics = estimator.diagnostics
        if diagnostics.unseen.breaks and diagnostics.unseen.share > self.tolerance / 10:
            return "dates", diagnostics.unseen.share
        if self._faults(estimator):
            return "grid", 1 / estimator.equation.steps
        if estimator.too_short():
            # It has no size to watch. This one shrinks ever more slowly, so that the rounds soon count as stalled.
            return "fit", (len(self._rounds) + 2) ** -0.5
        if answer.bias <= BIAS_SHARE * self.tolerance:
            return None
        name = max(("grid", "training", "truncation", "particles"), key=answer.share)
        # Training on a finer grid is training too.
        name = (
            "grid"
            if name == "training" and answer.share("grid") > max(answer.share(name) / 3, self.tolerance / 2)
            else name
        )
        return name, answer.share(name)

    def _finer_grid(self, estimator: Estimator, remedy: str, size: float) -> Grid:
        grid, stretch = estimator.equation.grid, estimator.diagnostics.rough_stretch()
        if remedy == "dates":
            return grid.including(estimator.diagnostics.unseen.breaks)
        # The residuals need not show where the error comes from, so a stretch is trusted only while that pays.
        earlier = [before for done, before in self._rounds if done == "grid"]
        if stretch is None or estimator.diagnostics.too_stiff or (earlier and earlier[-1] < 2 * size):
            return grid.refined(2)
        return grid.refined_on(stretch, 4)

    def _plan(self, solver: Solver, estimator: Estimator, remedy: str, size: float) -> Round | str:
        """The next round, or why there is none."""
        stage, step = solver.stage, (solver.optimising.cycle or (0, 0))[1]
        if remedy in ("truncation", "particles"):
            return f"only the problem can change that part: {ADVICE[remedy]}"
        if not self.may_train or self._out_of_time():
            return "it would need more training"
        usual, stage = solver.default_steps(), replace(stage, later_round=True)
        trained_fully = step >= usual
        if remedy in ("grid", "dates"):
            stage = replace(stage, grid=self._finer_grid(estimator, remedy, size))
            steps = min(step, usual)
        else:
            far = remedy == "training" and size > 2 * self.tolerance
            steps = min(step, 4 * usual) if trained_fully else (3 if far else 2) * step
            if step >= 2 * usual:
                stage = replace(stage, batch_factor=2 * stage.batch_factor)
        earlier = [before for done, before in self._rounds if done == remedy]
        work = self._work(solver, stage, steps)
        if remedy == "sampling":
            # The paths that have been drawn are lost with a further round.
            cost = work + estimator.work
            if size < _WORTH_TRAINING * cost or (trained_fully and earlier and earlier[-1] - size < cost):
                return "more paths cost less"
        stalled = (trained_fully or remedy == "grid") and len(earlier) > 1 and earlier[-2] < _PROGRESS * size
        if len(self._rounds) >= _MOST_ROUNDS or stalled:
            return f"{'finer grids' if remedy == 'grid' else 'more rounds of training'} no longer reduced the error"
        if 8 * stage.grid.steps > MAX_TIME_STEPS or not (
            estimator.diagnostics.refinable or stage.grid == solver.stage.grid
        ):
            return "the grid cannot be made any finer"
        needed = step_bytes(solver.problem, self._batch * stage.batch_factor, solver.sizes.network_numbers)
        if needed * stage.grid.steps / solver.problem.time_steps > MAX_BATCH_BYTES:
            return f"a further round would pass the memory limit of {MAX_BATCH_BYTES // 2**30} GB"
        planned, looking = steps, _LOOKS * self._look_seconds * stage.grid.steps / solver.stage.grid.steps
        while self._out_of_time(looking + _ROOM * self._seconds_per_work * self._work(solver, stage, steps)):
            steps = steps * 2 // 3
            if steps <= planned // 4:
                return "max_time leaves no room for a further round"
        return Round(stage, step + steps, remedy, size) if work < _MOST_WORK else "a further round would take hours"
