"""The forward roll-out."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..equation.equation import Equation
from ..equation.stepping import TimedJumps, timed
from ..noise.jumps import JumpStep, map_jumps
from ..noise.source import Source, derive_seed
from .batches import Noise, StepNoise


class Control(NamedTuple):
    """What steers X over one step."""

    y: Tensor
    z: Tensor | None = None
    shift: Tensor | None = None
    """(n, m): theta, where X is to be driven by dW + theta dt."""


# From the date's number, the equation of its step, t, X and the step's noise.
Feedback = Callable[[int, Equation, Tensor, Tensor, StepNoise], Control]


def roll_forward(equation: Equation, noise: Noise, feedback: Feedback | None = None) -> tuple[Tensor, Noise]:
    """X (steps + 1, batch, d), and the noise that drove it. Without `feedback`, X must not depend on Y or Z.

    The noise that comes back differs for Cox jumps only, whose counts are drawn here as the state becomes known.
    """
    x = noise.initial
    control = Control(x.new_zeros(len(x), equation.value_dim), equation.zero_z(x))
    cox = any(kind.law.state_dependent for kind in equation.sources)
    streams = cox_streams(equation, noise.seed)
    states, counted = [x], []
    steps = zip(equation.by_step(), equation.dates(len(x))[:-1].unbind(), noise.by_date(), strict=True)
    for date, (view, t, step) in enumerate(steps):
        if cox:
            step = with_counts(view, t, x, step, streams)
            counted.append(step.jumps)
        if feedback is not None:
            control = feedback(date, view, t, x, step)
        x = advance(view, t, x, control, step)
        states.append(x)
    if cox:
        jumps = (JumpStep._make(map(torch.stack, zip(*one, strict=True))) for one in zip(*counted, strict=True))
        noise = replace(noise, jumps=tuple(jumps))
    return torch.stack(states), noise


def advance(view: Equation, t: Tensor, x: Tensor, control: Control, step: StepNoise) -> Tensor:
    brownian = step.brownian if control.shift is None else step.brownian.add(control.shift, alpha=view.dt)
    return view.step(t, x, control.y, view.zero_z(x) if control.z is None else control.z, brownian, step.jumps)


def cox_streams(equation: Equation, seed: int) -> list[Source]:
    """One for each source, so that no source's counts depend on how many numbers another has used."""
    seeds = [derive_seed(seed, kind.index) if kind.index else seed for kind in equation.sources]
    return [Source(own, equation.start.device, equation.start.dtype) for own in seeds]


def with_counts(view: Equation, t: Tensor, x: Tensor, step: StepNoise, streams: list[Source]) -> StepNoise:
    """The step's noise, with the counts of its Cox sources drawn at the intensity that x gives."""
    jumps, group = list(step.jumps), view.population
    for kind, drawn, stream in zip(view.sources, step.jumps, streams, strict=True):
        if not kind.law.state_dependent:
            continue
        if group is not None and kind.index in group.jumps:
            leaders = slice(None, None, group.size)
            expected = kind.intensity(t[leaders], x[leaders]) * view.dt
            first = kind.law.at_intensity(map_jumps(lambda field: field[leaders], drawn), stream, expected)  # noqa: B023
            counted = map_jumps(group.to_all, first)
        else:
            counted = kind.law.at_intensity(drawn, stream, kind.intensity(t, x) * view.dt)
        jumps[kind.index] = timed(counted, drawn.arrivals) if isinstance(drawn, TimedJumps) else counted
    return step._replace(jumps=tuple(jumps))


def over_dates(equation: Equation, function: Callable[..., Tensor], *fields: Tensor) -> Tensor:
    """function(equation of the steps, *rows) on fields (steps, batch, ...), in one call for each run of equal steps."""
    pieces = [
        function(view, *(field[steps].flatten(0, 1) for field in fields)).unflatten(0, (steps.stop - steps.start, -1))
        for steps, view in equation.segments
    ]
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces)
