"""The solver for a problem whose user has named none."""

from ..equation.problem import Problem
from .base import Solver
from .terminal import Global
from .value import SumMultiStep2


def choose_solver(problem: Problem, tolerance: float | None) -> type[Solver]:
    """Global has the most accurate Y0 where it works, and the multi-step solver works on everything."""
    declared = getattr(problem, "declarations", None)
    if declared is None:
        return Global
    needs_values = any(feature is not None for feature in (declared.exercise, declared.watch, declared.mean_field))
    return SumMultiStep2 if needs_values or tolerance is not None else Global
