"""Paths of an equation that is not solved yet, on which g stands in for Y."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.derivatives import slopes
from ...core.deterministic import sums_to_the_end
from ...equation.coefficients import Point
from ...equation.dates.brownian_bridge import Passage
from ...equation.equation import Equation
from ...equation.scheme.euler import z_from_gradient
from ..noise_batch import Noise, StepNoise
from ..rollout import Policy, States, Steering, over_dates, roll_forward


class Trial(NamedTuple):
    states: States
    targets: Tensor
    """(steps + 1, paths, k): what each path pays from just after each date on."""
    reach: Tensor
    """(steps, paths, 1): the chance of reaching each date inside the domain."""


def trial_paths(
    equation: Equation,
    noise: Noise,
    offsets: Tensor,
    shares: Tensor | None = None,
    held: Tensor | None = None,
    policy: Policy | None = None,
    groups: int = 1,
) -> Trial:
    """Paths on which g(X) plus an offset for each date stands in for Y, and a share of g's own Z, or 0, for Z.

    With `held`, g is taken on those paths instead. The paths may form `groups`, of which each has a mean of its own.
    """
    stand_ins = []

    def feedback(date: int, segment: Equation, point: Point, step: StepNoise) -> Steering:
        y, z = segment.terminal(point.x if held is None else held[date]) + offsets[date], segment.zero_z(point.x)
        stand_ins.append(z if shares is None else shares[date, :, None] * z_of_terminal(segment, point._replace(y=y)))
        return Steering(y, stand_ins[-1])

    def group_means(values: Tensor) -> Tensor:
        if groups == 1:
            return values.mean(0).expand_as(values)
        return values.unflatten(0, (groups, -1)).mean(1).repeat_interleave(len(values) // groups, 0)

    states = roll_forward(equation, noise, feedback, policy)
    x, t = states.x, equation.dates(len(noise.initial))
    targets = [equation.terminal(x[-1])]
    # Without a learned value there is no stopping rule, and events are decided by the mean of what follows.
    calendar, steps = equation.calendar.with_exercise_dates_of(None), states.noise.by_date()
    insides = []
    for date, segment in reversed(list(enumerate(equation.by_step()))):
        following, inside = targets[-1], torch.ones_like(t[0])
        point = Point(t[date], x[date], targets[0], stand_ins[date])
        point = point if states.control is None else point._replace(control=states.control[date])
        if calendar.changes_value:
            passage = Passage(segment, point, steps[date].jumps, t[date + 1], states.arrived[date])
            operator = calendar.after_step(date + 1, passage)
            following = operator.linearised(group_means(following)[None]).on_date(0).settle(following)
            inside = inside if operator.survival is None else operator.survival[0]
        targets.append(following + segment.driver(point._replace(y=group_means(following))) * segment.dt)
        insides.append(inside)
    reach = torch.stack([torch.ones_like(t[0]), *insides[:0:-1]]).cumprod(0)
    return Trial(states, torch.stack(targets[::-1]), reach)


def whole_groups(equation: Equation, rows: int) -> int:
    size = 1 if equation.population is None else equation.population.size
    return max(rows // size, 1) * size


def z_of_terminal(equation: Equation, point: Point) -> Tensor:
    return z_from_gradient(equation.diffusion(point), slopes(equation.terminal, point.x)[0])


def with_spread_of_y(equation: Equation, x: Tensor, targets: Tensor) -> Tensor:
    """The trial's driver saw the mean of Y alone. Where a component lives on the spread of Y, it gets that part too."""
    t, at_mean = equation.dates(x.shape[1]), targets[:-1].mean(1, keepdim=True).expand_as(targets[:-1])
    terminal = equation.terminal(x[:-1].flatten(0, 1)).view_as(at_mean)

    def gained(segment: Equation, point: Point) -> Tensor:
        return segment.driver(point) * segment.dt

    stand_ins = at_mean + terminal - terminal.mean(1, keepdim=True), at_mean
    with_spread, without = (over_dates(equation, gained, Point(t, x, y)) for y in stand_ins)
    more = torch.cat([sums_to_the_end(with_spread - without), torch.zeros_like(targets[:1])])
    # A component with a spread of its own is left alone, since a steep driver would blow this guess up.
    size = more.flatten(0, 1).std(0)
    lives_on_it = size.isfinite() & (size > 3 * targets.flatten(0, 1).std(0)) & (terminal.flatten(0, 1).std(0) == 0)
    return torch.where(lives_on_it, targets + more, targets)
