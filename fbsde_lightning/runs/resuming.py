"""What a checkpoint says of its run, and the check that nothing given contradicts it."""

import os
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pytorch_lightning as pl

from ..core.errors import InputError, shown
from ..core.parts import UNSTORED, describe
from ..files.runs import LOGS, folder_of, newest_checkpoint
from ..solvers.base import Solver
from ..storage.building import is_spec, parameters, shipped
from ..storage.checkpoint import KEY, read_checkpoint
from ..storage.schema import restorable_options
from ..training.trainer import precision_of
from .request import Request
from .slurm import requeued_checkpoint

# The Trainer options that change the weights. A resumed run must keep them.
_FIXED = {"precision": None, "accumulate_grad_batches": 1, "gradient_clip_val": None, "gradient_clip_algorithm": None}


@dataclass
class Setup:
    """All that decides a run, as plain data."""

    model: dict[str, Any]
    data: dict[str, Any]
    trainer: dict[str, Any]
    seed: int
    tolerance: float | None
    predict_tolerance: float | None


class Resume(NamedTuple):
    """A checkpoint to go on from. On ranks other than the first, its path need not exist."""

    checkpoint: dict[str, Any]
    path: Path
    folder: Path | None
    """The run's own, or None if it goes on in a new one."""

    @property
    def step(self) -> int:
        return int(self.checkpoint["global_step"])


def find_resume(request: Request, training: bool = True) -> Resume | None:
    """None if the run starts afresh. So one line of a batch script can both start a run and resume it."""
    root, own = request.root, requeued_checkpoint(request.root, request.fingerprint) if training else None
    nothing_yet = request.ckpt_path == "last" and newest_checkpoint(root) is None and request.model_as_asked()
    if own is None and (request.ckpt_path is None or (nothing_yet and training)):
        return None
    checkpoint = read_checkpoint(location := own or locate(str(request.ckpt_path), root))
    folder = folder_of(Path(location))
    # A run outside a root folder that the user has named continues in a new folder there.
    if folder and request.trainer.get("default_root_dir") and not folder.resolve().is_relative_to(root.resolve()):
        folder = None
    return Resume(checkpoint, Path(location), folder)


def locate(given: str | os.PathLike[str], root: Path = Path()) -> str:
    if given != "last":
        return os.fspath(given)
    found = newest_checkpoint(root)
    if found is None:
        raise InputError(f"--ckpt_path last: there is no run with a checkpoint under {root / LOGS}")
    return str(found)


def stored_setup(checkpoint: dict[str, Any]) -> Setup:
    entry, data = checkpoint[KEY], dict(checkpoint.get("NoiseDataModule", {}))
    data = {key: data[key] for key in ("batch_size", "stratified", "seed") if key in data}
    trainer = restorable_options(entry.get("settings", {}).get("trainer", {}))
    trainer["precision"] = precision_of(checkpoint["state_dict"]["value.scale"].dtype)

    tolerance = entry.get("settings", {}).get("tolerance")
    if entry["cycle"] is not None and (tolerance is None or "max_steps" not in trainer):
        trainer["max_steps"] = entry["cycle"][1]
    seed = data.pop("seed", 0)
    return Setup(entry["model"], data, trainer, seed, tolerance, entry.get("settings", {}).get("predict_tolerance"))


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


def continue_from(resume: Resume, solver: Solver, setup: Setup) -> None:
    """Put the checkpoint's state into a solver that was built for it, if training can go on as `setup` says."""
    refuse_contradictions(stored_setup(resume.checkpoint), setup, training=True)
    solver.load_weights(resume.checkpoint)
    if not resume.checkpoint.get("optimizer_states"):
        raise InputError(f"{resume.path} holds weights only, so training cannot continue from it")
    if setup.tolerance is None and (last := setup.trainer.get("max_steps", resume.step)) < resume.step:
        raise InputError(f"trainer.max_steps is {last}, but the checkpoint is already at step {resume.step}")


def unrestored_options(checkpoint: dict[str, Any], options: Collection[str]) -> list[str]:
    """The Trainer options that the checkpoint records, and that are now missing."""
    missing = checkpoint[KEY].get("settings", {}).get("trainer", {}).keys() - {*options, "max_time"}
    return [f"trainer.{name}" for name in parameters(pl.Trainer) if name in missing]
