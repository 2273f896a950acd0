"""The operator on random events, against the formula that it stands for."""

from dataclasses import dataclass

import pytest
import torch
from helpers import covers, solve
from hypothesis import given
from hypothesis import strategies as st

import fbsde_lightning as fl
from fbsde_lightning.equation.dates import calendar as calendar_module
from fbsde_lightning.equation.dates.event import Arrivals, Decisions, Event
from fbsde_lightning.equation.dates.operator import Settlement, ValueMap
from fbsde_lightning.equation.dates.scheduled import ScheduledEvent
from fbsde_lightning.equation.equation import Equation

DATES = st.none() | st.lists(st.sampled_from([0.25, 0.5, 0.75, 1.0]), min_size=1, unique=True)


class Contract(fl.Problem):
    def obstacle(self, t, x):
        return x

    def domain(self, t, x):
        return 1 - x

    def exit_value(self, t, x):
        return t + 0 * x

    def event_value(self, t, x, y):
        return (0.5 * y + x.square()).clamp(max=0.8)


@given(DATES, DATES, DATES)
def test_watch_then_exercise_then_the_event(watch, exercise, events):
    problem = Contract(initial_state=0.0, time_steps=4, watch=watch, exercise=exercise, events=events)
    calendar, (x, after) = Equation(problem).calendar, torch.randn(2, 4, 50, 1)
    operator = calendar.after_steps(Arrivals(range(1, 5), x, list))
    for place, time in enumerate([0.25, 0.5, 0.75, 1.0]):
        before = problem.event_value(time, x[place], after[place]) if time in (events or ()) else after[place]
        before = torch.maximum(before, x[place]) if time in (exercise or ()) else before
        before = torch.where(x[place] < 1, before, time) if time in (watch or ()) else before
        at_points, _ = calendar.at_points(torch.full((50,), place + 1), x[place])
        for found in (
            operator.value(after)[place],
            operator.linearised(after).settle(after)[place],
            operator.on_date(place).value(after[place, None])[0],
            at_points.value(after[place, None])[0],
        ):
            assert torch.allclose(found, before, atol=1e-6)


@dataclass(frozen=True)
class Recovery(ValueMap):
    share: torch.Tensor
    paid: torch.Tensor

    def apply(self, after, floor):
        return self.share * after + self.paid

    def tangent(self, after, before, floor):
        return Settlement(self.share.unsqueeze(-1), self.paid)


class Default(Event):
    """A tenth of the value is lost for a hundredth of X, and X then doubles. It borrows the schedule `watch`."""

    argument, methods, name = "watch", (), "a default"

    def value_map(self, point, acts):
        return Recovery(1 - 0.1 * acts.to(point.x), 0.01 * point.x * acts)

    def moved(self, point):
        return 2 * point.x

    def decisions(self, arrived, values):
        return Decisions()

    def cash_flows(self, point):
        return [0.01 * point.x]


class Coupons(fl.Problem):
    def diffusion(self, t, x, y):
        return 0.1 * x

    def event_value(self, t, x, y):
        return y + x

    def terminal(self, x):
        return x


def test_a_new_kind_of_event_needs_nothing_outside_its_class(monkeypatch):
    monkeypatch.setattr(calendar_module, "EVENT_KINDS", (Default, ScheduledEvent))
    solution = solve(Coupons(initial_state=1.0, time_steps=4, watch=[0.0, 0.4], events=[0.4]), None, 150)
    # X is 2 after the first date and 4 after the second, where the coupon sees it doubled.
    before_the_second = 0.9 * (4 + 4) + 0.02
    assert covers(solution.result["estimate"], [0.9 * before_the_second + 0.01], within=0.003)
    assert solution.predict(0.4, 2.0).y.item() == pytest.approx(before_the_second, rel=0.03)
