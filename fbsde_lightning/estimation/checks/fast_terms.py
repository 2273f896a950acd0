"""Terms that change faster along the paths than the finest grid can follow.

A step holds each term at its first value. If a term has a part that fades within a small share of the step, that
part's integral is in proportion to the step on all the grids, and extrapolation removes it, with no sign of error.

Such a part changes as much over a quarter of a step as over the whole. A part that the grids follow changes four times
as much over the whole, both in its mean and in its mean square. So twice the first change, less the second, is
positive only for a fast part. Its time scale is under the quarter step, which bounds what is lost.

An event may start such a part on too few paths to stand out from the noise. So what it starts is measured path by
path, without noise.

A term may also be narrow in a state that hardly spreads, such as a clock, and lie between the points of all the grids.
So each path also reads it at a time of its own within each step, along its flow.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.derivatives import slopes
from ...equation.checks.probe import Probe
from ...equation.coefficients import Point
from ...equation.equation import Equation
from ...equation.grid import Grid
from ...equation.scheme.euler import flow, flow_rates, mean_growth
from ...equation.scheme.step_fitting import uses_default_step
from ...model.fitted import FittedModel
from ...model.trajectory import Trajectory
from ...simulation.noise_batch import ESTIMATE, draw_noise
from ...simulation.rollout import cox_streams, on_steps, with_counts
from .finding import Evidence, Finding, still_inside

_PATHS, _QUARTERS = 512, 4
# In standard errors. The mean is tried on every date and for every term, so noise must not pass on any.
_FOR_A_MEAN, _FOR_A_SQUARE = 4.0, 2.0
# So many rounds of splitting reach 1/4096 of a step.
_ROUNDS = 6
# Of the tolerance: what the split steps may still miss.
_AIM = 0.25
# What no grid shows calls for another round at about a fifth of the size at which the rest does.
_UNSHOWN_WEIGHT = 5.0
# Below this the finding is rounding, and no tolerance is so tight.
_NEGLIGIBLE = 1e-6


class _Losses(NamedTuple):
    """As shares of the answer."""

    mean: Tensor
    """(steps,): what extrapolation may remove of a fast mean, or what the grids pass over."""
    variance: float
    """The same of fast noise."""
    curvature: Tensor
    """(steps,): the error of second order in the step, from a mean that changes quickly. The grids do show this."""

    @property
    def by_step(self) -> Tensor:
        return _UNSHOWN_WEIGHT * self.mean + self.curvature


def fast_terms(evidence: Evidence) -> Finding:
    """A fast mean, as after a start in a spike, calls for shorter steps there. Fast noise calls for them everywhere."""
    if evidence.why_not_finer:
        return Finding()
    losses = _losses(evidence, evidence.model, evidence.paths)
    share, curvature = min(float(losses.mean.sum()) + losses.variance, 1.0), float(losses.curvature.sum())
    if not share + curvature > _NEGLIGIBLE:
        return Finding()
    local = float(losses.mean.sum()) >= losses.variance
    return Finding(share=share, shown=curvature, cure=partial(_split, evidence, losses) if local else None)


def _losses(evidence: Evidence, model: FittedModel, paths: Trajectory) -> _Losses:
    size = paths.equation.population.size if paths.equation.population else 1
    count, lengths = min(max(_PATHS // size, 1) * size, paths.y.shape[1]), paths.equation.times.diff().view(-1, 1, 1)
    inside = still_inside(paths)[:, :count, None]
    mean = curvature = between = 0 * lengths[:, 0, 0]
    variance, started = 0.0, _started_by_events(evidence, model, paths)
    for name, fields in _changes(evidence, model, paths, count).items():
        start, quarter, whole, passed = (field.nan_to_num(0.0, 0.0, 0.0) * inside for field in fields)
        scale = _scale(evidence, name, (start.abs() * lengths).sum(0).mean(0)).clamp(min=1e-30)
        quarter, whole = quarter * lengths / scale, whole * lengths / scale
        fast = 2 * quarter.mean(1).abs() - whole.mean(1).abs() - _error(2 * quarter - whole, 1)
        of_events = (started[name] * lengths[:, 0] / scale).abs() if started else torch.zeros_like(fast)
        mean = mean + (torch.maximum(fast, of_events) / _QUARTERS).amax(1)
        # Neighbouring paths have neighbouring times, so their differences tell the noise of the mean.
        passed = passed * lengths / scale
        between = between + (passed.mean(1).abs() - _error(passed.diff(dim=1), 1) / 2**0.5).relu().amax(1)
        # For a fading mean, the first value of a step misses about an eighth of this, beyond the first order.
        nonlinear = _QUARTERS * quarter - whole
        curvature = curvature + (nonlinear.mean(1).abs() - _error(nonlinear, 1)).relu().amax(1) / 8
        # Y is linear in the driver's integral, so only its mean counts.
        if name != "driver":
            squares = (2 * quarter.square() - whole.square()).sum(0) / _QUARTERS
            variance += float((squares.mean(0) - _error(squares, 0, _FOR_A_SQUARE)).relu().amax())
    return _Losses(torch.maximum(mean, between), variance, curvature)


def _error(samples: Tensor, dim: int, multiple: float = _FOR_A_MEAN) -> Tensor:
    return multiple * samples.std(dim) / samples.shape[dim] ** 0.5


def _scale(evidence: Evidence, name: str, integral: Tensor) -> Tensor:
    """The change in a term's integral that would move Y by about its own size."""
    if name == "driver":
        return integral.new_tensor(evidence.payoff_size)
    if name == "intensity":
        return torch.minimum(integral, integral.sqrt())
    return {"discount": torch.ones_like(integral), "drift": evidence.state_scale, "variance": integral}[name]


