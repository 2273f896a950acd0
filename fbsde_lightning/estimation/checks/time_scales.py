"""Checks that the grid sees all that happens in time. A problem that has only its own grid needs none of them."""

from collections.abc import Callable

import numpy as np
import torch

from ...equation.checks.dependence import observed_dependence
from ...equation.checks.probe import Probe
from ...equation.checks.smoothness import step_ignores_diffusion
from ...equation.checks.time_breaks import TimeBreaks, find_boundary_breaks, find_time_breaks
from ...equation.grid import SAME_DATE, Grid
from ..sampling.continuous_exercise import has_too_few_dates
from .finding import Evidence, Finding

# The share of a coefficient's integral that the grids may get wrong before it is named.
_UNSEEN = 3e-3
# Of its spread: how far a barrier or an obstacle may stray between two dates. One that is smooth stays far under it.
_STRAYING = 0.05
# So many halvings reach float32's precision in t.
_ROUNDS = 16
# On the finest grid, one step may differ from two half steps by this share of the move.
_RESOLVED = 0.15
# A driver reads U off lone jumps. On the finest grid, a step may expect this many.
_LONE_JUMPS = 0.5


def time_breaks(evidence: Evidence) -> Finding:
    if evidence.why_not_finer:
        return Finding()
    ahead = evidence.model.ahead(evidence.model.grid)
    found = find_time_breaks(evidence.far_probe, ahead)

    def cure(tolerance: float) -> Grid:
        return _with_more_dates(evidence, find_time_breaks, found, min(_UNSEEN, tolerance / 20))

    warnings = [_unseen("the coefficients change", ahead, found)] if found.share > _UNSEEN else []
    return Finding(warnings, share=found.share, cure=cure if found.share else None)


def boundary_breaks(evidence: Evidence) -> Finding:
    """Nothing bounds what such a change does to the value, so it is always a warning."""
    if evidence.why_not_finer:
        return Finding()
    ahead = evidence.model.ahead(evidence.model.grid)
    found = find_boundary_breaks(evidence.far_probe, ahead)
    if not found.breaks and found.share <= _STRAYING:
        return Finding()
    warning = _unseen("the boundary or the obstacle changes", ahead, found)
    return Finding([warning], cure=lambda _: _with_more_dates(evidence, find_boundary_breaks, found, _STRAYING / 2))


def _unseen(what: str, grid: Grid, found: TimeBreaks) -> str:
    step, dates = int(np.argmax(found.by_step)), ", ".join(f"{time:.6g}" for time in found.breaks[:4])
    advice = f"name them in dates=[{dates}]" if dates else "take more time_steps"
    return f"{what} between dates near t = {sum(grid.times[step : step + 2]) / 2:.3g}, unseen: {advice}"


def _with_more_dates(
    evidence: Evidence, find: Callable[[Probe, Grid], TimeBreaks], found: TimeBreaks, goal: float
) -> Grid:
    """The breaks become dates. Where a change is quick but not abrupt, the steps are split until they follow it."""
    grid = evidence.model.grid
    if found.breaks:
        return grid.including(found.breaks)
    for _ in range(_ROUNDS):
        grid = grid.refined_where_worst(found.by_step, 2)
        found = find(evidence.far_probe, evidence.model.ahead(grid))
        if found.share < goal or grid.steps >= 2 * evidence.model.grid.steps:
            break
    return grid


def faithful_step(evidence: Evidence) -> Finding:
    """On the finest grid, a step must agree with two half steps, and with the diffusion."""
    if evidence.why_not_finer:
        return Finding()
    refiner, grid, point = evidence.model.refiner, evidence.model.grid, evidence.probe.point
    # It is the longest step that is tried, so only where the grid takes about such a step.
    times = torch.tensor(grid.times)
    steps = torch.searchsorted(times, point.t[:, 0] + SAME_DATE * grid.maturity).clamp(1, grid.steps) - 1
    if not (on_long_steps := times.diff()[steps] > grid.longest / 2).any():
        return Finding()
    point = point.rows(on_long_steps)
    if refiner.defect(grid.refined(2), point) > 2 * _RESOLVED and refiner.defect(grid.refined(4), point) > _RESOLVED:
        warning = "the step is unstable or too long for so stiff a drift: take more time_steps"
        return Finding([warning], cure=evidence.halved)
    fine = refiner.equation_on(grid.refined(4))
    if step_ignores_diffusion(Probe(fine, point)):
        return Finding([f"{fine.name}.step does not move X as its diffusion says; make the two agree"], fatal=True)
    return Finding()


def dates_for_a_continuous_right(evidence: Evidence) -> Finding:
    if evidence.why_not_finer or not has_too_few_dates(evidence.model.equation):
        return Finding()
    warning = "an American right needs dates between the events: take more time_steps"
    return Finding([warning], cure=evidence.halved)


def lone_jumps(evidence: Evidence) -> Finding:
    model, probe = evidence.model, evidence.probe
    if not model.structure.dependence.driver_uses_jump_term:
        return Finding()
    # A driver that cannot be traced may only hand the jump term on. This warning would then be false.
    if not observed_dependence(evidence.far_probe, model.spread.cpu().float()).driver_uses_jump_term:
        return Finding()
    counted, ones = [kind for kind in probe.equation.sources if kind.law.counted], torch.ones_like(probe.point.t)
    rate = sum(float(kind.per_unit_time(probe.point, ones * kind.rules.terms.weights.sum()).mean()) for kind in counted)
    if rate * model.equation.dt / (1 if evidence.why_not_finer else 4) <= _LONE_JUMPS:
        return Finding()
    warning = "several jumps fall in one step, which the driver's jump term cannot tell apart: take more time_steps"
    return Finding([warning], cure=evidence.halved)
