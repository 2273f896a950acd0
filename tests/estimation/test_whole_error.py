"""The answer is that of the continuous-time equation, its interval holds, and the verdict can be trusted."""

import math

import pytest
import torch
from helpers import covers, miss, result, solve, warnings_of, without
from user_equations import EQUATIONS, HPW, Asian, CIRBond, Entropic, MertonOption, Quadratic

import fbsde_lightning as fl


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "name", "solver"),
    [
        (lambda: Asian(10), "asian", "Global"),
        (lambda: CIRBond(steps=25), "cir_bond", "SumLocalReg"),
        (lambda: Entropic(steps=12), "entropic", "SumMultiStep2"),
        (lambda: fl.HJB(dim=1, time_steps=10), "hjb_1", "Global"),
        (lambda: Quadratic(5.0, 20), "quadratic_5", "Global"),
    ],
)
def test_the_answer_is_free_of_the_grids_error(make, name, solver):
    solution, truth = solve(make(), solver, 150), EQUATIONS[name][1]
    assert abs(solution.y0[0] / truth[0] - 1) > 0.03
    assert miss(solution, truth) < 0.012
    assert covers(solution.result["estimate"], truth, within=0.05)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: without(Asian, "drift")(10), "asian"),
        (lambda: without(CIRBond, "driver")(steps=10), "cir_bond"),
        (lambda: without(Entropic, "driver")(steps=6), "entropic"),
        (lambda: without(fl.HJB, "driver")(dim=1, time_steps=4), "hjb_1"),
        (lambda: without(Quadratic, "driver")(5.0, 4), "quadratic_5"),
    ],
)
def test_those_answers_are_missed_with_a_term_switched_off(make, name):
    assert miss(solve(make(), steps=20), EQUATIONS[name][1]) > 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "name"), [(lambda: Quadratic(20.0, 25), "quadratic_20"), (lambda: HPW(5, steps=25), "oscillating_5")]
)
def test_a_steep_driver_does_not_diverge(make, name):
    assert miss(solve(make(), "SumMultiStep2", 200), EQUATIONS[name][1]) < 0.03
    assert miss(solve(without(type(make()), "driver")(steps=4), steps=20), EQUATIONS[name][1]) > 0.5


@pytest.mark.slow
def test_a_rate_that_blows_up_is_lowered():
    solution = solve(HPW(2, steps=10), "Global", 150, learning_rate=3.0)
    assert "went back" in " ".join(solution.result["estimate"]["notes"])
    assert abs(solution.y0[0]) < 2


def test_the_newton_step_sees_through_coupling():
    solution = solve(fl.Merton(time_steps=10, coupling=1.0), steps=60)
    assert solution.result["error"] > 2e-3
    assert miss(solution) * 0.2715 < solution.result["error"] / 3
    assert covers(solution.result["estimate"], solution.result["reference"], within=0.1)


def test_the_parts_add_up_and_the_answer_leads(cli):
    shown = cli("fit", "--model.problem", "CGMY", "--model.problem.threshold", 0.15, "--model.problem.time_steps", 4)
    estimate = result()["estimate"]
    assert shown.out.splitlines()[1].split()[0] == "Answer"
    assert "truncation: a lower threshold" in shown.out
    assert sum(part for [part] in estimate["parts"].values()) == pytest.approx(
        estimate["interval"][0][1] - estimate["corrected_y0"][0]
    )
    assert covers(estimate, result()["reference"], within=0.1)
    assert repr(fl.load("lightning_logs/version_0/checkpoints/last.ckpt")).startswith("Solution(0.1")


class Odd(fl.Problem):
    def __init__(self, offset):
        super().__init__(initial_state=0.0, time_steps=4)
        self.offset = offset

    def diffusion(self, t, x, y):
        return torch.ones_like(x)

    def terminal(self, x):
        return x.tanh() + self.offset


@pytest.mark.slow
def test_a_zero_can_pass_but_a_small_rough_value_cannot():
    assert solve(Odd(0.0), steps=300).result["converged"]
    for problem in (Odd(1e-3), MertonOption("call", 220.0, 5)):
        assert "its error may be" in warnings_of(solve(problem, steps=100))


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        lambda: fl.BlackScholes(50, 0.03, 15, time_steps=10, payoff=fl.Call(55)),
        lambda: fl.CGMY(50, 0.03, 1.2, 6, 7, 1.97, time_steps=10, payoff=fl.Call(55)),
        lambda: fl.BlackScholes(time_steps=3, payoff=fl.Call(9)),
    ],
)
def test_a_sample_that_misses_what_matters_is_flagged(problem):
    assert "what matters" in warnings_of(solve(problem(), steps=30))


def test_a_volatility_in_percent_gets_a_hint(caplog):
    fl.BlackScholes(volatility=15)
    assert "15 means 1,500%" in caplog.text


class Cached(fl.Problem):
    """Euler's step for dX = X dt, with its factor worked out once."""

    def __init__(self, steps=5):
        super().__init__(initial_state=1.0, time_steps=steps)
        self.factor = 1 + self.dt

    def step(self, t, x, y, brownian, jumps):
        return x * self.factor

    def terminal(self, x):
        return x


class FromItsArgument(Cached):
    def __init__(self, steps=5):
        super().__init__(steps)
        self.factor = 1 + 1 / steps


class Frozen(Cached):
    def __init__(self):
        super().__init__()
        self.factor = 1.2


@pytest.mark.parametrize("cls", [Cached, FromItsArgument])
def test_a_class_that_has_worked_something_out_from_its_step_is_built_again(cls):
    assert miss(solve(cls(), steps=20), [math.e]) < 2e-3


def changed_afterwards():
    problem = Cached()
    problem.factor = 1.1
    return problem


@pytest.mark.parametrize(("make", "value"), [(Frozen, 1.2**5), (changed_afterwards, 1.1**5)])
def test_one_that_cannot_be_refined_says_so(make, value):
    estimate = solve(make(), steps=20).result["estimate"]
    assert estimate["corrected_y0"] == pytest.approx([value], rel=1e-5)
    assert not estimate["continuous_time"]
    assert "that of its grid" in estimate["notes"][0]


def test_the_smart_grid_is_discrete_by_definition():
    assert (
        "discrete by definition" in solve(fl.SmartGrid(days=1, steps_per_day=6), steps=2).result["estimate"]["notes"][0]
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SumMultiStep1", "SumMultiStepReg"])
def test_todays_delta_comes_from_the_paths(name):
    assert solve(fl.Merton(time_steps=10), name, 200).predict(0, 1).gradient.item() == pytest.approx(0.75175, rel=0.01)
