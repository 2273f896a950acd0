"""A copy of a trained solver for a slightly different problem, or for another starting point."""

import copy
from dataclasses import replace

import numpy as np

from ..core.errors import InputError
from ..core.parts import in_float32
from ..equation.checks.dependence import Dependence, find_dependence
from ..equation.coefficients import Point
from ..equation.equation import Equation
from ..equation.grid import Grid
from ..equation.problem import Problem
from ..model.equations import Equations, Start
from ..solvers.base import Solver
from ..solvers.plain_trainer import train_briefly
from ..training.data import NoiseDataModule

# The weights are nearly right already, and the full rate would shake them.
_RATE_SHARE = 0.3


def variant(
    solver: Solver, problem: Problem | None = None, start: Start | None = None, grid: Grid | None = None
) -> Solver:
    """It has the solver's weights. The solver itself is left as it is."""
    shared = (solver.problem, solver.pilot, solver.equations)
    other = copy.deepcopy(solver, {id(item): item for item in shared})
    grid = grid or solver.stage.grid
    if problem is not None:
        grid = _matching_grid(grid, solver.problem.declarations.grid, problem.declarations.grid)
        _give_problem(other, problem)
    other.stage = replace(solver.stage, grid=grid, start=start)
    if other.martingale is not None and problem is not None:
        other.martingale.follow(other.equation, other.pilot.dependence)
    return other


def _give_problem(solver: Solver, problem: Problem) -> None:
    pilot = solver.pilot
    with in_float32():
        step_fitter = pilot.step_fitter.for_another_problem()
        equation = Equation(problem, fit_step=step_fitter)
        if _layout(equation) != _layout(pilot.equation):
            raise InputError("that changes the dimensions, the jumps or the dates that the networks were built for")
        found = find_dependence(equation, pilot.sample, pilot.value_scale)
    dependence = Dependence(*(before or now for before, now in zip(pilot.dependence, found, strict=True)))
    solver.problem = problem
    solver.pilot = replace(pilot, equation=equation, step_fitter=step_fitter, dependence=dependence)
    solver.equations, solver.backward_scheme.dependence = Equations(problem, solver.pilot), dependence


def _layout(equation: Equation) -> tuple[object, ...]:
    calendar = equation.calendar
    laws = [(type(source.law), source.law.mark_dim, source.law.has_exponent) for source in equation.sources]
    features = equation.features(Point(equation.times[:1, None], equation.start[None])).shape
    dates = len(calendar.event_dates), [type(event) for event in calendar.events]
    return equation.dim, equation.value_dim, equation.brownian_dim, laws, features, dates, equation.population


def _matching_grid(trained: Grid, old: Grid, new: Grid) -> Grid:
    """The trained grid, with as many steps, stretched so that it holds the new problem's dates."""
    if old.knots == new.knots:
        return trained
    if len(old.knots) != len(new.knots):
        raise InputError("that changes the number of dates that the networks were built for")
    return Grid(tuple(np.interp(trained.knots, old.knots, new.knots).tolist()), trained.counts)


def fine_tune(solver: Solver, steps: int, seed: int, seconds: float | None = None) -> int:
    """Variants that are given one seed see the same noise, so that their errors stay alike. Returns the steps taken."""
    rate, device = solver.learning_rate, solver.device
    solver.learning_rate = _RATE_SHARE * rate
    solver.optimising.scheduler = None
    taken = train_briefly(solver, NoiseDataModule(solver.problem, seed=seed), steps, seconds)
    solver.learning_rate = rate
    solver.to(device)
    return taken
