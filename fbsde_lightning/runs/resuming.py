"""What a checkpoint says of its run, and the check that nothing given contradicts it."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from ..core.errors import InputError, shown
from ..core.parts import UNSTORED, describe
from ..files.runs import CHECKPOINT, LOGS, folder_of, newest_checkpoint
from ..files.text import write_text
from ..solvers.base import Solver
from ..storage.building import is_spec, parameters, shipped
from ..storage.checkpoint import KEY
from ..storage.schema import restorable_options

# The Trainer options that change the weights. A resumed run must keep them.
_FIXED = {"precision": None, "accumulate_grad_batches": 1, "gradient_clip_val": None, "gradient_clip_algorithm": None}

_JOB_FILE = "slurm_job.txt"


@dataclass
class Setup:
    """All that decides a run, as plain data."""

    model: dict[str, Any]
    data: dict[str, Any]
    trainer: dict[str, Any]
    seed: int
    tolerance: float | None
    predict_tolerance: float | None


@dataclass
class Resume:
    path: Path
    step: int
    folder: Path | None


def locate(given: str | os.PathLike[str], root: Path = Path()) -> str:
    if given != "last":
        return os.fspath(given)
    found = newest_checkpoint(root)
    if found is None:
        raise InputError(f"--ckpt_path last: there is no run with a checkpoint under {root / LOGS}")
    return str(found)


def _job() -> str | None:
    job = os.environ.get("SLURM_JOB_ID")
    # A job may run several fits, one after the other or side by side.
    return job and f"{job} {os.environ.get('SLURM_ARRAY_TASK_ID', '')}".strip()


def mark_job(folder: Path, fingerprint: str) -> None:
    if job := _job():
        write_text(folder / _JOB_FILE, f"{job} {fingerprint}\n")


def requeued_checkpoint(root: Path, fingerprint: str) -> Path | None:
    """The checkpoint that this very SLURM job left of this very fit, before it was put back in the queue."""
    if os.environ.get("SLURM_RESTART_COUNT", "0") == "0":
        return None
    marks = sorted((root / LOGS).glob(f"version_*/{_JOB_FILE}"), key=lambda path: -path.stat().st_mtime_ns)
    own = (mark.parent / CHECKPOINT for mark in marks if mark.read_text() == f"{_job()} {fingerprint}\n")
    return next((path for path in own if path.is_file()), None)


def stored_setup(checkpoint: dict[str, Any]) -> Setup:
    entry, data = checkpoint[KEY], dict(checkpoint.get("NoiseDataModule", {}))
    data = {key: data[key] for key in ("batch_size", "stratified", "seed") if key in data}
    trainer = restorable_options(entry.get("settings", {}).get("trainer", {}))
    trainer["precision"] = "64-true" if checkpoint["state_dict"]["value.scale"].dtype == torch.float64 else "32-true"
    tolerance = entry.get("settings", {}).get("tolerance")
    if entry["cycle"] is not None and (tolerance is None or "max_steps" not in trainer):
        trainer["max_steps"] = entry["cycle"][1]
    seed = data.pop("seed", 0)
    return Setup(entry["model"], data, trainer, seed, tolerance, entry.get("settings", {}).get("predict_tolerance"))


def resume_into(
    solver: Solver, checkpoint: dict[str, Any], path: Path, setup: Setup | None, root: Path | None
) -> Resume:
    """Put a checkpoint's state into a solver that was built for it, and say where training goes on.

    `setup` is what the user has given, or None if it is known to be the checkpoint's.
    `root` is the root folder if the user has named one. A run outside it continues in a new folder there.
    """
    if setup is not None:
        refuse_contradictions(stored_setup(checkpoint), replace(setup, model=describe(solver)), training=True)
    solver.load_weights(checkpoint)
    if not checkpoint.get("optimizer_states"):
        raise InputError(f"{path} holds weights only, so training cannot continue from it")
    step, folder = checkpoint["global_step"], folder_of(path)
    if setup is not None and setup.tolerance is None and (last := setup.trainer.get("max_steps", step)) < step:
        raise InputError(f"trainer.max_steps is {last}, but the checkpoint is already at step {step}")
    if folder is not None and root is not None and not folder.resolve().is_relative_to(root.resolve()):
        folder = None
    return Resume(path, step, folder)


def _defaults(name: str) -> dict[str, Any]:
    listed = parameters(shipped()[name]) if name in shipped() else {}
    return {key: describe(item.default) for key, item in listed.items() if item.default is not item.empty}


def _differences(stored: Any, given: Any, key: str) -> Iterator[tuple[str, Any, Any]]:
    if is_spec(stored) and is_spec(given):
        if stored["class_path"] != given["class_path"]:
            yield key, stored["class_path"], given["class_path"]
            return
        # An argument that is newer than the checkpoint had its default there.
        for name, value in (_defaults(stored["class_path"]) | stored["init_args"]).items():
            if f"{key}.{name}" != "model.learning_rate":
                yield from _differences(value, given["init_args"].get(name), f"{key}.{name}")
    elif stored != given and not (isinstance(stored, dict) and UNSTORED in stored):
        yield key, stored, given


def refuse_contradictions(stored: Setup, given: Setup, training: bool) -> None:
    """Both models are in the form that a checkpoint stores. The learning rate may change."""
    found = list(_differences(stored.model, given.model, "model"))
    if training:
        found += _differences(stored.seed, given.seed, "seed_everything")
        for key, value in stored.data.items():
            found += _differences(value, value if given.data.get(key) is None else given.data[key], f"data.{key}")
        for key, default in _FIXED.items():
            old, new = (setup.trainer.get(key, default) for setup in (stored, given))
            if key == "precision":
                old, new = (str(value or 32).removesuffix("-true") for value in (old, new))
            found += _differences(old, new, f"trainer.{key}")
    if found:
        key, old, new = found[0]
        raise InputError(
            f"{key} is {shown(new)} here, but {shown(old)} in the checkpoint; leave it out, or start a new run"
        )
