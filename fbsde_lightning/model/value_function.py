"""The learned u(t, x), at points of the caller's choice."""

from functools import lru_cache

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..equation.coefficients import Point
from ..equation.dates.brownian_bridge import Passage
from ..equation.dates.exercise import Exercise, Stopping
from ..equation.dates.operator import DateOperator
from ..equation.equation import CPU, Equation
from ..noise.source import Source
from .backward_scheme import BackwardScheme, ValueScheme
from .build import ValueOfState

# Their mean is then within a sixtieth of one player's spread.
_PLAYERS = 4096


class ValueFunction:
    """Its methods take the equation on any grid, since the networks take the time as an input.

    Attributes:
        everywhere: Whether there is a value after time 0. There is none where Y is carried forward.
        has_network: Whether the value depends on the state at all.
    """

    def __init__(self, scheme: BackwardScheme) -> None:
        self._scheme = scheme
        self.everywhere, self.has_network = isinstance(scheme, ValueScheme), scheme.value.network is not None

    def initial(self, equation: Equation) -> Tensor:
        """(k,): Y0."""
        return self.on_date(*_at_the_start(equation))[-1]

    def initial_continuation(self, equation: Equation) -> Tensor:
        """(k,): Y just after anything that happens on the first date."""
        equation, date, x = _at_the_start(equation)
        return self.continuation(equation, date, equation.calendar.state_after(0, x))[-1]

    def continuation(self, equation: Equation, date: Tensor, x: Tensor) -> Tensor:
        """The value network on the dates with these numbers (n,), and g at maturity."""
        baseline, last = self._scheme.value.baseline(equation), date.clamp(max=equation.steps - 1)
        inputs = self._scheme.inputs(equation, equation.times[last, None], x)
        y = self._scheme.value(inputs, baseline[last.clamp(max=len(baseline) - 1)])
        return torch.where(date[:, None] == equation.steps, equation.terminal(x), y)

    def continuation_on(self, equation: Equation, date: int, x: Tensor) -> Tensor:
        """The same on one date, which is quicker."""
        if date == equation.steps:
            return equation.terminal(x)
        inputs = self._scheme.inputs(equation, equation.times[date].expand(len(x), 1), x)
        return self._scheme.value(inputs, self._scheme.value.baseline(equation)[date])

    def on_arrival(self, equation: Equation, date: int, passage: Passage) -> Tensor:
        """Y just before a date, at the end of a step that leads to it."""
        value = self.continuation_on(equation, date, equation.calendar.state_after(date, passage.landed))
        return equation.calendar.after_step(date, passage).value(value[None], self._scheme.floor)[0]

    def on_arrivals(self, equation: Equation, arrived: Tensor, operator: DateOperator) -> Tensor:
        """The same at the end of every step, (steps, n, k), from the states there and their operator."""
        calendar, dates = equation.calendar, range(1, equation.steps + 1)
        after = torch.stack(list(map(calendar.state_after, dates, arrived))) if calendar.moves_state else arrived
        date = torch.tensor(dates, device=after.device).repeat_interleave(after.shape[1])
        value = self.continuation(equation, date, after.flatten(0, 1))
        return operator.value(value.unflatten(0, after.shape[:2]), self._scheme.floor)

    def on_date(self, equation: Equation, date: Tensor, x: Tensor, on_date: Tensor | None = None) -> Tensor:
        """Y just before those dates, or just after them on the rows where `on_date` (n, 1) does not hold."""
        if not equation.calendar.events:
            return self.continuation(equation, date, x)
        operator, after = equation.calendar.at_points(date, x, on_date)
        return operator.value(self.continuation(equation, date, after).clamp(min=self._scheme.floor)[None])[0]

    def interpolated(self, equation: Equation, t: Tensor, x: Tensor) -> Tensor:
        """Between two dates it is a straight line. A right that lapsed on the earlier date no longer counts."""
        t, x = torch.as_tensor(t).to(equation.start).reshape(-1, 1), torch.as_tensor(x).to(equation.start)
        t = t.expand(x.shape[0], 1)
        if equation.population is not None:
            equation = equation.with_population(equation.population._replace(size=x.shape[0], counted=x.shape[0]))
        earlier, later, share = bracket(equation, t)
        before = self.on_date(equation, earlier, x, share[:, None] == 0)
        y = before.lerp(self.on_date(equation, later, x), share[:, None])
        known = (t >= 0) & (t <= equation.maturity * (1 + 1e-6))
        if not self.everywhere:
            at_start = t == 0
            if equation.problem.initial_distribution is None:
                at_start = at_start & ((x - equation.start).abs() <= 1e-5 * equation.start.abs()).all(1, keepdim=True)
            known = known & (at_start | (earlier[:, None] == equation.steps))
        return torch.where(known, y, torch.nan)

    def should_exercise(self, equation: Equation, t: Tensor, x: Tensor) -> Tensor | None:
        """(n,), for times (n, 1). Between dates, the right is weighed against the interpolated value of waiting."""
        if (exercise := equation.calendar.find(Exercise)) is None:
            return None
        earlier, later, share = bracket(equation, t)
        on_date, waiting = share[:, None] == 0, []
        for date, applies in ((earlier, on_date), (later, None)):
            operator, after = equation.calendar.at_points(date, x, applies)
            waiting.append(operator.later_than(Stopping).value(self.continuation(equation, date, after)[None]))
        value = waiting[0][0].lerp(waiting[1][0], share[:, None])
        # At maturity nothing is left to wait for, so whatever pays is taken.
        value = torch.where(earlier[:, None] == equation.steps, value - 1e-6 * value.abs(), value)
        stopping = exercise.value_map(Point(t, x), exercise.acts_at(earlier, on_date))
        return stopping.exercises(value, self._scheme.floor)[:, 0]

    def network_inputs(self, equation: Equation, t: Tensor, x: Tensor) -> Tensor:
        return self._scheme.inputs(equation, t, x)

    def network_gradient(self, equation: Equation, t: Tensor, x: Tensor) -> Tensor:
        """(n, k, d)"""
        return ValueOfState(self._scheme.inputs, self._scheme.value).gradient(equation, t, x)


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


def _at_the_start(equation: Equation) -> tuple[Equation, Tensor, Tensor]:
    """The equation, the dates and the states, of which the last is the initial state."""
    x = equation.start[None]
    if equation.mean_field is not None:
        equation, x = equation.among(first_players(equation), x)
    return equation, torch.zeros(len(x), dtype=torch.long, device=x.device), x


def bracket(equation: Equation, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For times (n, 1): the numbers of the dates on each side (n,), and the share of the way to the later one."""
    times = equation.times
    later = (t >= times[:-1]).sum(1).clamp(1, equation.steps)
    share = ((t[:, 0] - times[later - 1]) / (times[later] - times[later - 1])).clamp(0, 1)
    share = torch.where((share - share.round()).abs() < 1e-4, share.round(), share)
    return torch.where(share == 1, later, later - 1), torch.where(share == 0, later - 1, later), share % 1
