"""From a case's request to its job, and from what came of that to its answer."""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from .._version import __version__
from ..core.errors import InputError, shown
from ..core.parts import UNSTORED, class_path, describe
from ..estimation.verdict import checked_tolerance
from ..runs.preparation import Prepared, prepare
from ..runs.request import Request
from ..solution.perturbed import checked_entries
from ..solvers.base import Solver
from ..training.processes import uses_several_processes
from .job import Derivatives, Done, Job, sizes_of_terms
from .own_code import code_of

# Options that leave the result as it is, and so do not stand in the way of reuse.
COSMETIC = ("enable_progress_bar", "log_every_n_steps", "val_check_interval", "default_root_dir")


def checked_derivatives(first: Iterable[str], second: Iterable[str], tolerance: object) -> Derivatives:
    wanted = []
    for order, names in ((1, first), (2, second)):
        if not isinstance(names, Iterable):
            raise InputError(f"derivatives must be a list of names, such as ['spot']; got {shown(names)}")
        wanted += [(name, order) for name in ([names] if isinstance(names, str) else names)]
    return Derivatives(tuple(wanted), checked_tolerance(tolerance, "derivative_tolerance"))


def for_a_sweep(request: Request) -> dict[str, Any]:
    """The Trainer's options for each of its cases."""
    if request.ckpt_path is not None:
        raise InputError("ckpt_path does not apply here, since each case is a fit of its own")
    if uses_several_processes({"devices": 1} | request.trainer_options):
        raise InputError("a sweep fits each case on one device, so leave out devices and strategy; see workers")
    return {"devices": 1, "logger": False} | request.trainer


def plan(request: Request, label: str, derivatives: Derivatives, runs: Path | None) -> Job:
    """It checks all that a fit would before it trains. Under `runs`, only the same case gets the same folder."""
    # A tolerance would start a trial of the solvers, which is the worker's job.
    prepared = prepare(replace(request, tolerance=None, predict_tolerance=None))
    for name, _ in derivatives.wanted:
        checked_entries(prepared.solver.equations.refiner, prepared.solver.problem, name)
    root = None if runs is None else runs.resolve() / _digest(request, prepared)
    return Job(request, label, root, prepared.memory, sizes_of_terms(prepared.solver), derivatives)


def _digest(request: Request, prepared: Prepared) -> str:
    solver, named = prepared.solver, request.model(None, 0).solver
    trainer = {name: value for name, value in sorted(request.trainer.items()) if name not in COSMETIC}
    settings = [request.data, trainer, request.seed or 0, request.tolerance, request.predict_tolerance]
    stated = repr(describe([__version__, solver, isinstance(named, type) and class_path(named), *settings]))
    digest = hashlib.sha256(stated.encode() + beyond_the_arguments(solver))
    if UNSTORED in stated:
        digest.update(cloudpickle.dumps([solver.given_arguments, trainer]))
    return digest.hexdigest()[:16]


def beyond_the_arguments(solver: Solver) -> bytes:
    """What else decides a fit: the user's code, and whatever its terms read, such as a data file."""
    terms = solver.equations.refiner.all_terms(solver.problem)
    return code_of(solver) + b"".join(term.detach().numpy().tobytes() for term in terms)


def estimate_of(done: Done) -> tuple[list[float], list[list[float]]]:
    """The value, k numbers, and their intervals. What is not known is NaN."""
    if done.result is None:
        return [math.nan], [[math.nan, math.nan]]
    value, interval = (np.array(done.result["estimate"][name], float) for name in ("corrected_y0", "interval"))
    return value.tolist(), interval.tolist()


def derivative_name(name: str, order: int) -> str:
    return f"d{'2' * (order == 2)}_{name}"


def warnings_of(done: Done) -> list[str]:
    """A case has converged if there are none."""
    found = [] if done.result is None else list(done.result["estimate"]["warnings"])
    for item in done.derivatives:
        found += [f"{derivative_name(item['label'], item['order'])}: {warning}" for warning in item["warnings"]]
    return found + [f"failed: {done.failure}"] * (done.failure is not None)
