"""Scores a checkpoint as at the end of a fit, and writes nothing."""

from collections.abc import Callable
from functools import partial

from ..core.errors import InputError
from ..core.parts import in_float32
from ..core.signals import catching_signals
from ..estimation.tolerance.budget import Budget
from ..solution.quantities import Y0
from ..training.monitor import Monitor
from ..training.processes import Place, on_all_processes
from ..training.resources import keeping_memory, threads
from ..training.trainer import make_trainer
from .preparation import prepare
from .request import Request
from .results import report_outcomes, summarise
from .rounds import ProgressLines
from .run import Outcome


def validate(request: Request, when_done: Callable[[Outcome], None]) -> None:
    """`when_done` is called by the process that has the result."""
    if request.ckpt_path is None:
        raise InputError("--ckpt_path is required")
    with catching_signals():
        on_all_processes(partial(_validate, request, when_done), request.trainer_options)


def _validate(request: Request, when_done: Callable[[Outcome], None], place: Place) -> None:
    prepared, monitor = prepare(request, place, training=False), Monitor()
    assert prepared.resume is not None
    solver, seed, tolerance = prepared.solver, prepared.data.seed, request.tolerance
    options = prepared.options | place.options | {"enable_progress_bar": False, "inference_mode": False}
    monitor.find_reference(solver)
    with in_float32(), keeping_memory(), threads(solver, 1):
        make_trainer(options, [monitor]).validate(solver, datamodule=prepared.data, verbose=False)
        y0 = Y0(solver.to(place.device), seed, place.ranks, tolerance)
        if tolerance is None:
            estimate = y0.estimate(y0.budget_without_tolerance())
        else:
            lines = ProgressLines(tolerance) if place.ranks.own == 0 else None
            estimate = y0.estimate(Budget(tolerance, prepared.deadline), lines)
    if place.ranks.own == 0:
        result = summarise(solver, monitor, estimate, prepared.resume.step, seed, tolerance is not None)
        when_done(Outcome(solver, None, result | report_outcomes(solver, seed)))
