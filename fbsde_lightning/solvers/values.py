"""u(t, x) at points of the caller's choice."""

from functools import lru_cache

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..equation.declarations import Occasions
from ..equation.equation import CPU, Equation
from ..noise.source import Source
from ..simulation.stopping import on_dates
from .tracing import Tracer, ValueTracer

_PLAYERS = 4096


@lru_cache(maxsize=8)
def _players(law: Distribution) -> Tensor:
    """A sample of the initial law, moved to have the law's own mean where that is known."""
    sample = Source(0, CPU, torch.float64).draw(law, _PLAYERS).reshape(_PLAYERS, -1)
    try:
        return sample + (law.mean.reshape(-1) - sample.mean(0)).nan_to_num(0.0, 0.0, 0.0)
    except NotImplementedError:
        return sample


def first_players(equation: Equation) -> Tensor:
    """(players, d): a mean field's population at time 0."""
    law = equation.problem.initial_distribution
    return equation.start[None] if law is None else _players(law).to(equation.start)


def initial_value(tracer: Tracer, equation: Equation) -> Tensor:
    """(k,)"""
    x = equation.start[None]
    if equation.mean_field is not None:
        equation, x = equation.among(first_players(equation), x)
    return value_on_date(tracer, equation, torch.zeros(len(x), dtype=torch.long, device=x.device), x)[-1]


def continuation(tracer: Tracer, equation: Equation, date: Tensor, x: Tensor) -> Tensor:
    """The value network on the dates with these numbers (n,), and g at maturity."""
    baseline, last = tracer.value.baseline(equation), date.clamp(max=equation.steps - 1)
    inputs = tracer.inputs(equation, equation.times[last, None], x)
    y = tracer.value(inputs, baseline[last.clamp(max=len(baseline) - 1)])
    return torch.where(date[:, None] == equation.steps, equation.terminal(x), y)


def value_on_date(
    tracer: Tracer, equation: Equation, date: Tensor, x: Tensor, stopping: Tensor | None = None
) -> Tensor:
    """The same, with exercise and the domain taken into account on the rows where `stopping` (n, 1) holds."""
    y, t, problem = continuation(tracer, equation, date, x), equation.times[date, None], equation.problem

    def allowed(occasions: Occasions) -> Tensor:
        found = torch.tensor(on_dates(equation, occasions), device=x.device)[date, None]
        return found if stopping is None else found & stopping

    if (exercise := equation.exercise) is not None:
        y = y.clamp(min=tracer.floor)
        y = torch.where(allowed(exercise) | exercise.continuous, torch.maximum(y, problem.obstacle(t, x)), y)
    if (watch := equation.watch) is not None:
        outside = (problem.domain(t, x) <= 0).any(1, keepdim=True)
        y = torch.where(outside & (allowed(watch) | watch.continuous), problem.exit_value(t, x), y)
    return y


def bracket(equation: Equation, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For times (n, 1): the numbers of the dates on each side (n,), and the share of the way to the later one."""
    times = equation.times
    later = (t >= times[:-1]).sum(1).clamp(1, equation.steps)
    share = ((t[:, 0] - times[later - 1]) / (times[later] - times[later - 1])).clamp(0, 1)
    share = torch.where((share - share.round()).abs() < 1e-4, share.round(), share)
    return torch.where(share == 1, later, later - 1), torch.where(share == 0, later - 1, later), share % 1


def interpolated_value(tracer: Tracer, equation: Equation, t: Tensor, x: Tensor) -> Tensor:
    """Between two dates it is a straight line. A right that lapsed on the earlier date no longer counts."""
    t, x = torch.as_tensor(t).to(equation.start).reshape(-1, 1), torch.as_tensor(x).to(equation.start)
    t = t.expand(x.shape[0], 1)
    if equation.population is not None:
        equation = equation.with_population(equation.population._replace(size=x.shape[0], counted=x.shape[0]))
    earlier, later, share = bracket(equation, t)
    before = value_on_date(tracer, equation, earlier, x, share[:, None] == 0)
    y = before.lerp(value_on_date(tracer, equation, later, x), share[:, None])
    known = (t >= 0) & (t <= equation.maturity * (1 + 1e-6))
    if not isinstance(tracer, ValueTracer):
        at_start = t == 0
        if equation.problem.initial_distribution is None:
            at_start = at_start & ((x - equation.start).abs() <= 1e-5 * equation.start.abs()).all(1, keepdim=True)
        known = known & (at_start | (earlier[:, None] == equation.steps))
    return torch.where(known, y, torch.nan)
