"""A barrier or an American right on a part of X that fades within a step.

Such a part reaches its peaks between the dates, on all the grids alike. So X is moved by one step's noise, and followed
without noise. A move whose effect fades as much in one step as in the next three is too fast for the grid.
"""

from torch import Tensor

from ...equation.checks.probe import Probe
from ...equation.coefficients import call
from ...equation.dates.barrier import Barrier
from ...equation.scheme.euler import diffuse
from ..sampling.continuous_exercise import has_continuous_right
from .finding import Evidence, Finding
from .term_changes import flow_line

# Of a move's effect. A single mode reaches this when one step takes about half of it.
_FAST_SHARE = 0.1


def fast_boundaries(evidence: Evidence) -> Finding:
    calendar, grid = evidence.model.equation.calendar, evidence.model.grid
    if evidence.why_not_finer:
        return Finding()
    # A right is offered on the trained grid's dates, and a barrier is watched on the finest grid too.
    if has_continuous_right(evidence.model.equation) and _is_fast(
        _refined_probe(evidence, 1), "obstacle", by_jumps=True
    ):
        fast = "obstacle"
    # A jump across a barrier is seen, however soon it fades.
    elif calendar.acts_continuously(Barrier) and _is_fast(_refined_probe(evidence, 4), "domain", by_jumps=False):
        fast = "domain"
    else:
        return Finding()
    warning = f"the {fast} reads a part of X that fades within a step of {grid.longest:.2g}: take more time_steps"
    return Finding([warning], cure=lambda _: grid.refined(4))


def _refined_probe(evidence: Evidence, factor: int) -> Probe:
    return Probe(evidence.model.refiner.equation_on(evidence.model.grid.refined(factor)), evidence.probe.point)


def _is_fast(probe: Probe, method: str, by_jumps: bool) -> bool:
    equation, point = probe.equation, probe.point
    moved = [point.x + diffuse(equation.diffusion(point), probe.brownian())] if equation.brownian_dim else []
    moved += [source.after(point, probe.one_jump_of(source)) for source in equation.sources if by_jumps]

    def along_the_flow(x: Tensor) -> list[Tensor]:
        states = flow_line(equation, point.at(x))
        return [call(equation.problem, method, point.at(states[index])) for index in (0, 1, -1)]

    unmoved = along_the_flow(point.x)
    for x in moved:
        first, second, last = (
            (new - old).nan_to_num(0.0, 0.0, 0.0) for new, old in zip(along_the_flow(x), unmoved, strict=True)
        )
        # Only a move that raises the obstacle can call for exercise.
        counts = first > 0
        fast = ((2 * (first - second) - (first - last)) * counts).sum(0)
        if (fast > _FAST_SHARE * (first * counts).sum(0)).any():
            return True
    return False
