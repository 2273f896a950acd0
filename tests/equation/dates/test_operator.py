"""The operator on random events, against the formula that it stands for."""

import torch
from hypothesis import given
from hypothesis import strategies as st

import fbsde_lightning as fl
from fbsde_lightning.equation.dates.event import Arrivals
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
