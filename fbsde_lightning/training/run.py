"""A whole run: its folder, and one fit or the rounds that a tolerance takes."""

import hashlib
import signal
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

from pytorch_lightning.callbacks import Timer
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from ..core.errors import DivergenceError, InputError, real
from ..core.parts import describe, in_float32, unwrapped
from ..estimation.estimate import estimate
from ..files.config import dump_config, read_config
from ..files.runs import CHECKPOINT, CONFIG, RESULT, new_folder, read_result
from ..files.text import write_text
from ..simulation.data import NoiseDataModule
from ..simulation.memory import check_memory
from ..solvers.base import Solver
from ..storage.checkpoint import read_checkpoint
from .guard import Guard, Interrupted, SavingGuard, Stop
from .machine import keeping_memory, threads
from .monitor import Monitor
from .results import Results, summarise
from .resuming import Resume, mark_job, requeued_checkpoint
from .tolerance import Pursuit
from .trainer import RunTrainer, as_list, check_trainer_options, log_to, make_trainer, quiet


def checked_tolerance(tolerance: Any) -> float | None:
    return None if tolerance is None else real("tolerance, a relative error,", tolerance, least=1e-7, below=1)


def complete_config(
    solver: Solver, data: NoiseDataModule, trainer: dict[str, Any], tolerance: float | None
) -> dict[str, Any]:
    """A config that repeats a run, with the defaults filled in."""
    kept = {name: value for name, value in trainer.items() if name != "default_root_dir"}
    return {
        "seed_everything": data.seed,
        **({} if tolerance is None else {"tolerance": tolerance}),
        "model": describe(solver),
        "data": {"batch_size": data.batch_size or solver.sizes.default_batch, "stratified": data.stratified},
        "trainer": {"max_steps": solver.default_steps()} | describe(kept),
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
    """

    def __init__(self, module: Solver, data: NoiseDataModule, options: dict[str, Any], config: dict[str, Any]) -> None:
        self._module, self._solver, self._data, self._config = module, unwrapped(module), data, config
        self._options = {"max_steps": self._solver.default_steps()} | options
        self._batch, tolerance = config["data"]["batch_size"], config.get("tolerance")
        check_trainer_options(self._options)
        check_memory(self._solver.problem, self._batch, self._solver.sizes.network_numbers)
        self._monitor = next(
            (item for item in as_list(options.get("callbacks")) if isinstance(item, Monitor)), Monitor()
        )
        self._monitor.find_reference(self._solver)
        self._dry = bool(options.get("fast_dev_run"))
        self._saves = not self._dry and options.get("enable_checkpointing") is not False
        self._guard = (SavingGuard if self._saves else Guard)({"trainer": config["trainer"], "tolerance": tolerance})
        self._root = Path(options.get("default_root_dir") or ".")
        self._fingerprint = hashlib.sha256(dump_config(config).encode()).hexdigest()[:16]

        self._deadline = self._pursuit = None
        if tolerance is not None and not self._dry:
            if not self._saves:
                raise InputError("a tolerance needs checkpoints, to pass from one round to the next")
            self._deadline = _deadline(options.get("max_time"))
            verbose = options.get("enable_progress_bar") is not False
            self._pursuit = Pursuit(tolerance, self._options["max_steps"], self._batch, self._deadline, verbose)
        self._results = Results(self._monitor, data, estimate if self._pursuit is None else self._pursuit.judge)

    def fit(self, resume: Resume | None = None) -> Outcome:
        if resume is None and (own := requeued_checkpoint(self._root, self._fingerprint)) is not None:
            checkpoint = read_checkpoint(own)
            self._solver.load_weights(checkpoint)
            resume = Resume(own, checkpoint["global_step"], own.parents[1])
        last_step = self._options["max_steps"]
        if self._pursuit is not None and resume is not None and self._solver.optimising.cycle is not None:
            last_step = max(last_step, self._solver.optimising.cycle[1])
        with quiet(), in_float32(), keeping_memory():
            outcome = self._round(resume, last_step)
            while self._pursuit is not None and self._pursuit.next_round is not None:
                assert outcome.folder is not None
                resume, last_step = (
                    Resume(outcome.folder / CHECKPOINT, last_step, outcome.folder),
                    self._pursuit.next_round.last_step,
                )
                outcome = self._round(resume, last_step)
        return outcome

    def _trainer(self, last_step: int) -> RunTrainer:
        options = self._options | {"max_steps": last_step}
        if self._deadline is not None:
            options["max_time"] = timedelta(seconds=max(self._deadline - time.monotonic(), 0))
        first = [self._monitor, self._results, *filter(None, [self._pursuit])]
        trainer = make_trainer(options, first, [self._guard])
        if self._pursuit is not None and trainer.world_size > 1:
            raise InputError("a tolerance works in one process; leave out trainer.devices and trainer.num_nodes")
        return trainer

    def _round(self, resume: Resume | None, last_step: int) -> Outcome:
        trainer = self._trainer(last_step)
        start, step, folder = (resume.path, resume.step, resume.folder) if resume else (None, 0, None)
        if trainer.is_global_zero and not self._dry:
            folder = trainer.folder = self._results.folder = folder or new_folder(self._root)
            _record_config(folder / CONFIG, self._config)
            mark_job(folder, self._fingerprint)
            if step < last_step:
                # It describes weights that are about to be replaced.
                (folder / RESULT).unlink(missing_ok=True)
        if self._saves:
            self._guard.path = (folder or Path()) / CHECKPOINT
        if not self._dry:
            log_to(trainer, self._options, folder, step)
        try:
            with threads(self._solver, self._batch):
                trainer.fit(self._module, datamodule=self._data, ckpt_path=start)
        except (Stop, DivergenceError) as stop:
            if not trainer.is_global_zero:
                # Lightning kills rank 0 if another rank fails, and rank 0 has the message and the exit code.
                return Outcome()
            if isinstance(stop, Stop):
                raise self._interrupted(stop.args[0], trainer) from None
            kept = f" The last good checkpoint, of step {self._guard.saved_step}, is kept." * bool(
                self._guard.saved_step
            )
            raise DivergenceError(f"{stop}{kept}") from None
        except SystemExit as stop:
            if not isinstance(stop.__context__, KeyboardInterrupt):
                raise
            # Ctrl-C before the first step or during the final scoring, which Lightning turns into exit code 1.
            signal.signal(signal.SIGINT, signal.default_int_handler)
            raise self._interrupted(signal.SIGINT, trainer) if trainer.is_global_zero else stop.__context__ from None
        if not trainer.is_global_zero:
            return Outcome()
        # A spawned process leaves its result on disk alone.
        return Outcome(folder, self._results.result if folder is None else read_result(folder))

    def _interrupted(self, number: int, trainer: RunTrainer) -> Interrupted:
        path = self._guard.path if self._guard.path is not None and self._guard.path.is_file() else None
        return Interrupted(number, (path and self._guard.saved_step) or trainer.global_step, path)


def _deadline(max_time: Any) -> float | None:
    try:
        seconds = Timer(max_time).time_remaining()
    except (MisconfigurationException, TypeError) as error:
        raise InputError(f"trainer.max_time: {error}") from None
    return None if seconds is None else time.monotonic() + seconds


def validate(
    solver: Solver, data: NoiseDataModule, options: dict[str, Any], steps: int, tolerance: float | None
) -> dict[str, Any] | None:
    """Score a trained solver as at the end of a fit, and write nothing. Returns None on ranks other than 0."""
    monitor, judge = Monitor(), estimate
    monitor.find_reference(solver)
    if tolerance is not None:
        pursuit = Pursuit(tolerance, steps, solver.sizes.default_batch, _deadline(options.get("max_time")), True)
        pursuit.may_train, judge = False, pursuit.judge  # type: ignore[assignment]
    with quiet(), in_float32(), keeping_memory(), threads(solver, 1):
        trainer = make_trainer(options | {"enable_progress_bar": False, "inference_mode": False}, [monitor], [])
        trainer.validate(solver, datamodule=data, verbose=False)
        return (
            summarise(solver, monitor, judge(solver, data.seed), steps, data.seed) if trainer.is_global_zero else None
        )
