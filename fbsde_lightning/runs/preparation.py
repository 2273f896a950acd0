"""From a request to all that a run needs. This is the one place that builds a solver and assembles a resume."""

import secrets
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any, cast

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Timer
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from ..core.errors import InputError, real, unknown
from ..core.parts import describe, unwrapped
from ..core.ranks import ALONE
from ..simulation.memory import step_bytes
from ..simulation.pilot.pilot import one_pilot
from ..solvers.base import Solver
from ..storage.building import construct, parameters
from ..training.data import NoiseDataModule
from ..training.processes import Place
from ..training.resources import one_thread
from ..training.trainer import check_trainer_options
from .choice import choose_solver
from .request import Model, Request
from .resuming import Resume, Setup, continue_from, find_resume, refuse_contradictions, stored_setup, unrestored_options

# Of max_time. The trial only chooses a solver, and the fit and its estimate need the rest.
_TRIAL_SHARE = 0.25
# Of max_time. The batches that are under way at the deadline, and the results, take some time too.
_WORKING_SHARE = 0.985
# The libraries take half of this, and an estimate most of the rest.
_PROCESS_BYTES = 2**30


@dataclass
class Prepared:
    module: Solver
    """The solver, or what torch.compile made of it."""
    data: NoiseDataModule
    options: dict[str, Any]
    """The Trainer's arguments."""
    config: dict[str, Any]
    """It repeats the run, with the defaults filled in. config.yaml and the checkpoints record it."""
    resume: Resume | None
    deadline: float | None

    @property
    def solver(self) -> Solver:
        return unwrapped(self.module)

    @property
    def memory(self) -> int:
        """About the most that the run's process needs, in bytes."""
        solver, batch = self.solver, self.config["data"]["batch_size"]
        return _PROCESS_BYTES + step_bytes(solver.problem, batch, solver.sizes.network_numbers)


def prepare(request: Request, place: Place | None = None, training: bool = True) -> Prepared:
    """Nothing is written. Unless it is for `training`, the checkpoint's Trainer and tolerance do not count."""
    ranks, nodes = (place.ranks, place.options.get("num_nodes", 1)) if place else (ALONE, 1)
    check_trainer_options(request.trainer_options)
    max_time = seconds_of(request.trainer_options.get("max_time"))
    deadline = None if max_time is None else request.started + _WORKING_SHARE * max_time
    resume = ranks.first(lambda: find_resume(request, training))
    drawn = ranks.agree(secrets.randbits(32) if request.draws_seed else 0)
    stored = stored_setup(resume.checkpoint) if resume else Setup({}, {}, {}, drawn, None, None)
    if (stored.trainer.get("num_nodes") or 1) != nodes:
        stored.trainer.pop("num_nodes", None)
    if not training:
        # The machine that scores a run need not be like the one that trained it.
        stored = replace(
            stored, trainer={"precision": stored.trainer["precision"]}, tolerance=None, predict_tolerance=None
        )
    seed = stored.seed if request.seed is None else request.seed
    sizes = stored.data | {name: value for name, value in request.data.items() if value is not None}
    tolerance = request.tolerance or stored.tolerance
    for_predict = request.predict_tolerance or stored.predict_tolerance
    model = request.model(stored.model or None, seed)
    with one_pilot(), one_thread():
        if model.solver is None:
            seconds = None if deadline is None else _TRIAL_SHARE * (deadline - time.monotonic())
            names, needs_function = {*model.described, *model.given}, for_predict is not None
            chosen = ranks.first(lambda: choose_solver(model.problem, tolerance, names, needs_function, seconds))
            model = model._replace(solver=chosen)
        solver = unwrapped(module := build_solver(model, seed))
    setup = Setup(describe(solver), sizes, stored.trainer | request.trainer_options, seed, tolerance, for_predict)
    if resume and training:
        continue_from(resume, solver, setup)
    elif resume:
        refuse_contradictions(stored, setup, training=False)
        solver.load_weights(resume.checkpoint)
    if ranks.own == 0 and training:
        _note_how_it_starts(request, resume, setup)
    data = NoiseDataModule(solver.problem, seed=seed, **sizes)
    config = _complete_config(solver, data, replace(setup, trainer=stored.trainer | request.trainer))
    options = {"max_steps": config["trainer"]["max_steps"]} | setup.trainer
    check_trainer_options(options)
    return Prepared(module, data, options, config, resume, deadline)


def build_solver(model: Model, seed: int) -> Solver:
    problem, cls, described, given = model
    if isinstance(built := unwrapped(cls), Solver):
        if built.problem is not problem:
            raise InputError("the solver was built on another problem than the one given")
        if "learning_rate" in given:
            built.learning_rate = real("learning_rate", given["learning_rate"], above=0)
        if others := [name for name in given if name != "learning_rate"]:
            _check_names(others, type(built))
            raise InputError(f"{others[0]} is an argument of the solver, which is already built; give it there")
        return cast(Solver, cls)
    assert isinstance(cls, type)
    _check_names(given, cls)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        solver: Solver = construct(cls, described, problem=problem, **given) if described else cls(problem, **given)
    return solver


def _check_names(names: Iterable[str], cls: type) -> None:
    for name in names:
        if name not in parameters(cls):
            raise unknown("option", name, [*parameters(pl.Trainer), *parameters(cls), "tolerance", "ckpt_path"])


def _note_how_it_starts(request: Request, resume: Resume | None, setup: Setup) -> None:
    if resume is None:
        if request.ckpt_path is not None:
            request.note("there is no run to resume yet, so this starts one")
        return
    if missing := unrestored_options(resume.checkpoint, setup.trainer):
        request.note(f"a checkpoint does not restore {', '.join(missing)}; give it again to keep it")
    if setup.tolerance is None and setup.trainer.get("max_steps") == resume.step:
        request.note(f"the run has finished its {resume.step} steps; a larger --trainer.max_steps extends it")


def _complete_config(solver: Solver, data: NoiseDataModule, setup: Setup) -> dict[str, Any]:
    if setup.predict_tolerance is not None and setup.tolerance is None:
        raise InputError("predict_tolerance needs a tolerance for Y0 too")
    if setup.predict_tolerance is not None and not (solver.has_value_network and solver.equation.mean_field is None):
        raise InputError(
            "predict_tolerance needs a solver with a value network, such as SumMultiStep2, and no mean field"
        )
    tolerances = {"tolerance": setup.tolerance, "predict_tolerance": setup.predict_tolerance}
    kept = {name: value for name, value in setup.trainer.items() if name != "default_root_dir"}
    return {
        "seed_everything": data.seed,
        **{name: value for name, value in tolerances.items() if value is not None},
        "model": describe(solver),
        "data": {"batch_size": data.batch_size or solver.sizes.default_batch, "stratified": data.stratified},
        "trainer": {"max_steps": solver.first_round_steps(setup.tolerance)} | describe(kept),
    }


def seconds_of(max_time: str | timedelta | dict[str, int] | float | None) -> float | None:
    try:
        return max_time if isinstance(max_time, int | float) else Timer(max_time).time_remaining()
    except (MisconfigurationException, TypeError, AttributeError, ValueError) as error:
        raise InputError(f"trainer.max_time: {error}") from None
