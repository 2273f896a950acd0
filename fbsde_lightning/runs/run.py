"""A whole run: train, estimate, decide, and repeat until the answer is good enough."""

import functools
import hashlib
import signal
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pytorch_lightning.callbacks import Timer
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from ..core.errors import DivergenceError, InputError
from ..core.parts import describe, in_float32, unwrapped
from ..core.ranks import Ranks
from ..estimation.estimator import Estimator, estimate
from ..estimation.verdict import Estimate
from ..files.config import dump_config, read_config
from ..files.runs import CHECKPOINT, CONFIG, RESULT, new_folder, read_result
from ..files.text import write_text
from ..simulation.memory import check_memory
from ..solvers.base import Solver
from ..solvers.plain_trainer import quiet
from ..storage.checkpoint import read_checkpoint
from ..training.data import NoiseDataModule
from ..training.monitor import Monitor
from ..training.processes import on_all_processes, ranks_of
from ..training.resources import keeping_memory, threads
from ..training.saving import CheckpointSaver, Interrupted, Saver, Stop, handling_signals, stop_at_once
from ..training.trainer import RunTrainer, as_list, check_trainer_options, log_to, make_trainer
from .results import FinalScore, summarise, write_results
from .resuming import Resume, mark_job, requeued_checkpoint, resume_into
from .tolerance import Round, ToleranceControl


def complete_config(
    solver: Solver,
    data: NoiseDataModule,
    trainer: dict[str, Any],
    tolerance: float | None,
    predict_tolerance: float | None,
) -> dict[str, Any]:
    """A config that repeats a run, with the defaults filled in."""
    if predict_tolerance is not None and tolerance is None:
        raise InputError("predict_tolerance needs a tolerance for Y0 too")
    if predict_tolerance is not None and not (solver.has_value_network and solver.equation.mean_field is None):
        raise InputError(
            "predict_tolerance needs a solver with a value network, such as SumMultiStep2, and no mean field"
        )
    tolerances = {"tolerance": tolerance, "predict_tolerance": predict_tolerance}
    kept = {name: value for name, value in trainer.items() if name != "default_root_dir"}
    return {
        "seed_everything": data.seed,
        **{name: value for name, value in tolerances.items() if value is not None},
        "model": describe(solver),
        "data": {"batch_size": data.batch_size or solver.sizes.default_batch, "stratified": data.stratified},
        "trainer": {"max_steps": solver.first_round_steps(tolerance)} | describe(kept),
    }


def _record_config(path: Path, config: dict[str, Any]) -> None:
    """A resumed run keeps the record of Trainer options that a checkpoint does not restore, such as callbacks."""
    earlier: dict[str, Any] = {}
    with suppress(InputError):
        earlier = read_config(path).get("trainer") or {}
    write_text(path, dump_config(config | {"trainer": earlier | config["trainer"]}))


@dataclass
class Outcome:
    """Both are None on ranks other than 0. A `fast_dev_run` has no folder."""

    folder: Path | None = None
    result: dict[str, Any] | None = None


