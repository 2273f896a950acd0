"""Terms that change faster along the paths than the finest grid can follow.

A step holds each term at its first value. If a term has a part that fades within a small share of the step, that
part's integral is in proportion to the step on all the grids, and extrapolation removes it, with no sign of error.

Such a part changes as much over a quarter of a step as over the whole. A part that the grids follow changes four times
as much over the whole, both in its mean and in its mean square. So twice the first change, less the second, is
positive only for a fast part. Its time scale is under the quarter step, which bounds what is lost.
"""

from itertools import groupby

import torch
from torch import Tensor

from ...core.derivatives import slopes
from ...equation.coefficients import Point
from ...equation.equation import Equation
from ...equation.grid import Grid
from ...equation.scheme.euler import flow, flow_rates, mean_growth
from ...equation.scheme.step_fitting import uses_default_step
from ...simulation.noise_batch import ESTIMATE, draw_noise
from ...simulation.rollout import cox_streams, on_steps, with_counts
from .finding import Evidence, Finding

_PATHS, _QUARTERS = 512, 4
# In standard errors. The mean is tried on every date and for every term, so noise must not pass on any.
_FOR_A_MEAN, _FOR_A_SQUARE = 4.0, 2.0
# Steps are split if they hold this share of the largest one's error.
_WORTH_SPLITTING = 0.05
# Below this the finding is rounding, and no tolerance is so tight.
_NEGLIGIBLE = 1e-6


def fast_terms(evidence: Evidence) -> Finding:
    """A fast mean, as after a start in a spike, calls for shorter steps there. Fast noise calls for them everywhere."""
    if evidence.why_not_finer:
        return Finding()
    paths = evidence.paths
    size = paths.equation.population.size if paths.equation.population else 1
    count = min(max(_PATHS // size, 1) * size, paths.y.shape[1])
    changes = _changes(evidence, count)
    if not changes:
        return Finding()
    lengths = paths.equation.times.diff().view(-1, 1, 1)
    inside, lost_mean, lost_variance = evidence.inside[:, :count, None], 0 * lengths[:, 0, 0], 0.0
    for name, fields in changes.items():
        start, quarter, whole = (field.nan_to_num(0.0, 0.0, 0.0) * inside for field in fields)
        scale = _scale(evidence, name, (start.abs() * lengths).sum(0).mean(0)).clamp(min=1e-30)
        quarter, whole = quarter / scale, whole / scale
        least, most = quarter.mean(1).abs() - _error(quarter, 1), whole.mean(1).abs() + _error(whole, 1)
        lost_mean = lost_mean + ((2 * least - most).relu() * lengths[:, 0] / _QUARTERS).amax(1)
        # Y is linear in the driver's integral, so only its mean counts.
        if name != "driver":
            squares = ((2 * quarter.square() - whole.square()) * lengths.square() / _QUARTERS).sum(0)
            lost_variance += float((squares.mean(0) - _error(squares, 0, _FOR_A_SQUARE)).relu().amax())
    share = min(float(lost_mean.sum()) + lost_variance, 1.0)
    if not share > _NEGLIGIBLE:
        return Finding()
    return Finding(share=share, cure=_split(evidence, lost_mean) if lost_mean.sum() > lost_variance else None)


def _error(samples: Tensor, dim: int, multiple: float = _FOR_A_MEAN) -> Tensor:
    return multiple * samples.std(dim) / samples.shape[dim] ** 0.5


def _scale(evidence: Evidence, name: str, integral: Tensor) -> Tensor:
    """The change in a term's integral that would move Y by about its own size."""
    if name == "driver":
        return integral.new_tensor(evidence.payoff_size)
    if name == "intensity":
        return torch.minimum(integral, integral.sqrt())
    return {"discount": torch.ones_like(integral), "drift": evidence.state_scale, "variance": integral}[name]


def _changes(evidence: Evidence, count: int) -> dict[str, list[Tensor]]:
    """By term, each (steps, count, any): its value on a date, and its change over a quarter step and a whole one.

    Only X moves, so that a change in time, which another check finds, is not taken for a fast one.
    """
    paths, model, pieces = evidence.paths, evidence.model, []
    reading = {name for name, form in evidence.probe.forms.items() if "x" in form.reads}
    if not uses_default_step(model.equation.problem):
        # A step of the problem's own does not hold the coefficients.
        reading -= {"drift", "diffusion"}
    fine = model.on(model.grid.refined(_QUARTERS)).with_population(paths.equation.population)
    noise, points = draw_noise(fine, count, 0, ESTIMATE), paths.points.mapped(lambda field: field[:, :count])
    streams = cox_streams(fine, noise.seed)
    for steps, segment in fine.segments:
        start = on_steps(points, slice(steps.start // _QUARTERS, steps.stop // _QUARTERS))
        if not (before := _terms(segment, start, start.x, reading)):
            return {}
        states = [start.x]
        for quarter in range(_QUARTERS):
            point = start._replace(t=start.t + quarter * segment.dt, x=states[-1])
            step = noise.on_dates(slice(steps.start + quarter, steps.stop, _QUARTERS))
            step = with_counts(segment, point, step, streams)
            states.append(segment.step(point, step.brownian, step.jumps))
        early, late = (_terms(segment, start, x, reading) for x in (states[1], states[-1]))
        pieces.append({name: [term, early[name] - term, late[name] - term] for name, term in before.items()})
    return {
        name: [torch.cat(field).unflatten(0, (-1, count)) for field in zip(*(p[name] for p in pieces), strict=True)]
        for name in pieces[0]
    }


def _terms(segment: Equation, start: Point, x: Tensor, reading: set[str]) -> dict[str, Tensor]:
    """Those that a step holds, and that read the state."""
    point = start.at(x)
    terms: dict[str, Tensor] = {}
    if "driver" in reading:
        [by_y] = slopes(lambda y: segment.driver(point._replace(y=y)), point.value)
        terms |= {"driver": segment.driver(point), "discount": by_y.flatten(1)}
    if "diffusion" in reading:
        squares = segment.diffusion(point).square()
        terms["variance"] = squares if squares.ndim == 2 else squares.sum(2)
    if cox := [kind.intensity(point) for kind in segment.sources if kind.law.state_dependent]:
        terms["intensity"] = torch.cat(cox, 1)
    if reading & {"drift", "jumps"} and uses_default_step(segment.problem):
        terms["drift"] = flow(segment.problem, segment.completed("drift", point))
        if segment.timed:
            # The step follows a component's own pull exactly, and that pull soon undoes what else is lost.
            rates = flow_rates(segment.problem, segment.completed("drift", start)).clamp(max=0)
            terms["drift"] = (terms["drift"] - rates * x) * mean_growth(2 * rates * segment.grid.horizon).sqrt()
    return terms


def _split(evidence: Evidence, lost: Tensor) -> Grid:
    grid = evidence.model.grid
    # The paths may start on a later date of the model's grid.
    stretches, first = list[slice](), grid.steps - len(lost)
    for chosen, steps in groupby((lost > _WORTH_SPLITTING * lost.max()).tolist()):
        last = first + len(list(steps))
        if chosen:
            stretches.append(slice(first, last))
        first = last
    for stretch in reversed(stretches):
        grid = grid.refined_on(stretch, _QUARTERS)
    return grid
