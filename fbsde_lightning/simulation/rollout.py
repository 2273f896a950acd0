"""The forward roll-out."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..equation.coefficients import Point
from ..equation.control import admissible_over_a_step
from ..equation.dates.brownian_bridge import Passage
from ..equation.dates.event import Arrivals
from ..equation.dates.operator import DateOperator
from ..equation.equation import Equation
from ..equation.scheme.euler import TimedJumps, timed
from ..noise.jumps import JumpStep, map_jumps
from ..noise.poisson import Clock
from ..noise.source import Source, derive_seed
from .noise_batch import Noise, StepNoise


class Steering(NamedTuple):
    """What steers X over one step."""

    y: Tensor
    z: Tensor | None = None
    shift: Tensor | None = None
    """(n, m): theta, where X is to be driven by dW + theta dt."""


# From the date's number, the equation of its step, the time and state, and the step's noise.
Feedback = Callable[[int, Equation, Point, StepNoise], Steering]
# From the equation of a step, and the time and state: the control, (n, p).
Policy = Callable[[Equation, Point], Tensor]


class States(NamedTuple):
    x: Tensor
    """(steps + 1, batch, d): X just after each date."""
    noise: Noise
    """The noise that drove it. The counts of Cox jumps are drawn as the state becomes known."""
    arrived: Tensor
    """(steps, batch, d): X at the end of each step, before any event moves it."""
    control: Tensor | None = None
    """(steps, batch, p): as it is held over each step."""


def roll_forward(
    equation: Equation, noise: Noise, feedback: Feedback | None = None, policy: Policy | None = None
) -> States:
    """Without `feedback`, X must not depend on Y or Z."""
    calendar = equation.calendar
    x = calendar.state_after(0, noise.initial)
    steering = Steering(x.new_zeros(len(x), equation.value_dim), equation.zero_z(x))
    cox = any(kind.law.state_dependent for kind in equation.sources)
    streams, clocks = cox_streams(equation, noise.seed), list(noise.clocks)
    states, arrivals, counted, controls = [x], [], [], []
    steps = zip(equation.by_step(), equation.dates(len(x))[:-1].unbind(), noise.by_date(), strict=True)
    for date, (segment, t, step) in enumerate(steps):
        point = Point(t, x)
        if policy is not None:
            controls.append(admissible_over_a_step(segment.problem, point._replace(control=policy(segment, point))))
            point = point._replace(control=controls[-1])
        if cox:
            step = with_counts(segment, point, step, streams, clocks)
            counted.append(step.jumps)
        if feedback is not None:
            steering = feedback(date, segment, point, step)
        arrivals.append(advance(segment, point._replace(y=steering.y, z=steering.z), steering.shift, step))
        x = calendar.state_after(date + 1, arrivals[-1])
        states.append(x)
    if cox:
        jumps = (JumpStep._make(map(torch.stack, zip(*one, strict=True))) for one in zip(*counted, strict=True))
        noise = replace(noise, jumps=tuple(jumps))
    x = torch.stack(states)
    arrived = torch.stack(arrivals) if calendar.moves_state else x[1:]
    return States(x, noise, arrived, torch.stack(controls) if controls else None)


def operator_along(equation: Equation, states: States, points: Point) -> DateOperator:
    """What the paths meet at the end of each step. The points, where the steps start, lead with (steps, batch)."""
    ends = equation.dates(states.x.shape[1])[1:]

    def passages() -> Iterator[Passage]:
        for steps, segment in equation.segments:
            end_time, landed = (field[steps].flatten(0, 1) for field in (ends, states.arrived))
            yield Passage(segment, on_steps(points, steps), states.noise.on_dates(steps).jumps, end_time, landed)

    return equation.calendar.after_steps(Arrivals(range(1, equation.steps + 1), states.arrived, passages))


def advance(segment: Equation, point: Point, shift: Tensor | None, step: StepNoise) -> Tensor:
    """X at the end of the step."""
    brownian = step.brownian if shift is None else step.brownian.add(shift, alpha=segment.dt)
    return segment.step(point, brownian, step.jumps)


def cox_streams(equation: Equation, seed: int) -> list[Source]:
    """One for each source, so that no source's counts depend on how many numbers another has used."""
    seeds = [derive_seed(seed, kind.index) if kind.index else seed for kind in equation.sources]
    return [Source(own, equation.start.device, equation.start.dtype) for own in seeds]


def with_counts(
    segment: Equation,
    point: Point,
    step: StepNoise,
    streams: list[Source],
    clocks: list[Clock | None] | None = None,
) -> StepNoise:
    """The step's noise, with the counts of its Cox sources drawn at the point's intensity. `clocks` move on."""
    jumps, group = list(step.jumps), segment.population
    for kind, drawn, stream in zip(segment.sources, step.jumps, streams, strict=True):
        if not kind.law.state_dependent:
            continue
        if group is not None and kind.index in group.jumps:
            leaders = slice(None, None, group.size)
            expected = kind.intensity(point.rows(leaders)) * segment.dt
            first = kind.law.at_intensity(map_jumps(lambda field: field[leaders], drawn), stream, expected)  # noqa: B023
            counted = map_jumps(group.to_all, first)
        else:
            expected, tilt = kind.intensity(point) * segment.dt, segment.tilts[kind.index] if segment.tilts else None
            drawn_mean = expected if tilt is None else expected * tilt.rate(expected, segment.dt)
            if clocks and (clock := clocks[kind.index]) is not None:
                counted, clocks[kind.index] = clock.advanced(drawn, stream, drawn_mean)
            else:
                counted = kind.law.at_intensity(drawn, stream, drawn_mean)
            counted = counted._replace(expected=expected)
        jumps[kind.index] = timed(counted, drawn.arrivals) if isinstance(drawn, TimedJumps) else counted
    return step._replace(jumps=tuple(jumps))


def on_steps(points: Point, steps: slice) -> Point:
    """From points that lead with (steps, batch), the rows of some steps, one step after the other."""
    return points.mapped(lambda field: field[steps].flatten(0, 1))


def over_dates(equation: Equation, function: Callable[..., Tensor], points: Point, *fields: Tensor) -> Tensor:
    """function(segment, point, *rows) on all steps, in one call for each run of equal steps.

    The points, the fields and the result lead with (steps, batch).
    """
    pieces = []
    for steps, segment in equation.segments:
        rows = function(segment, on_steps(points, steps), *(field[steps].flatten(0, 1) for field in fields))
        pieces.append(rows.unflatten(0, (steps.stop - steps.start, -1)))
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces)
