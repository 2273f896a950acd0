"""What the Newton step leaves on the paths after a rare jump, where a regression stands in for the networks."""

import torch
from torch import Tensor

from ...core.derivatives import slopes
from ...equation.coefficients import Point
from ...equation.dates.operator import times_vector
from ...equation.equation import Equation
from ...model.trajectory import Trajectory
from ...simulation.rollout import advance, on_steps, over_dates
from ..correction.adjoint import linearise
from ..correction.duality import gap_under_the_hedge
from ..correction.importance import after_rare_jumps, likelihood_ratios, weighted_shortfalls
from ..correction.regression import Regression
from ..correction.second_order import Errors, second_differences
from .finding import Evidence, Finding

# Of what the paths pay. A larger error is worth a word, since more training does not reduce it.
_WORTH_A_NOTE = 1e-3


def values_after_rare_jumps(evidence: Evidence) -> Finding:
    """What a path goes on to pay is the true Y plus noise, so to read that for Y errs by more than the fit does."""
    sampler, model = evidence.sampler, evidence.model
    if (regression := sampler.regression) is None or (ratios := likelihood_ratios(evidence.paths)) is None:
        return Finding()
    path, rare, dependence = (
        sampler.as_corrected(evidence.paths),
        after_rare_jumps(evidence.paths),
        model.structure.dependence,
    )
    adjoint, errors = linearise(model, path, None).weighted(ratios), weighted_shortfalls(path, ratios)
    on_steps_after = []
    if dependence.nonlinear:
        time_left = (path.equation.maturity - path.t[:-1]).sqrt()
        on_steps_after.append(over_dates(path.equation, _beyond_the_tangent, path.points, errors))
        on_steps_after.append(second_differences(model, path, None, Errors(errors, errors / time_left, errors), False))
    if dependence.coupled:
        on_steps_after.append(_steered_by_the_fit(regression, path))
    totals = [adjoint.carry_back(path, torch.where(rare[:-1], term, 0), 0 * path.y)[0] for term in on_steps_after]
    if model.structure.observed_decisions.present:
        totals.append(gap_under_the_hedge(path, adjoint.discount * ratios[..., None], rare))
    sizes = (total.mean(0).abs() + total.std(0) / len(total) ** 0.5 for total in totals)
    error = sum(sizes, torch.zeros_like(path.terminal[0])).cpu().double().numpy()
    note = "part of the error comes from the paths after a rare jump, which training does not reach"
    return Finding(
        part="training", error=error, notes=[note] * bool((error > _WORTH_A_NOTE * evidence.payoff_size).any())
    )


def _beyond_the_tangent(segment: Equation, point: Point, change: Tensor) -> Tensor:
    [slope] = slopes(lambda y: segment.driver(point._replace(y=y)), point.value)
    moved = segment.driver(point._replace(y=point.value + change))
    return (moved - segment.driver(point) - times_vector(slope, change)) * segment.dt


def _steered_by_the_fit(regression: Regression, path: Trajectory) -> Tensor:
    """(steps, batch, k): what each step would gain if the regression had steered it, and not the networks."""
    landed = []
    for steps, segment in path.equation.segments:
        shift = None if path.shift is None else path.shift[steps].flatten(0, 1)
        moved = advance(segment, on_steps(path.points, steps), shift, path.noise.on_dates(steps))
        landed.append(moved.unflatten(0, (steps.stop - steps.start, -1)))
    times = path.equation.times[:-1]
    return regression.at(times, torch.cat(landed))[0] - regression.at(times, path.arrived)[0]
