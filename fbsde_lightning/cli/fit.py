"""`fit` and `validate`."""

import sys
import time
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.parts import describe
from ..files.config import dump_config
from ..files.runs import newest_checkpoint
from ..reports.tables import summary
from ..runs import run
from ..runs.resuming import locate, refuse_contradictions, resume_into, stored_setup
from ..storage.building import import_module
from ..storage.checkpoint import read_checkpoint
from ..training.saving import Interrupted
from .checkpoints import note_unrestored, resume_command, shell_line
from .options import Options
from .settings import Layer, Settings, read_layers


def _read(arguments: list[str]) -> tuple[Any, list[Layer], Settings]:
    """The options, the layers, and the settings other than the model, which may depend on a checkpoint."""
    parser = Options()
    parser.add_argument("--allow_import", action="append", default=[])
    parser.add_argument("--print_config", action="store_true")
    options, rest = parser.read(arguments, settings=True)
    layers = read_layers(rest, parser.names)
    for module in options.allow_import:
        import_module(module)
    return options, layers, Settings().apply(layers, ("trainer", "ckpt_path", "tolerance"))


def _stored_settings(checkpoint: dict[str, Any], layers: list[Layer]) -> Settings:
    return Settings(**deepcopy(vars(stored_setup(checkpoint))), solver_named=True).apply(layers)


def _starts_afresh(given: Settings, layers: list[Layer]) -> bool:
    """So that one line of a batch script can both start a run and resume it."""
    if given.ckpt_path != "last" or newest_checkpoint(given.root) is not None:
        return given.ckpt_path is None
    if not any(str(key).partition(".")[0] == "model" for layer in layers for key in layer.content):
        return False
    print("note: there is no run to resume yet, so this starts one.", file=sys.stderr)
    return True


def fit(arguments: list[str]) -> int:
    options, layers, given = _read(arguments)
    started, resume = time.monotonic(), None
    if _starts_afresh(given, layers):
        settings = Settings().apply(layers)
        solver, data = settings.build()
    else:
        checkpoint = read_checkpoint(path := locate(str(given.ckpt_path), given.root))
        settings = _stored_settings(checkpoint, layers)
        solver, data = settings.build()
        root = given.root if given.trainer.get("default_root_dir") is not None else None
        resume = resume_into(
            solver, checkpoint, Path(path), replace(settings, trainer=settings.trainer_options()), root
        )
        note_unrestored(checkpoint, settings)
        if settings.tolerance is None and settings.trainer_options().get("max_steps") == resume.step:
            finished = f"the run has finished its {resume.step} steps; a larger --trainer.max_steps extends it"
            print(f"note: {finished}.", file=sys.stderr)

    config = run.complete_config(solver, data, settings.trainer, settings.tolerance, settings.predict_tolerance)
    trainer_options = settings.trainer_options()
    if options.print_config:
        print(dump_config(config), end="")
        return 0
    try:
        outcome = run.Run(solver, data, trainer_options, config, started).fit(resume)
    except Interrupted as stop:
        message = f"Stopped at step {stop.step}."
        if stop.checkpoint is not None:
            command = resume_command(stop.checkpoint, config["model"])
            message = f"Stopped and saved at step {stop.step}. Resume with:\n  {command}"
        print(message, file=sys.stderr)
        return 128 + stop.number
    if (result := outcome.result) is not None:
        lines = [("Time", f"{result['seconds']:.1f} s for {result['steps']} steps on {result['device']}")]
        if outcome.folder is not None:
            board = shell_line(["tensorboard", "--logdir", str(outcome.folder)])
            lines += [("Run folder", str(outcome.folder)), ("TensorBoard", board)]
        print(summary(result, *lines))
    return 0


def validate(arguments: list[str]) -> int:
    _, layers, given = _read(arguments)
    if given.ckpt_path is None:
        raise InputError("--ckpt_path is required")
    checkpoint = read_checkpoint(locate(given.ckpt_path, given.root))
    settings = _stored_settings(checkpoint, layers)
    solver, data = settings.build()
    refuse_contradictions(stored_setup(checkpoint), replace(settings, model=describe(solver)), training=False)
    solver.load_weights(checkpoint)
    # The machine that scores a run need not be like the one that trained it.
    trainer = {"precision": settings.trainer["precision"]} | given.trainer_options()
    result = run.validate(solver, data, trainer, checkpoint["global_step"], given.tolerance)
    if result is not None:
        print(summary(result, ("Steps", str(result["steps"]))))
    return 0
