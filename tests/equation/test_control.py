"""How a control is declared, what is refused, and which controls are admissible."""

import math

import pytest
import torch
from control_problems import Storage
from helpers import in_float64, solve, warnings_of
from hypothesis import given
from hypothesis import strategies as st

import fbsde_lightning as fl
from fbsde_lightning.equation.coefficients import Point
from fbsde_lightning.equation.control import Box, admissible_over_a_step
from fbsde_lightning.equation.equation import Equation
from fbsde_lightning.model.control_scheme import random_parts
from fbsde_lightning.noise.source import Source

pytestmark = pytest.mark.rough


class Steered(fl.Problem):
    def __init__(self, control=None, unit=1.0, **options):
        self.unit = unit
        super().__init__(initial_state=1.0, time_steps=8, control=control or fl.Minimize(), **options)

    def drift(self, t, x, y, control):
        return control / self.unit

    def diffusion(self, t, x, y):
        return torch.full_like(x, 0.5)

    def driver(self, t, x, y, z, jump_term, control):
        return x**2 + (control / self.unit) ** 2

    def terminal(self, x):
        return x**2


def steered(**methods):
    return type("Steered", (Steered,), methods)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"low": 1, "high": 0}, "not be above"),
        ({"low": math.inf}, "not be above"),
        ({"low": [0, 0], "high": [1, 1, 1]}, "same length"),
        ({"low": "zero"}, "must be a number"),
        ({"high": math.nan}, "must be a number"),
        ({"low": 0, "choices": [1, 2]}, "not both"),
        ({"choices": []}, "list of finite numbers"),
        ({"choices": [[1, 2], [3]]}, "equally long"),
    ],
)
def test_a_wrong_declaration_is_refused(arguments, message):
    with pytest.raises(fl.InputError, match=message):
        fl.Maximize(**arguments)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Steered(control=(0, 1)), r"Maximize\(low, high\)"),
        (lambda: Steered(mean_field=fl.MeanField()), "with a mean field"),
        (lambda: Steered(exercise=2), "with early exercise"),
        (lambda: Steered(value_dim=2), "several components"),
        (lambda: Steered(discrete=True), "discrete"),
        (lambda: Steered(jumps=fl.VarianceGammaJumps(0.2, 0.0, 0.1)), "infinitely many jumps"),
        (steered(step=lambda self, t, x, y, brownian, jumps: x + brownian), "a step of its own"),
        (steered(drift=lambda self, t, x, y, control: control - y), "reads y or z"),
        (lambda: steered(event_value=lambda self, t, x, y: y.clamp(max=1))(events=2), "an event that decides"),
        (steered(drift=lambda self, t, x, y, control: torch.from_numpy(control.numpy())), "autograd"),
        (steered(driver=lambda self, t, x, y, z, control: x**2 + control**2), "control in the place of jump_term"),
        (steered(drift=lambda self, t, x, control: control), r"as in drift\(self, t, x, y, control\)"),
        (steered(__init__=lambda self: fl.Problem.__init__(self, initial_state=1.0)), "none is declared"),
        (lambda: Steered(fl.Maximize([0, 2])), "the control has 2 components"),
        (steered(drift=fl.Problem.drift, driver=fl.Problem.driver), "no method takes it"),
        (steered(control_bounds=lambda self, t, x: x), "must return low and high"),
        (steered(control_bounds=lambda self, t, x: (x, 1.2)), "leaves no control at t = "),
        (lambda: Steered(fl.Maximize()), "seems to be unbounded"),
    ],
)
def test_what_does_not_combine_is_refused_by_name(make, message):
    with pytest.raises(fl.InputError, match=message):
        fl.PolicyIteration(make())


def test_a_misplaced_mean_is_refused_too_if_it_is_read():
    def player(driver):
        terms = {"terminal": lambda self, x: x, "diffusion": lambda self, t, x, y: 1 + 0 * x, "driver": driver}
        return type("Player", (fl.Problem,), terms)(initial_state=0.0, time_steps=2, mean_field=fl.MeanField(4))

    with pytest.raises(fl.InputError, match="mean in the place of jump_term"):
        fl.Global(player(lambda self, t, x, y, z, mean: x - mean))
    assert not fl.Global(player(lambda self, t, x, y, z, mean: x)).lint_warnings