def _reading_the_state(evidence: Evidence) -> set[str]:
    reading = {name for name, form in evidence.probe.forms.items() if "x" in form.reads}
    # A step of the problem's own does not hold the coefficients.
    return reading if uses_default_step(evidence.model.equation.problem) else reading - {"drift", "diffusion"}


def _started_by_events(evidence: Evidence, model: FittedModel, paths: Trajectory) -> dict[str, Tensor]:
    """By term, (steps, any): the mean fast part after each date, less what it would be if no event had moved X."""
    arrived, inside = torch.cat([paths.x[:1], paths.arrived[:-1]]), still_inside(paths)
    moved, reading = ((arrived != paths.x[:-1]).any(2) & inside).any(1), _reading_the_state(evidence)
    found: dict[str, Tensor] = {}
    fine = model.on(model.grid.refined(_QUARTERS)).with_population(paths.equation.population)
    for steps, segment in fine.segments:
        first = steps.start // _QUARTERS
        if not len(dates := first + moved[first : steps.stop // _QUARTERS].nonzero()[:, 0]):
            continue
        start = paths.points.mapped(partial(_on_dates, dates))
        after, before = (_fast_parts(segment, start.at(x), reading) for x in (start.x, _on_dates(dates, arrived)))
        for name in after:
            change = (after[name] - before[name]).nan_to_num(0.0, 0.0, 0.0).unflatten(0, (len(dates), -1))
            by_step = found.setdefault(name, change.new_zeros(len(moved), change.shape[2]))
            by_step[dates] = (change * inside[dates, :, None]).mean(1)
    return found


def _on_dates(dates: Tensor, field: Tensor) -> Tensor:
    return field[dates].flatten(0, 1)


def _fast_parts(segment: Equation, start: Point, reading: set[str]) -> dict[str, Tensor]:
    """On each row, along its flow."""
    states, parts = flow_line(segment, start), {}
    first, early, late = (_terms(segment, start, states[index], reading) for index in (0, 1, -1))
    for name, term in first.items():
        quarter, whole = early[name] - term, late[name] - term
        parts[name] = quarter.sign() * (2 * quarter.abs() - whole.abs()).relu()
    return parts


def flow_line(segment: Equation, start: Point) -> list[Tensor]:
    """The states after none to four of the segment's steps, without noise."""
    point, states = segment.completed("step", start), [start.x]
    brownian, jumps = start.x.new_zeros(len(start.x), segment.brownian_dim), Probe(segment, start).no_jumps()
    for _ in range(_QUARTERS):
        states.append(segment.step(point.at(states[-1]), brownian, jumps))
    return states


def _changes(evidence: Evidence, model: FittedModel, paths: Trajectory, count: int) -> dict[str, list[Tensor]]:
    """By term, each (steps, count, any): its value on a date, its changes, and what the grids pass over.

    The changes are over a quarter step and a whole one. Only X moves, so that a change in time, which another check
    finds, is not taken for a fast one.
    """
    pieces, reading = [], _reading_the_state(evidence)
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
        passed = _passed_over(segment, start, before, reading, count)
        pieces.append({name: [at, early[name] - at, late[name] - at, passed[name]] for name, at in before.items()})
    return {
        name: [torch.cat(field).unflatten(0, (-1, count)) for field in zip(*(p[name] for p in pieces), strict=True)]
        for name in pieces[0]
    }


def _passed_over(
    segment: Equation, start: Point, before: dict[str, Tensor], reading: set[str], count: int
) -> dict[str, Tensor]:
    """Without noise: a term at some time in the step, less the straight line between the finest grid's points.

    `segment` has the quarter steps. The paths' times are spread evenly over the step.
    """
    states = flow_line(segment, start)
    line, rows = torch.stack(states), torch.arange(len(start.x), device=start.x.device)
    position = (rows % count + 0.5).to(line) * (_QUARTERS / count)
    share, first = (position % 1)[:, None], position.long()
    between = _terms(segment, start, line[first, rows].lerp(line[first + 1, rows], share), reading)
    on_dates = [before, *(_terms(segment, start, x, reading) for x in states[1:])]
    passed = {}
    for name, term in between.items():
        values = torch.stack([terms[name] for terms in on_dates])
        passed[name] = term - values[first, rows].lerp(values[first + 1, rows], share)
    return passed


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


def _split(evidence: Evidence, losses: _Losses, tolerance: float) -> Grid:
    """The worst steps are split, and tried again with the same networks, until little is left."""
    model, known = evidence.model, evidence.paths
    for _ in range(_ROUNDS):
        lost = losses.by_step
        factor = _QUARTERS if lost.sum() > _QUARTERS * _AIM * tolerance else 2
        model = model.with_grid(model.grid.refined_where_worst(lost.tolist(), factor))
        equation = model.equation.with_population(known.equation.population).with_tilts(known.equation.tilts)
        batch = model.sizes.evaluation_batch(equation, _PATHS)
        with model.evaluating():
            losses = _losses(evidence, model, model.paths(equation, evidence.sampler.noise(equation, batch, 0, 0)))
        if losses.by_step.sum() < _AIM * tolerance or model.grid.steps > 4 * evidence.model.grid.steps:
            break
    return model.grid
