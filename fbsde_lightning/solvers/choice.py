"""The solver for a problem whose user has named none."""

from ..core.parts import in_float32
from ..equation.calling import takes
from ..equation.problem import Problem
from ..simulation.pilot import run_pilot
from .base import Solver
from .terminal import Global
from .value import SumMultiStep2


def choose_solver(problem: Problem, tolerance: float | None) -> type[Solver]:
    """Global is the quickest, but carries its errors forward, and a nonlinear or coupled equation feeds on them."""
    declared = getattr(problem, "declarations", None)
    if declared is None:
        return Global
    if declared.exercise or declared.watch or declared.mean_field:
        return SumMultiStep2
    if tolerance is None:
        return SumMultiStep2 if any("z" in takes(problem, name) for name in ("drift", "diffusion")) else Global
    with in_float32():
        dependence = run_pilot(problem).dependence
    return SumMultiStep2 if dependence.coupled or dependence.nonlinear else Global
