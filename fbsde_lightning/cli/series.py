"""The fits of `compare` and `price-of-anarchy`, as jobs of a sweep."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

from ..core.errors import InputError
from ..core.parts import UNSTORED, describe
from ..core.signals import Interrupted, catching_signals
from ..files.config import dump_config
from ..runs.preparation import prepare
from ..sweeps.cases import COSMETIC, beyond_the_arguments
from ..sweeps.job import Done, Job, sizes_of_terms
from ..sweeps.pool import checked_workers, finish
from ..training.processes import uses_several_processes
from .settings import Layer, Settings


def plan(settings: Settings, out: Path, name: str) -> Job:
    """Check the settings, and name a folder by them and by the user's code, so that only the same fit is reused."""
    if settings.ckpt_path is not None:
        raise InputError("--ckpt_path does not apply here; run the same command again to continue")
    prepared = prepare(settings)
    if UNSTORED in repr(describe(config := prepared.config)):
        raise InputError("each fit starts from a written config, so the problem's arguments must be plain data")
    # A fit that max_time has cut short goes on in the same folder.
    trainer = {key: value for key, value in sorted(config["trainer"].items()) if key not in (*COSMETIC, "max_time")}
    digest = hashlib.sha256(dump_config(config | {"trainer": trainer}).encode() + beyond_the_arguments(prepared.solver))
    root, terms = out.resolve() / "runs" / f"{name}-{digest.hexdigest()[:8]}", sizes_of_terms(prepared.solver)
    request = Settings().apply([Layer(config, Path())])
    return Job(request, name, root, prepared.memory, terms, least_steps=config["trainer"]["max_steps"])


def finish_series(jobs: Sequence[Job], settings: Settings, workers: int | None) -> list[Done]:
    """Fits that each use several processes run in turn, unless the user says otherwise."""
    workers = checked_workers(workers) or (
        1 if jobs and uses_several_processes(jobs[0].request.trainer_options) else None
    )
    try:
        with catching_signals():
            return finish(jobs, workers, None, settings.trainer.get("enable_progress_bar") is not False)
    except Interrupted as stop:
        stop.message = "Stopped. The same command goes on from here."
        raise
