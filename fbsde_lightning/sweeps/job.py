"""One fit with its derivatives: what a worker does, and what is kept of it."""

import hashlib
import json
import shutil
import tempfile
import threading
import time
import traceback
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ..core.errors import DivergenceError, InputError
from ..core.notes import keeping_notes
from ..core.parts import in_float32
from ..files.runs import CHECKPOINT, LOGS, read_result, write_result
from ..files.text import write_text
from ..runs.preparation import seconds_of
from ..runs.request import Request
from ..runs.run import fit
from ..solution.queries import Query
from ..solvers.base import Solver
from ..training.processes import without_restarts
from ..training.resources import reset_peak_memory

# Fits share torch's random state and settings, so the threads of one process must take turns.
_ONE_AT_A_TIME = threading.Lock()
# Another machine may round otherwise.
_ROUNDING = 1e-3


class Derivatives(NamedTuple):
    """Those that are wanted of a case."""

    wanted: tuple[tuple[str, int], ...] = ()
    """Each is an argument's name and an order."""
    tolerance: float | None = None


@dataclass
class Done:
    """What came of a job, as plain data."""

    result: dict[str, Any] | None = None
    """The contents of result.json. None if the fit has failed."""
    derivatives: list[dict[str, Any]] = field(default_factory=list)
    """For each entry of each argument: `argument`, `label`, `order`, `value`, `interval` and `warnings`."""
    failure: str | None = None
    notes: list[tuple[str, str]] = field(default_factory=list)


@dataclass
class Job:
    """A request that a worker can fit.

    Attributes:
        label: For messages.
        root: Where the run is kept, reused and resumed. With None, nothing is kept.
        memory: About the most that it needs, in bytes.
        terms: Their sizes where the job was planned, which a worker must find again.
        least_steps: A kept run that has stopped short of these goes on.
    """

    request: Request
    label: str
    root: Path | None
    memory: float
    terms: list[float]
    derivatives: Derivatives = field(default_factory=Derivatives)
    least_steps: int = 0

    @property
    def folder(self) -> Path:
        """The last attempt, of which there are several only if one died before its first checkpoint."""
        assert self.root is not None
        attempts = sorted((self.root / LOGS).glob("version_*"), key=lambda path: (len(path.name), path.name))
        return attempts[-1] if attempts else self.root / LOGS / "version_0"

    @property
    def _derivatives_file(self) -> Path:
        return self.folder / f"derivatives-{hashlib.sha256(repr(self.derivatives).encode()).hexdigest()[:8]}.json"

    def kept(self) -> Done | None:
        """What an earlier call has finished."""
        if self.root is None or (result := read_result(self.folder)) is None or result["steps"] < self.least_steps:
            return None
        with suppress(OSError, ValueError):
            return Done(result, json.loads(self._derivatives_file.read_bytes()) if self.derivatives.wanted else [])
        return None

    def keep(self, done: Done) -> None:
        """The worker may have had another disk."""
        if self.root is not None and done.result is not None and done.failure is None:
            write_result(self.folder, done.result)
            if self.derivatives.wanted:
                write_text(self._derivatives_file, json.dumps(done.derivatives))

    def run(self) -> Done:
        """On one thread, so that no result depends on how many jobs share a machine. It raises nothing."""
        done, threads = Done(), torch.get_num_threads()
        with _ONE_AT_A_TIME, keeping_notes() as done.notes, tempfile.TemporaryDirectory() as scratch:
            torch.set_num_threads(1)
            reset_peak_memory()
            try:
                outcome = fit(self._placed(self.root or Path(scratch)))
                self._refuse_another_equation(outcome.solver)
                done.result = outcome.result
                if outcome.solver is not None:
                    done.derivatives = self._differentiate(outcome.solver)
            except Exception as error:
                done.failure = _in_one_line(error)
            finally:
                torch.set_num_threads(threads)
        return done

    def _refuse_another_equation(self, solver: Solver | None) -> None:
        found = self.terms if solver is None else sizes_of_terms(solver)
        if len(found) != len(self.terms) or not np.allclose(found, self.terms, rtol=_ROUNDING, atol=0):
            if self.root is not None:
                shutil.rmtree(self.folder, ignore_errors=True)
            raise InputError(
                "the worker has built another equation, as from a file that it sees otherwise, or a module that was "
                "changed in memory; pass such values as arguments"
            )

    def _placed(self, root: Path) -> Request:
        """The request as it runs in this folder, from the checkpoint if there is one. Its time starts now."""
        trainer = self.request.trainer | {"default_root_dir": str(root), "enable_progress_bar": False}
        resumes = self.root is not None and (self.folder / CHECKPOINT).is_file()
        request = replace(self.request, trainer=trainer, ckpt_path=str(self.folder / CHECKPOINT) if resumes else None)
        strategy = without_restarts(request.trainer_options).get("strategy")
        trainer |= {"strategy": strategy} if isinstance(strategy, str) else {}
        return replace(request, trainer=trainer, started=time.monotonic())

    def _differentiate(self, solver: Solver) -> list[dict[str, Any]]:
        seconds = seconds_of(self.request.trainer_options.get("max_time"))
        query, found = Query(solver, self.derivatives.tolerance, self.request.seed or 0, seconds, False), []
        for argument, order in self.derivatives.wanted:
            for label, answer, warnings in query.derivatives(argument, order):
                numbers = {"value": answer.value.tolist(), "interval": answer.interval.tolist()}
                found.append({"argument": argument, "label": label, "order": order, "warnings": warnings} | numbers)
        return found


def sizes_of_terms(solver: Solver) -> list[float]:
    with in_float32():
        return [float(term.detach().double().norm()) for term in solver.equations.refiner.all_terms(solver.problem)]


def _in_one_line(error: Exception) -> str:
    if isinstance(error, InputError | DivergenceError):
        return str(error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__} in {place.name}, line {place.lineno}: {' '.join(str(error).split())}".rstrip(": ")
