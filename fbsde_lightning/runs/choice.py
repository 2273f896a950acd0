"""The solver for a problem whose user has named none."""

import math
import time
from collections.abc import Collection
from contextlib import suppress

import torch

from ..core.parts import in_float32
from ..equation.checks.lint import lint
from ..equation.checks.probe import OBJECTIONS, Probe
from ..equation.checks.smoothness import has_steps, is_smooth
from ..equation.coefficients import takes
from ..equation.equation import Equation
from ..equation.problem import Problem
from ..equation.scheme.jump_source import sources_of
from ..estimation.correction.importance import plan_importance
from ..model.build import UNUSED_BY_COLLOCATION
from ..networks.inputs import HIGH_DIM
from ..simulation.noise_batch import PILOT, draw_noise
from ..simulation.pilot.pilot import run_pilot
from ..solvers.base import Solver
from ..solvers.collocation import Collocation
from ..solvers.policy_iteration import PolicyIteration
from ..solvers.terminal import Global
from ..solvers.value import SumMultiStep1, SumMultiStep2
from ..training.trainer import train_briefly

# Gauss-Newton shows within a dozen steps whether it will get anywhere.
_TRIAL_STEPS, _TRIAL_PATHS = 12, 128
# Collocation is taken if the trial leaves a mismatch under this share of Y's spread, or of what it began with.
# The equations that it went on to solve left 0.001 to 0.035, and one with a boundary layer at maturity 0.18.
_PROMISING = 0.05
# Under this share the trial goes on, up to two more times.
_UNDECIDED = 0.15
# Its cost grows with the number of Brownian components, and the other solvers' hardly does.
_MOST_BROWNIAN = 32


def choose_solver(
    problem: Problem,
    tolerance: float | None,
    arguments: Collection[str] = (),
    needs_function: bool = False,
    seconds: float | None = None,
) -> type[Solver]:
    """Global is the quickest, but carries its errors forward, and a nonlinear or coupled equation feeds on them.

    `arguments` names those that the solver is to get. A trial of Collocation may take so many `seconds`.
    """
    declared = getattr(problem, "declarations", None)
    if declared is None:
        return Global
    if declared.control:
        return PolicyIteration
    if declared.mean_field:
        return SumMultiStep2
    if Equation(problem).calendar.changes_value:
        return SumMultiStep1 if tolerance is not None and _needs_differences(problem) else SumMultiStep2
    if tolerance is None:
        return SumMultiStep2 if any("z" in takes(problem, name) for name in ("drift", "diffusion")) else Global
    with in_float32():
        dependence = run_pilot(problem).dependence
        if not dependence.needs_training:
            return SumMultiStep2 if needs_function else Global
        if problem.brownian_dim > _MOST_BROWNIAN or set(arguments) & set(UNUSED_BY_COLLOCATION) or lint(problem):
            return SumMultiStep2
        # It may refuse the problem, or ask the terms about states that they object to.
        with suppress(*OBJECTIONS):
            if _collocation_trial(problem, math.inf if seconds is None else seconds) < _PROMISING:
                return Collocation
    return SumMultiStep2


def _needs_differences(problem: Problem) -> bool:
    """The jump network hedges a vector mark only as far as u is linear. The value network's difference hedges all.

    That costs more for each point, and pays where a few components jump, and the driver needs no integral of it.
    """
    if not any(source.law.counted and 1 < source.law.mark_dim <= HIGH_DIM for source in sources_of(problem)):
        return False
    with in_float32():
        return not run_pilot(problem).dependence.driver_uses_jump_term


def _collocation_trial(problem: Problem, seconds: float) -> float:
    """The share of the mismatch that a short fit leaves. Only a try tells whether u is smooth enough.

    Its seed is fixed, so the choice is the same for every run of a problem. A trial that runs out of time has failed,
    since the fit itself would take ten times as long.
    """
    deadline = time.monotonic() + seconds
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(0)
        solver = Collocation(problem)
        pilot = solver.pilot
        smooth = is_smooth(pilot.equation, pilot.x, pilot.move_scale, pilot.value_scale)
        if not smooth or has_steps(Probe(pilot.equation, pilot.sample)) or plan_importance(solver.fitted()).active:
            return math.inf
        before = max(_mismatch(solver), 1.0)
        for seed, steps in enumerate((_TRIAL_STEPS, 2 * _TRIAL_STEPS, 2 * _TRIAL_STEPS)):
            time_left = None if seconds == math.inf else deadline - time.monotonic()
            if train_briefly(solver, seed, steps, time_left) < steps:
                return math.inf
            left = _mismatch(solver) / before
            if not _PROMISING <= left < _UNDECIDED:
                break
    return left


def _mismatch(solver: Solver) -> float:
    with solver.evaluating():
        path = solver.trajectory(draw_noise(solver.equation, _TRIAL_PATHS, _TRIAL_STEPS, PILOT))
    return float((path.errors()[0].square().mean(0).sqrt() / solver.scale).max().nan_to_num(math.inf))
