"""`solve`: a whole run from Python."""

import os
from dataclasses import dataclass
from typing import Any

import pytorch_lightning as pl

from ..core.errors import InputError, shown, whole
from ..core.parts import UNSTORED, class_path, unwrapped
from ..equation.problem import Problem
from ..estimation.verdict import checked_tolerance
from ..simulation.noise_batch import MAX_SEED
from ..solution.solution import Solution
from ..solvers.base import Solver
from ..storage.building import find_class, parameters
from ..storage.checkpoint import KEY
from ..storage.recipes import KINDS, Recipe
from .preparation import build_solver
from .request import Model, Request
from .run import fit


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
    request = call_of(
        problem, solver, tolerance=tolerance, predict_tolerance=predict_tolerance, seed=seed, batch_size=batch_size,
        ckpt_path=ckpt_path, **options,
    )  # fmt: skip
    outcome = fit(request)
    if (module := outcome.solver) is None:
        assert outcome.checkpoint is not None
        module = build_solver(request.model(_without_objects(outcome.checkpoint[KEY]["model"]), 0), 0)
        unwrapped(module).load_weights(outcome.checkpoint)
    return Solution(module, outcome.folder, outcome.result)


def call_of(problem: Problem, solver: str | type[Solver] | Solver | None = None, **options: Any) -> "Call":
    """From the arguments of `solve`."""
    seed, ckpt_path = options.pop("seed", None), options.pop("ckpt_path", None)
    trainer = {name: options.pop(name) for name in list(options) if name in parameters(pl.Trainer)}
    return Call(
        problem=problem,
        solver=find_class(solver, Solver) if isinstance(solver, str) else solver,
        data={"batch_size": options.pop("batch_size", None)},
        trainer=trainer,
        seed=None if seed is None else whole("seed", seed, least=0, most=MAX_SEED),
        tolerance=checked_tolerance(options.pop("tolerance", None)),
        predict_tolerance=checked_tolerance(options.pop("predict_tolerance", None), "predict_tolerance"),
        ckpt_path=None if ckpt_path is None else os.fspath(ckpt_path),
        arguments=options,
    )


@dataclass(kw_only=True)
class Call(Request):
    problem: Problem
    solver: type[Solver] | Solver | None
    arguments: dict[str, Any]

    def __post_init__(self) -> None:
        is_class = isinstance(self.solver, type) and issubclass(self.solver, Solver)
        if not (self.solver is None or is_class or isinstance(unwrapped(self.solver), Solver)):
            name = getattr(self.solver, "__name__", shown(self.solver))
            raise InputError(f"solver must be a subclass of Solver, got {name}")

    def model(self, stored: dict[str, Any] | None, seed: int) -> Model:
        if stored is None or not (self.solver is None or isinstance(self.solver, type)):
            return Model(self.problem, self.solver, {}, self.arguments)
        if self.ckpt_path is None:
            # The checkpoint is this very call's, from before its job was put back in the queue.
            stored = _without_objects(stored)
        return Model(self.problem, (self.solver or Solver).class_of(stored), stored["init_args"], self.arguments)

    def model_as_asked(self) -> object:
        solver = class_path(self.solver) if isinstance(self.solver, type) else unwrapped(self.solver)
        given = self.arguments.items()
        recipes = {name: Recipe.of(name, item).described() for name, item in given if name in KINDS and callable(item)}
        return [self.problem, solver, self.arguments | recipes]

    def note(self, text: str) -> None:
        """The notes are in the command's terms."""


def _without_objects(spec: dict[str, Any]) -> dict[str, Any]:
    """For a solver that this call has built: an argument that could not be stored is the call's own, or a default."""
    plain = {name: item for name, item in spec["init_args"].items() if UNSTORED not in repr(item)}
    return spec | {"init_args": plain}