class Run:
    """Nothing is written until all is checked.

    Args:
        module: A solver, or what torch.compile made of one.
        options: The Trainer's arguments.
        config: What config.yaml and the checkpoints record, from `complete_config`.
        started: When the user's call began, by `time.monotonic`. Under a tolerance, max_time counts from then.
    """

    def __init__(
        self, module: Solver, data: NoiseDataModule, options: dict[str, Any], config: dict[str, Any], started: float
    ) -> None:
        self._module, self._solver, self._data, self._config = module, unwrapped(module), data, config
        self._options = {"max_steps": config["trainer"]["max_steps"]} | options
        self._batch, tolerance = config["data"]["batch_size"], config.get("tolerance")
        check_trainer_options(self._options)
        check_memory(self._solver.problem, self._batch, self._solver.sizes.network_numbers)
        monitors = [item for item in as_list(options.get("callbacks")) if isinstance(item, Monitor)]
        self._monitor = monitors[0] if monitors else Monitor()
        self._monitor.find_reference(self._solver)
        self._dry = bool(options.get("fast_dev_run"))
        self._saves = not self._dry and options.get("enable_checkpointing") is not False
        self._guard = (CheckpointSaver if self._saves else Saver)(
            {name: config.get(name) for name in ("trainer", "tolerance", "predict_tolerance")}
        )
        self._root = Path(options.get("default_root_dir") or ".")
        self._fingerprint = hashlib.sha256(dump_config(config).encode()).hexdigest()[:16]
        self._folder: Path | None = None
        self._control = None
        if tolerance is not None and not self._dry:
            if not self._saves:
                raise InputError("a tolerance needs checkpoints, to pass from one round to the next")
            self._control = ToleranceControl(
                tolerance,
                self._batch,
                _deadline(self._options.get("max_time"), started),
                verbose=options.get("enable_progress_bar") is not False,
            )
            self._control.predict_tolerance = config.get("predict_tolerance")

    def fit(self, resume: Resume | None = None) -> Outcome:
        if resume is None and (own := requeued_checkpoint(self._root, self._fingerprint)) is not None:
            resume = resume_into(self._solver, read_checkpoint(own), own, None, None)
        with quiet():
            outcome: Outcome = on_all_processes(functools.partial(self._rounds, resume), self._options, self._solver)
        return outcome

    def _rounds(self, resume: Resume | None, options: dict[str, Any]) -> Outcome:
        last_step, cycle = options["max_steps"], self._solver.optimising.cycle
        if self._control is not None and resume is not None and cycle is not None:
            last_step = max(last_step, cycle[1])
        self._folder = resume.folder if resume else None
        with in_float32(), keeping_memory():
            while True:
                trainer = self._trainer(options, last_step, resume)
                try:
                    with threads(self._solver, self._batch):
                        trainer.fit(self._module, datamodule=self._data, ckpt_path=resume.path if resume else None)
                        with handling_signals(stop_at_once):
                            verdict = self._judge(trainer)
                            if isinstance(verdict, Estimate):
                                return self._finish(trainer, verdict)
                except (Stop, DivergenceError, SystemExit) as stop:
                    return self._stopped(stop, trainer)
                finally:
                    self._solver.cpu()
                assert self._folder is not None
                resume, last_step = Resume(self._folder / CHECKPOINT, last_step, self._folder), verdict.last_step

    def _trainer(self, options: dict[str, Any], last_step: int, resume: Resume | None) -> RunTrainer:
        """For one round, with the run's folder made ready."""
        options, step = options | {"max_steps": last_step}, resume.step if resume else 0
        first = [self._monitor, FinalScore(self._monitor, self._data)]
        if self._control is not None:
            options["max_time"] = self._control.time_for_training()
            first.append(self._control)
        trainer = make_trainer(options, first, [self._guard])
        if trainer.is_global_zero and not self._dry:
            folder = trainer.folder = self._folder = self._folder or new_folder(self._root)
            _record_config(folder / CONFIG, self._config)
            mark_job(folder, self._fingerprint)
            if step < last_step:
                # It describes weights that are about to be replaced.
                (folder / RESULT).unlink(missing_ok=True)
        if self._saves:
            self._guard.path = (self._folder or Path()) / CHECKPOINT
        if not self._dry:
            log_to(trainer, options, self._folder, step)
        return trainer

    def _judge(self, trainer: RunTrainer) -> Estimate | Round:
        """The estimate if it is the last one, and else the next round."""
        ranks = ranks_of(trainer)
        self._folder = ranks.agree(self._folder)
        solver = self._solver.to(trainer.strategy.root_device)
        return _judged(solver, self._data.seed, ranks, self._control, trainer.global_step)

    def _finish(self, trainer: RunTrainer, final: Estimate) -> Outcome:
        if not trainer.is_global_zero:
            return Outcome()
        steps, seed = trainer.global_step, self._data.seed
        result = summarise(self._solver, self._monitor, final, steps, seed, self._control is not None)
        if self._folder is None:
            return Outcome(None, result)
        write_results(self._folder, result, self._monitor)
        return Outcome(self._folder, read_result(self._folder))

    def _stopped(self, stop: BaseException, trainer: RunTrainer) -> Outcome:
        """Raise what the user should see. Lightning kills rank 0 if another rank fails, so those end quietly."""
        if isinstance(stop, SystemExit):
            if not isinstance(stop.__context__, KeyboardInterrupt):
                raise stop
            # Ctrl-C before the first step, which Lightning turns into exit code 1.
            signal.signal(signal.SIGINT, signal.default_int_handler)
            stop = Stop(signal.SIGINT)
        if not trainer.is_global_zero:
            return Outcome()
        path, saved_step = self._guard.path, self._guard.saved_step
        if isinstance(stop, DivergenceError):
            kept = f" The last good checkpoint, of step {saved_step}, is kept." if saved_step else ""
            raise DivergenceError(f"{stop}{kept}") from None
        if path is None or not path.is_file():
            raise Interrupted(stop.args[0], trainer.global_step, None) from None
        raise Interrupted(stop.args[0], saved_step or trainer.global_step, path) from None


def _judged(solver: Solver, seed: int, ranks: Ranks, control: ToleranceControl | None, step: int) -> Estimate | Round:
    if control is None:
        return estimate(solver.fitted(), seed, solver.training_work(), ranks)
    return control.judge(solver, Estimator(solver.fitted(), seed, ranks, control.tolerance), step)


def _deadline(max_time: Any, started: float) -> float | None:
    try:
        seconds = Timer(max_time).time_remaining()
    except (MisconfigurationException, TypeError, AttributeError, ValueError) as error:
        raise InputError(f"trainer.max_time: {error}") from None
    return None if seconds is None else started + seconds


def validate(
    solver: Solver, data: NoiseDataModule, options: dict[str, Any], steps: int, tolerance: float | None
) -> dict[str, Any] | None:
    """Score a trained solver as at the end of a fit, and write nothing. Returns None on ranks other than 0."""
    check_trainer_options(options)
    control, deadline = None, _deadline(options.get("max_time"), time.monotonic())
    if tolerance is not None:
        control = ToleranceControl(tolerance, solver.sizes.default_batch, deadline, verbose=True)
        control.may_train = False
    options = options | {"enable_progress_bar": False, "inference_mode": False}
    with quiet():
        result: dict[str, Any] | None = on_all_processes(
            functools.partial(_validate, solver, data, steps, control), options, solver
        )
    return result


def _validate(
    solver: Solver, data: NoiseDataModule, steps: int, control: ToleranceControl | None, options: dict[str, Any]
) -> dict[str, Any] | None:
    monitor = Monitor()
    monitor.find_reference(solver)
    with in_float32(), keeping_memory(), threads(solver, 1):
        trainer = make_trainer(options, [monitor], [])
        trainer.validate(solver, datamodule=data, verbose=False)
        final = _judged(solver.to(trainer.strategy.root_device), data.seed, ranks_of(trainer), control, steps)
    assert isinstance(final, Estimate)
    return summarise(solver, monitor, final, steps, data.seed, control is not None) if trainer.is_global_zero else None
