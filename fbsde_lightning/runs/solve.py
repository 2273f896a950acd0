"""`solve`: a whole run from Python."""

import os
import time
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch

from ..core.errors import InputError, real, unknown, whole
from ..core.parts import unwrapped
from ..equation.problem import Problem
from ..estimation.verdict import checked_tolerance
from ..files.runs import newest_checkpoint
from ..simulation.noise_batch import MAX_SEED
from ..solution.solution import Solution
from ..solvers.base import Solver
from ..storage.building import find_class, parameters
from ..storage.checkpoint import read_checkpoint
from ..training.data import NoiseDataModule
from .choice import choose_solver
from .resuming import Setup, locate, resume_into, stored_setup
from .run import Run, complete_config


def solve(
    problem: Problem,
    solver: str | type[Solver] | Solver | None = None,
    *,
    tolerance: float | None = None,
    predict_tolerance: float | None = None,
    seed: int | None = None,
    batch_size: int | None = None,
    ckpt_path: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Solution:
    """Train a solver on a problem, as `fbsde-lightning fit` does, and write its run to lightning_logs/.

    Args:
        problem: The equation.
        solver: A solver's name or class, or one that is already built on this problem. By default, one that suits.
        tolerance: The relative error to reach. The run then trains, refines and samples as much as that takes.
        predict_tolerance: With a tolerance, also train until `predict` typically has at most this relative error.
        seed: For the first weights and the noise. By default, 0.
        batch_size: Paths in a step. By default, the solver's choice.
        ckpt_path: A checkpoint to resume, or "last" for the newest run, if there is one. It gives the other defaults.
        **options: Arguments of the solver, such as learning_rate or width, and of Lightning's Trainer, such as
            max_steps, max_time, default_root_dir, callbacks, accelerator or precision.
    """
    started = time.monotonic()
    trainer = {name: value for name, value in options.items() if name in parameters(pl.Trainer)}
    arguments = {name: value for name, value in options.items() if name not in trainer}
    root, tolerance = Path(trainer.get("default_root_dir") or "."), checked_tolerance(tolerance)
    predict_tolerance = checked_tolerance(predict_tolerance, "predict_tolerance")
    seed = None if seed is None else whole("seed", seed, least=0, most=MAX_SEED)
    if ckpt_path is None or (ckpt_path == "last" and newest_checkpoint(root) is None):
        solver = (
            choose_solver(problem, tolerance, arguments, predict_tolerance is not None) if solver is None else solver
        )
        module = _built(problem, solver, arguments, seed or 0, None)
        data, resume = NoiseDataModule(problem, batch_size, seed or 0), None
    else:
        checkpoint = read_checkpoint(path := locate(ckpt_path, root))
        stored, module = stored_setup(checkpoint), _built(problem, solver, arguments, 0, checkpoint)
        sizes = stored.data | ({} if batch_size is None else {"batch_size": batch_size})
        seed, tolerance = stored.seed if seed is None else seed, tolerance or stored.tolerance
        predict_tolerance = predict_tolerance or stored.predict_tolerance
        given = Setup({}, sizes, stored.trainer | trainer, seed, tolerance, predict_tolerance)
        named_root = trainer.get("default_root_dir")
        resume = resume_into(unwrapped(module), checkpoint, Path(path), given, root if named_root else None)
        data, trainer = NoiseDataModule(problem, seed=seed, **sizes), given.trainer
    config = complete_config(unwrapped(module), data, trainer, tolerance, predict_tolerance)
    outcome = Run(module, data, trainer, config, started).fit(resume)
    return Solution(module, outcome.folder, outcome.result)


def _built(problem: Problem, solver: Any, arguments: dict[str, Any], seed: int, checkpoint: Any) -> Solver:
    if isinstance(inner := unwrapped(solver), Solver):
        if inner.problem is not problem:
            raise InputError("the solver was built on another problem than the one given")
        if "learning_rate" in arguments:
            inner.learning_rate = real("learning_rate", arguments.pop("learning_rate"), above=0)
        if name := next(iter(arguments), None):
            _check_names(arguments, type(inner))
            raise InputError(f"{name} is an argument of the solver, which is already built; give it there")
        return solver
    cls: Any = Solver if solver is None else solver if isinstance(solver, type) else find_class(solver, Solver)
    if not issubclass(cls, Solver):
        raise InputError(f"solver must be a subclass of Solver, got {cls.__name__}")
    if checkpoint is not None:
        return cls.restored(checkpoint, weights=False, problem=problem, **arguments)
    _check_names(arguments, cls)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return cls(problem, **arguments)


def _check_names(arguments: dict[str, Any], cls: type) -> None:
    for name in arguments:
        if name not in parameters(cls):
            raise unknown("option", name, [*parameters(pl.Trainer), *parameters(cls), "tolerance", "ckpt_path"])
