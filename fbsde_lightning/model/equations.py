"""A solver's problem on each grid, device and precision that it is asked for."""

from dataclasses import replace
from typing import NamedTuple

import torch

from ..core.errors import InputError
from ..core.parts import in_float32
from ..equation.checks.dependence import traced_dependence
from ..equation.checks.probe import Probe
from ..equation.coefficients import Point
from ..equation.equation import CPU, Equation
from ..equation.grid import Grid
from ..equation.problem import Problem
from ..equation.scheme.refinement import Refiner
from ..simulation.pilot.pilot import Pilot, with_traced


class Start(NamedTuple):
    time: float
    state: tuple[float, ...]


class Equations:
    """It builds each equation once, since the checks behind a finer grid take time."""

    def __init__(self, problem: Problem, pilot: Pilot) -> None:
        self.refiner = Refiner(problem, pilot.step_fitter, pilot.sample)
        self.problem, self.pilot = problem, pilot
        self._held: dict[tuple[Grid, torch.device, torch.dtype], Equation] = {}

    def for_problem(self, problem: Problem) -> "Equations":
        """For a problem so close to this one that the pilot's scales, and the networks, serve it too."""
        pilot = self.pilot
        with in_float32():
            step_fitter = pilot.step_fitter.for_another_problem()
            equation = Equation(problem, fit_step=step_fitter)
            known = len(pilot.equation.sources)
            # Jumps that the argument switches on go unhedged, which adds noise but no bias.
            if _layout(equation, known) != _layout(pilot.equation, known):
                raise InputError("that changes the dimensions, the jumps or the dates that the networks were built for")
            probe = Probe(equation, pilot.sample)
            # The moved argument may be a factor that was zero.
            dependence, decisions = (
                pilot.dependence.joined(traced_dependence(probe)),
                with_traced(pilot.decisions, probe),
            )
        if len(equation.sources) > known and dependence.driver_uses_jump_term:
            raise InputError("the driver would read jumps that the networks were not built for")
        changed = replace(pilot, equation=equation, step_fitter=step_fitter, dependence=dependence, decisions=decisions)
        # One count for all sides, so that they share their noise.
        return Equations(
            problem, replace(changed, jump_counts=[*pilot.jump_counts, *[1.0] * (len(equation.sources) - known)])
        )

    @property
    def in_float64(self) -> Equation:
        """The problem as its reference is computed, on the CPU."""
        return self.on(self.pilot.equation.grid, CPU, torch.float64)

    def on(self, grid: Grid, device: torch.device, dtype: torch.dtype, start: Start | None = None) -> Equation:
        if start is not None:
            return self.on(grid, device, dtype).started_at(grid.index(start.time), start.state)
        if (grid, device, dtype) in self._held:
            return self._held[grid, device, dtype]
        if grid != self.pilot.equation.grid and (reason := self.refiner.why_not):
            raise InputError(f"this run was refined to {grid.steps} time steps, but {reason}")
        with torch.inference_mode(False), torch.no_grad():
            equation = Equation(self.refiner.on(grid), device, dtype, self.pilot.step_fitter)
        # While torch traces, the tensors are stand-ins that must not be kept.
        if not torch.compiler.is_compiling():
            self._held[grid, device, dtype] = equation
        return equation


def _layout(equation: Equation, sources: int) -> tuple[object, ...]:
    calendar = equation.calendar
    laws = [(type(source.law), source.law.mark_dim, source.law.has_exponent) for source in equation.sources[:sources]]
    features = equation.features(Point(equation.times[:1, None], equation.start[None])).shape
    dates = len(calendar.period_ends), [type(event) for event in calendar.events]
    return equation.dim, equation.value_dim, equation.brownian_dim, laws, features, dates, equation.population
