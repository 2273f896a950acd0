"""`fit` and `validate`."""

import shlex
import sys
from copy import deepcopy
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.parts import describe
from ..files.config import dump_config
from ..files.runs import folder_of, read_result
from ..reports.tables import summary
from ..simulation.data import NoiseDataModule
from ..solvers.base import Solver
from ..storage.building import load_weights
from ..storage.checkpoint import read_checkpoint
from ..training import run as training
from ..training.guard import Interrupted
from .checkpoints import locate, note_unrestored, refuse_contradictions, resume_command, stored_settings
from .options import Options
from .settings import Layer, Settings, read_layers


def _read(arguments: list[str]) -> tuple[Any, list[Layer], Settings]:
    """The options, the layers, and the settings other than the model, which may depend on a checkpoint."""
    parser = Options()
    parser.add_argument("--allow_import", action="append", default=[])
    parser.add_argument("--print_config", action="store_true")
    options, rest = parser.read(arguments, settings=True)
    layers = read_layers(rest, parser.names)
    given = Settings().apply(layers, ("trainer", "ckpt_path"))
    if given.ckpt_path is not None:
        given.ckpt_path = locate(given.ckpt_path, given.root)
    return options, layers, given


def _reopen(
    checkpoint: dict[str, Any], layers: list[Layer], allowed: list[str], training: bool
) -> tuple[Settings, Solver, NoiseDataModule]:
    stored = stored_settings(checkpoint, allowed)
    settings = deepcopy(stored).apply(layers)
    solver, data = settings.build()
    refuse_contradictions(stored, settings, describe(solver), training)
    load_weights(solver, checkpoint)
    return settings, solver, data


def fit(arguments: list[str]) -> int:
    options, layers, given = _read(arguments)
    resume = folder = None
    if given.ckpt_path is None:
        settings = Settings().apply(layers)
        solver, data = settings.build()
    else:
        checkpoint = read_checkpoint(given.ckpt_path)
        if not checkpoint.get("optimizer_states"):
            raise InputError(f"{given.ckpt_path} holds weights only, so training cannot continue from it")
        settings, solver, data = _reopen(checkpoint, layers, options.allow_import, training=True)
        resume, folder = (Path(given.ckpt_path), checkpoint["global_step"]), folder_of(Path(given.ckpt_path))
        if (last := settings.trainer_options().get("max_steps", resume[1])) < resume[1]:
            raise InputError(f"trainer.max_steps is {last}, but the checkpoint is already at step {resume[1]}")
        moved = given.trainer.get("default_root_dir") is not None
        if folder is not None and moved and not folder.resolve().is_relative_to(given.root.resolve()):
            folder = None
        note_unrestored(checkpoint, settings)
        if last == resume[1]:
            print(
                f"note: the run has finished its {last} steps; a larger --trainer.max_steps extends it.",
                file=sys.stderr,
            )

    config = training.complete_config(solver, data, settings.trainer)
    trainer_options = settings.trainer_options()
    if options.print_config:
        print(dump_config(config), end="")
        return 0
    try:
        folder = training.fit(solver, data, trainer_options, config, resume, folder)
    except Interrupted as stop:
        command = resume_command(stop.checkpoint, config["model"])
        print(f"Stopped and saved at step {stop.step}. Resume with:\n  {command}", file=sys.stderr)
        return 128 + stop.number
    result = None if folder is None else read_result(folder)
    if result is not None:
        time = ("Time", f"{result['seconds']:.1f} s for {result['steps']} steps")
        board = ("TensorBoard", shlex.join(["tensorboard", "--logdir", str(folder)]))
        print(summary(result, time, ("Run folder", str(folder)), board))
    return 0


def validate(arguments: list[str]) -> int:
    options, layers, given = _read(arguments)
    if given.ckpt_path is None:
        raise InputError("--ckpt_path is required")
    checkpoint = read_checkpoint(given.ckpt_path)
    settings, solver, data = _reopen(checkpoint, layers, options.allow_import, training=False)
    # The machine that scores a run need not be like the one that trained it.
    trainer = {"precision": settings.trainer["precision"]} | given.trainer_options()
    result = training.validate(solver, data, trainer, checkpoint["global_step"])
    if result is not None:
        print(summary(result, ("Steps", str(result["steps"]))))
    return 0
