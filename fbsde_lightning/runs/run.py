"""A whole run. It is the controller's quantity `Y0`, whose rounds train the solver itself, and save it."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pytorch_lightning as pl

from ..core.errors import DivergenceError, InputError
from ..core.launchers import launched_on_several_nodes
from ..core.parts import in_float32, unwrapped
from ..core.signals import Interrupted, Stop, catching_signals, deferring_signals
from ..equation.grid import Grid
from ..estimation.tolerance.budget import Budget
from ..estimation.tolerance.coarsening import coarsest_grid
from ..estimation.tolerance.quantity import Plan, Training
from ..estimation.verdict import Estimate
from ..files.config import dump_config, read_config
from ..files.runs import CHECKPOINT, CONFIG, RESULT, new_folder, read_result
from ..files.text import write_text
from ..simulation.memory import check_memory
from ..solution.quantities import Y0
from ..solvers.base import Solver
from ..solvers.stage import Stage
from ..training.monitor import Monitor
from ..training.processes import Place, on_all_processes
from ..training.resources import keeping_memory, threads
from ..training.saving import CheckpointSaver, FirstRankReads, Saver
from ..training.trainer import as_list, log_to, make_trainer
from .preparation import Prepared, prepare
from .request import Request
from .results import FinalScore, report_outcomes, summarise, write_results
from .resuming import find_resume, stored_setup
from .rounds import ProgressLines, RoundRecord
from .slurm import mark_job, requeue, requeue_signals


@dataclass
class Outcome:
    """On ranks other than the first it has no result. A `fast_dev_run` has no folder."""

    solver: Solver | None
    """None if it was trained in other processes. Its state is then in `checkpoint`."""
    folder: Path | None = None
    result: dict[str, Any] | None = None
    checkpoint: dict[str, Any] | None = None

    def __reduce__(self) -> tuple[object, ...]:
        # A user's class need not be one that can be pickled.
        assert self.solver is not None
        solver = unwrapped(self.solver)
        checkpoint = {"state_dict": solver.state_dict()}
        solver.on_save_checkpoint(checkpoint)
        return Outcome, (None, self.folder, self.result, checkpoint)


def fit(request: Request, when_done: Callable[[Outcome], None] | None = None) -> Outcome:
    """`when_done` is called by the process that has the result."""
    requeues_on = requeue_signals(request.trainer_options)
    with catching_signals(*requeues_on):
        try:
            with catching_signals():
                return on_all_processes(partial(_fit, request, when_done), _process_options(request), requeues_on)
        except Interrupted as stop:
            if stop.number in requeues_on:
                requeue()
            raise


def _process_options(request: Request) -> dict[str, Any]:
    """The processes must meet before the first of them can share a checkpoint, so each tries its own disk for these."""
    with suppress(InputError):
        if resume := find_resume(request):
            stored = stored_setup(resume.checkpoint).trainer
            if not launched_on_several_nodes():
                # This process would wait for half an hour for the others.
                stored.pop("num_nodes", None)
            return stored | request.trainer_options
    return request.trainer_options


def _fit(request: Request, when_done: Callable[[Outcome], None] | None, place: Place) -> Outcome:
    outcome = Run(request, prepare(request, place), place).finish()
    if outcome.result is not None and when_done is not None:
        when_done(outcome)
    return outcome


class Run(Y0):
    """Nothing is written until all is checked. Each round has a Trainer of its own, and starts from the checkpoint."""

    def __init__(self, request: Request, prepared: Prepared, place: Place) -> None:
        solver, options, config = prepared.solver, prepared.options | place.options, prepared.config
        tolerance, batch = config.get("tolerance"), config["data"]["batch_size"]
        self._dry = bool(options.get("fast_dev_run"))
        super().__init__(solver, prepared.data.seed, place.ranks, None if self._dry else tolerance, batch)
        self._request, self._prepared, self._options, self._device = request, prepared, options, place.device
        self._fingerprint = request.fingerprint
        check_memory(solver.problem, batch, solver.sizes.network_numbers)
        monitors = [item for item in as_list(options.get("callbacks")) if isinstance(item, Monitor)]
        self._monitor = monitors[0] if monitors else Monitor()
        self._monitor.find_reference(solver)
        self._saves = not self._dry and options.get("enable_checkpointing") is not False
        settings = {name: config.get(name) for name in ("trainer", "tolerance", "predict_tolerance")}
        self._saver = (CheckpointSaver if self._saves else Saver)(settings)
        resume, self._record = prepared.resume, None
        if tolerance is not None and not self._dry:
            if not self._saves:
                raise InputError("a tolerance needs checkpoints, to pass from one round to the next")
            self._record = RoundRecord(tolerance, resume.checkpoint if resume else None)
        self._folder = resume.folder if resume else None
        # Where the next round starts.
        self._path: Path | None = resume.path if resume else None
        self._step = resume.step if resume else 0
        self._cycle_end = solver.optimising.cycle[1] if resume and solver.optimising.cycle else 0
        self._trainer: pl.Trainer | None = None
        self._threads = ExitStack()
        self._coarser: list[Grid | None] = []

    def finish(self) -> Outcome:
        try:
            with in_float32(), keeping_memory(), self._threads:
                return self._outcome(self._final_estimate())
        except Stop as stop:
            raise self._interruption(stop.number) from None
        except DivergenceError as error:
            step = self._saver.saved_step
            kept = f" The last good checkpoint, of step {step}, is kept." if step else ""
            raise DivergenceError(f"{error}{kept}") from None
        finally:
            self.solver.cpu()

    def _final_estimate(self) -> Estimate:
        if (record := self._record) is None:
            steps = (
                int(self._options["fast_dev_run"]) if self._dry else max(self._options["max_steps"], self._cycle_end)
            )
            return self.estimate(self.budget_without_tolerance(steps))
        budget = Budget(record.tolerance, self._prepared.deadline, self._prepared.config.get("predict_tolerance"))
        speaks = self._options.get("enable_progress_bar") is not False and self.ranks.own == 0
        return self.estimate(budget, ProgressLines(record.tolerance) if speaks else None, record.history)

    def first_plan(self) -> Plan:
        # Under a tolerance, max_steps is the length of the first round alone.
        last_step = max(self._options["max_steps"], self._cycle_end if self._record else 0)
        return Plan(self.solver.stage.grid, last_step - self._step, self._step, self.solver.stage.batch_factor)

    def coarsest_grid(self, tolerance: float) -> Grid | None:
        declared = self.solver.problem.declarations
        if not declared.grid_is_ours or self.solver.stage.grid != declared.grid or self._for_predict:
            return None
        if not self._coarser:
            self._coarser = [coarsest_grid(self.solver.fitted(), self.seed, tolerance)]
        return self._coarser[0]

    def train(self, plan: Plan, seconds: float | None) -> Training:
        options = self._options | {"max_steps": plan.last_step}
        if self._record is not None:
            options["max_time"] = seconds
            if self._trainer is not None:
                self._record.next_stage = Stage(plan.grid, plan.batch_factor, later_round=True)
        started_at = self._step
        self._threads.close()
        self._threads.enter_context(threads(self.solver, self._batch))
        with deferring_signals():
            self._trainer = trainer = self._make_trainer(options)
            trainer.fit(self._prepared.module, datamodule=self._prepared.data, ckpt_path=self._path, weights_only=True)
        self._step = trainer.global_step
        # A resumed run that had no steps left has saved nothing new.
        self._path = self._saver.path if self._saver.saved_step > started_at else self._path
        self._folder = self.ranks.agree(self._folder)
        self.solver.to(self._device)
        first, last = self.solver.optimising.cycle or (0, 0)
        followed = replace(plan, steps=last - first, earlier_steps=first)
        rate = self._record.seconds_per_step / self.work_of_a_step(followed) if self._record else 0.0
        # A callback or the clock may have ended training. More paths may still reach the tolerance.
        return Training(followed, rate, may_go_on=self._step >= followed.last_step)

    def _make_trainer(self, options: dict[str, Any]) -> pl.Trainer:
        """For one round, with the run's folder made ready."""
        first = [
            self._monitor,
            FinalScore(self._monitor, self._prepared.data),
            *([self._record] if self._record else []),
        ]
        trainer = make_trainer(options, first, [self._saver])
        if self.ranks.count > 1:
            trainer.strategy.checkpoint_io = FirstRankReads(trainer.strategy.checkpoint_io, self.ranks)
        if self.ranks.own == 0 and not self._dry:
            folder = trainer.folder = self._folder = self._folder or new_folder(self._request.root)
            _record_config(folder / CONFIG, self._prepared.config)
            mark_job(folder, self._fingerprint)
            if self._step < options["max_steps"]:
                # It describes weights that are about to be replaced.
                (folder / RESULT).unlink(missing_ok=True)
        if self._saves:
            self._saver.path = (self._folder or Path()) / CHECKPOINT
        if not self._dry:
            log_to(trainer, options, self._folder, self._step)
        return trainer

    def _outcome(self, estimate: Estimate) -> Outcome:
        module = self._prepared.module
        if self.ranks.own > 0:
            return Outcome(module)
        result = summarise(self.solver, self._monitor, estimate, self._step, self.seed, self._record is not None)
        try:
            result |= report_outcomes(self.solver, self.seed)
        finally:
            # A fault in a user's report must not cost the answer.
            if self._folder is not None:
                write_results(self._folder, result, self._monitor)
        return Outcome(module, self._folder, result if self._folder is None else read_result(self._folder))

    def _interruption(self, number: int) -> Interrupted:
        if self.ranks.own > 0:
            return Interrupted(number)
        path, step = self._saver.path, self._saver.saved_step
        if path is not None and path.is_file():
            return Interrupted(number, step or self._step, path)
        if self._path is not None and self._path.is_file():
            return Interrupted(number, self._step, self._path)
        return Interrupted(number, self._trainer.global_step if self._trainer else 0)


def _record_config(path: Path, config: dict[str, Any]) -> None:
    """A resumed run keeps the record of Trainer options that a checkpoint does not restore, such as callbacks."""
    earlier: dict[str, Any] = {}
    with suppress(InputError):
        earlier = read_config(path).get("trainer") or {}
    write_text(path, dump_config(config | {"trainer": earlier | config["trainer"]}))
