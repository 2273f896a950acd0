"""How the terms that a step holds fixed change within that step, along the paths."""

from functools import partial

import torch
from torch import Tensor

from ...core.derivatives import slopes
from ...equation.checks.probe import Probe
from ...equation.coefficients import Point
from ...equation.equation import Equation
from ...equation.scheme.euler import flow, flow_rates, mean_growth
from ...equation.scheme.step_fitting import uses_default_step
from ...model.fitted import FittedModel
from ...model.trajectory import Trajectory
from ...simulation.noise_batch import ESTIMATE, draw_noise
from ...simulation.rollout import cox_streams, on_steps, with_counts
from .finding import Evidence, still_inside

# As the finest grid of the estimate has.
QUARTERS = 4


def _reading_the_state(evidence: Evidence) -> set[str]:
    reading = {name for name, form in evidence.probe.forms.items() if "x" in form.reads}
    # A step of the problem's own does not hold the coefficients.
    return reading if uses_default_step(evidence.model.equation.problem) else reading - {"drift", "diffusion"}


def started_by_events(evidence: Evidence, model: FittedModel, paths: Trajectory) -> dict[str, Tensor]:
    """By term, (steps, any): the mean fast part after each date, less what it would be if no event had moved X."""
    arrived, inside = torch.cat([paths.x[:1], paths.arrived[:-1]]), still_inside(paths)
    moved, reading = ((arrived != paths.x[:-1]).any(2) & inside).any(1), _reading_the_state(evidence)
    found: dict[str, Tensor] = {}
    fine = model.on(model.grid.refined(QUARTERS)).with_population(paths.equation.population)
    for steps, segment in fine.segments:
        first = steps.start // QUARTERS
        if not len(dates := first + moved[first : steps.stop // QUARTERS].nonzero()[:, 0]):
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
    for _ in range(QUARTERS):
        states.append(segment.step(point.at(states[-1]), brownian, jumps))
    return states


def changes_within_steps(
    evidence: Evidence, model: FittedModel, paths: Trajectory, count: int
) -> dict[str, list[Tensor]]:
    """By term, each (steps, count, any): its value on a date, its changes, and what the grids pass over.

    The changes are over a quarter step and a whole one. Only X moves, so that a change in time, which another check
    finds, is not taken for a fast one.
    """
    pieces, reading = [], _reading_the_state(evidence)
    fine = model.on(model.grid.refined(QUARTERS)).with_population(paths.equation.population)
    noise, points = draw_noise(fine, count, 0, ESTIMATE), paths.points.mapped(lambda field: field[:, :count])
    streams = cox_streams(fine, noise.seed)
    for steps, segment in fine.segments:
        start = on_steps(points, slice(steps.start // QUARTERS, steps.stop // QUARTERS))
        if not (before := _terms(segment, start, start.x, reading)):
            return {}
        states = [start.x]
        for quarter in range(QUARTERS):
            point = start._replace(t=start.t + quarter * segment.dt, x=states[-1])
            step = noise.on_dates(slice(steps.start + quarter, steps.stop, QUARTERS))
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
    position = (rows % count + 0.5).to(line) * (QUARTERS / count)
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
