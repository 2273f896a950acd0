"""Starts the processes that the Trainer's options ask for, once, before any work.

Lightning would start them inside each fit. Here they meet first, so that they can agree on a checkpoint and a solver,
and they stay together for all rounds and for the estimate.
"""

import copy
import os
import signal
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.strategies import DDPStrategy, StrategyRegistry
from torch.multiprocessing import ProcessExitedException

from ..core.errors import DivergenceError, InputError
from ..core.launchers import starting_helpers
from ..core.ranks import ALONE, Ranks
from ..core.signals import Interrupted, Stop, catching_signals, deferring_signals, dying_of_signals, received_signal
from .trainer import as_list, lightning_private, make_trainer, quiet

_T = TypeVar("_T")
_ABOUT_PROCESSES = ("accelerator", "devices", "num_nodes", "strategy", "plugins")


class Place(NamedTuple):
    """Where this process works."""

    ranks: Ranks
    device: torch.device
    options: dict[str, Any]
    """What each further Trainer must be given, so that it joins these processes and starts none."""


def on_all_processes(work: Callable[[Place], _T], options: dict[str, Any], signals: Sequence[int] = ()) -> _T:
    """`work` in this process and those that Lightning starts beside it, or else in spawned ones.

    From spawned processes the first one's result comes back, and so do the states of the options' callbacks.
    They stop on these `signals` as on the usual ones.
    """
    chosen = {name: options[name] for name in _ABOUT_PROCESSES if name in options}
    with quiet():
        # In a notebook, Lightning forks by itself where there are several devices.
        strategy = make_trainer(chosen).strategy
        if not isinstance(strategy, DDPStrategy):
            return work(Place(ALONE, strategy.root_device, {}))
        _refuse_to_wait_for_nobody(strategy)
        if lightning_private(strategy)["_start_method"] == "popen":
            return _joined(work, strategy, {})
        result: _T = _in_spawned_processes(work, strategy, chosen, as_list(options.get("callbacks")), signals)
    return result


def without_restarts(options: dict[str, Any]) -> dict[str, Any]:
    """For a worker, whose program cannot be started again as Lightning's `ddp` would: the same with `ddp_spawn`."""
    strategy = options.get("strategy", "auto")
    if not (isinstance(strategy, str) and uses_several_processes(options)) or "spawn" in strategy or "fork" in strategy:
        return options
    return options | {"strategy": "ddp_spawn" + strategy.removeprefix("ddp").removeprefix("auto")}


def uses_several_processes(options: dict[str, Any]) -> bool:
    with quiet():
        trainer = make_trainer({name: options[name] for name in _ABOUT_PROCESSES if name in options})
    return isinstance(trainer.strategy, DDPStrategy)


def _started_by_hand(strategy: DDPStrategy) -> bool:
    return isinstance(strategy.cluster_environment, LightningEnvironment)


def _refuse_to_wait_for_nobody(strategy: DDPStrategy) -> None:
    if strategy.num_nodes > 1 and _started_by_hand(strategy) and "MASTER_PORT" not in os.environ:
        raise InputError(
            f"trainer.num_nodes is {strategy.num_nodes}, but nothing says where the other nodes are; start each with "
            "torchrun or srun, or with MASTER_ADDR, MASTER_PORT and NODE_RANK set, or leave the option out"
        )


def _joined(work: Callable[[Place], _T], strategy: DDPStrategy, options: dict[str, Any]) -> _T:
    # Our own helpers will come, and can then be stopped in order. Other processes may never come.
    own_helpers = strategy.launcher is not None and strategy.num_nodes == 1 and _started_by_hand(strategy)
    with deferring_signals() if own_helpers else dying_of_signals(), starting_helpers(strategy.num_nodes):
        if strategy.launcher is None:
            strategy.setup_environment()
        else:
            strategy.launcher.launch(strategy.setup_environment)
    ranks = Ranks.of_this_process()
    with ranks.stopping_together():
        return work(Place(ranks, strategy.root_device, options | {"num_nodes": strategy.num_nodes}))


def _in_spawned_processes(
    work: Callable[[Place], object],
    strategy: DDPStrategy,
    chosen: dict[str, Any],
    callbacks: list[pl.Callback],
    signals: Sequence[int],
) -> Any:
    launcher = strategy.launcher
    assert launcher is not None
    with tempfile.TemporaryDirectory() as scratch:
        handover = Path(scratch, "handover.pt")
        try:
            with deferring_signals(forward=launcher.kill):
                launcher.launch(_in_a_spawned_process, work, chosen, callbacks, signals, handover)
        except ProcessExitedException:
            # A process that is still importing has no handler yet, and nothing to save.
            if not received_signal():
                raise
        if not handover.is_file():
            raise Stop(received_signal() or signal.SIGINT)
        # Our own process wrote it, a moment ago, in a folder that nobody else can open.
        result, states = torch.load(handover, map_location="cpu", weights_only=False)
    if isinstance(result, BaseException):
        raise result
    with warnings.catch_warnings(action="ignore"):
        for callback, state in zip(callbacks, states, strict=True):
            callback.load_state_dict(state)
    return result


def _in_a_spawned_process(
    work: Callable[[Place], object],
    chosen: dict[str, Any],
    callbacks: list[pl.Callback],
    signals: Sequence[int],
    handover: Path,
) -> None:
    options = {"strategy": _joining(chosen.get("strategy", "auto"))}
    try:
        with catching_signals(*signals), quiet():
            result = _joined(work, cast(DDPStrategy, make_trainer(chosen | options).strategy), options)
    except (Interrupted, InputError, DivergenceError) as error:
        result = error
    if os.environ["LOCAL_RANK"] == "0":
        torch.save((result, [callback.state_dict() for callback in callbacks]), handover)


def _joining(strategy: str | DDPStrategy) -> DDPStrategy:
    """The same strategy for processes that exist already, so that it launches none."""
    if isinstance(strategy, str):
        joining: DDPStrategy = DDPStrategy() if strategy == "auto" else StrategyRegistry.get(strategy)
    else:
        joining = copy.copy(strategy)
    lightning_private(joining).update(_start_method="popen", _configure_launcher=lambda: None)
    return joining
