"""A solver's problem on each grid, device and precision that it is asked for."""

from typing import NamedTuple

import torch

from ..core.errors import InputError
from ..equation.equation import Equation
from ..equation.grid import Grid
from ..equation.problem import Problem
from ..equation.scheme.refinement import Refiner
from ..simulation.pilot.pilot import Pilot


class Start(NamedTuple):
    time: float
    state: tuple[float, ...]


class Equations:
    def __init__(self, problem: Problem, pilot: Pilot) -> None:
        self.refiner = Refiner(problem, pilot.step_fitter, pilot.sample)
        self.pilot = pilot
        self._held: dict[tuple[Grid, torch.device, torch.dtype], Equation] = {}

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