def test_a_rate_that_only_the_driver_reads_is_no_helper():
    class Seller(Steered):
        def intensity(self, t, x, control):
            return (-control.square()).exp()

        def driver(self, t, x, y, z, jump_term, control):
            return control**2 + self.intensity(t, x, control)

    assert "only jumps=Cox" in fl.PolicyIteration(Seller(jumps=fl.CompoundPoisson(1.0, -1.0))).lint_warnings[0]


def test_each_solver_names_the_one_that_fits():
    with pytest.raises(fl.InputError, match=r"has a control; use PolicyIteration$"):
        fl.Global(Steered())
    with pytest.raises(fl.InputError, match=r"has no control; use .*Global"):
        fl.PolicyIteration(fl.Merton(time_steps=2))


def test_helpers_with_the_new_names_are_left_alone():
    class Older(fl.Merton):
        control = 3.0

        def policy(self, x):
            return x

        def control_bounds(self):
            raise AssertionError

    class Optional(fl.Problem):
        def drift(self, t, x, y, control=2.0):
            return 0 * x + control

        def control_bound(self, t, x):
            return x

        def terminal(self, x):
            return x

    assert Older(time_steps=2).reference() == fl.Merton(time_steps=2).reference()
    assert not fl.Global(Older(time_steps=2)).lint_warnings
    solution = fl.solve(Optional(initial_state=0.0, time_steps=2), max_steps=2, enable_progress_bar=False)
    assert solution.result["estimate"]["corrected_y0"] == pytest.approx([2.0])
    assert not solution.solver.lint_warnings and solution.simulate(2).control is None
    with pytest.raises(fl.InputError, match="has no control"):
        solution.policy(0.0, 0.0)


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e6])
def test_the_size_of_a_free_control_is_found(unit):
    centre, width = fl.PolicyIteration(Steered(unit=unit)).pilot.control_range
    # The best constant control is -9/14.
    assert -1.1 < centre / unit < -0.3 and 0.2 < width / unit < 3


@given(st.floats(0, 1), st.floats(-2, 2))
def test_a_step_never_overfills_a_store(stock, wanted):
    problem = Equation(Storage()).problem
    wanted = min(max(wanted, -2.0 * (stock > 0)), 2.0 * (stock < 1))
    point = Point(torch.zeros(1, 1), torch.tensor([[50.0, stock]]), control=torch.tensor([[wanted]]))
    reached = stock + float(admissible_over_a_step(problem, point)) * problem.dt
    assert reached == pytest.approx(min(max(stock + wanted * problem.dt, 0), 1), abs=0.01 * 2 * problem.dt)


def test_a_bound_on_a_choice_keeps_it_in_float64():
    problem = steered(control_bounds=lambda self, t, x: (0.1, 0.2))(fl.Minimize(choices=[0.1, 0.2, 0.3]))
    equation = in_float64(problem)
    box = Box.at(equation.problem, Point(equation.times[:1, None], equation.start[None]))
    assert box.holds(equation.control.choices[:, None])[:, 0].tolist() == [True, True, False]


def test_an_event_that_turns_the_sign_is_never_converged():
    solution = solve(steered(event_value=lambda self, t, x, y: 5 - y)(events=2), None, 2)
    assert not solution.result["converged"] and "falls as y rises" in warnings_of(solution)


def test_a_network_of_ones_own_and_float64():
    def network(inputs, outputs):
        return torch.nn.Linear(inputs, outputs)

    for options in ({"solver": fl.PolicyIteration(Steered(), value_network=network)}, {"precision": "64-true"}):
        problem = options["solver"].problem if "solver" in options else Steered()
        [(low, high)] = solve(problem, **{"solver": None, "steps": 3} | options).result["estimate"]["interval"]
        assert low < 1.25 < high


@given(st.integers(0, 7), st.sampled_from([None, [0.5], [0.3, 0.7]]))
def test_the_parts_of_a_step_tile_it_and_shrink_toward_the_end_of_its_period(date, events):
    paying = type("Paying", (Steered,), {"event_value": lambda self, t, x, y: y + 1})
    equation = Equation(paying(events=events) if events else Steered())
    dates, step = equation.times[date].expand(400, 1), equation.by_step()[date]
    parts = torch.cat(random_parts(step, dates, Source(0, dates.device, dates.dtype)), 1).unique(dim=0)
    starts, spans, weights = parts.T
    assert torch.allclose(starts + spans, torch.cat([starts[1:], equation.times[date + 1, None]]), atol=1e-5)
    assert starts[0] == dates[0] and starts[-1] + spans[-1] < equation.times[date + 1]
    assert (spans.diff() < 0).all() and weights.mean() == pytest.approx(1, abs=1e-4)
