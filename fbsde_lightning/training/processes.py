"""A whole run inside the processes that a spawning strategy starts.

Lightning would start new ones for each fit, and bring only the weights back. Here they are started once, and train
and estimate together, as those of `ddp` do.
"""

import copy
import signal
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.strategies import DDPStrategy, StrategyRegistry

from ..core.errors import DivergenceError, InputError
from ..core.ranks import Ranks
from ..solvers.plain_trainer import quiet
from .data import NoiseDataModule
from .saving import Interrupted, handling_signals
from .trainer import as_list, lightning_private, make_trainer


def ranks_of(trainer: pl.Trainer) -> Ranks:
    return Ranks(trainer.world_size, trainer.global_rank)


def join_processes(solver: Any, options: dict[str, Any]) -> Ranks:
    """For work on a trained solver: start the processes that the options ask for, and put the solver on its device."""
    if not options:
        return Ranks()
    precision = "64-true" if solver.dtype == torch.float64 else "32-true"
    with quiet():
        trainer = make_trainer({"precision": precision} | options | {"enable_progress_bar": False}, [], [])
        trainer.validate(solver, datamodule=NoiseDataModule(solver.problem), verbose=False)
    solver.to(trainer.strategy.root_device)
    return ranks_of(trainer)


def on_all_processes(work: Callable[[dict[str, Any]], Any], options: dict[str, Any], solver: Any) -> Any:
    """`work(options)`, here or in spawned processes. The first one's result, solver and callbacks' states come back."""
    # In a notebook, Lightning forks by itself where there are several devices.
    may_spawn = options.get("strategy", "auto") != "auto" or options.get("devices", 1) != 1
    strategy = make_trainer(options, [], []).strategy if may_spawn else None
    if not isinstance(strategy, DDPStrategy) or lightning_private(strategy)["_start_method"] == "popen":
        return work(options)
    launcher = strategy.launcher
    assert launcher is not None
    with tempfile.TemporaryDirectory() as scratch, handling_signals(lambda number: launcher.kill(number)):
        handover = Path(scratch, "handover.pt")
        launcher.launch(_in_a_process, work, options, solver, handover)
        # Our own process wrote it, a moment ago, in a folder that nobody else can open.
        result, checkpoint, states = torch.load(handover, map_location="cpu", weights_only=False)
    if isinstance(result, BaseException):
        raise result
    solver.load_weights(checkpoint)
    with warnings.catch_warnings(action="ignore"):
        for callback, state in zip(as_list(options.get("callbacks")), states, strict=True):
            callback.load_state_dict(state)
    return result


def _in_a_process(work: Callable[[dict[str, Any]], Any], options: dict[str, Any], solver: Any, handover: Path) -> None:
    # Until training starts there is nothing to save, and Ctrl-C reaches the parent too.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with quiet():
            result = work(options | {"strategy": _joining(options.get("strategy", "auto"))})
    except (Interrupted, InputError, DivergenceError) as error:
        result = error
    if torch.distributed.is_initialized() and torch.distributed.get_rank() > 0:
        return
    checkpoint = {"state_dict": solver.state_dict()}
    solver.on_save_checkpoint(checkpoint)
    states = [callback.state_dict() for callback in as_list(options.get("callbacks"))]
    torch.save((result, checkpoint, states), handover)


def _joining(strategy: str | DDPStrategy) -> DDPStrategy:
    """The same strategy for processes that exist already, so that it launches none."""
    if isinstance(strategy, str):
        joining: DDPStrategy = DDPStrategy() if strategy == "auto" else StrategyRegistry.get(strategy)
    else:
        joining = copy.copy(strategy)
    lightning_private(joining).update(_start_method="popen", _configure_launcher=lambda: None)
    return joining
