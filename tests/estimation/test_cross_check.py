"""A slice of the cross-check in several states, and the independent truths themselves."""

import numpy as np
import pytest
import torch
from crosscheck import manufactured
from crosscheck.cases import draw_case, without_shortcuts
from crosscheck.differences import true_value
from helpers import covers, miss, solve
from torch.distributions import Normal

import fbsde_lightning as fl


def to_tolerance(problem, tolerance):
    return fl.solve(problem, tolerance=tolerance, seed=1, enable_progress_bar=False, logger=False).result


# An affine model, a mean field, an American right with two raw sources, a regulator, and choices on a coarse grid.
@pytest.mark.parametrize("seed", [9, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (15, 1, 5, 19))])
def test_a_random_equation_in_several_states_is_right(seed):
    case = draw_case(seed)
    result = to_tolerance(case.problem, case.tolerance)
    assert case.several_states and result["converged"]
    assert covers(result["estimate"], case.truth(0.0, None).value, within=case.tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "jump", "drift"])
def test_a_manufactured_solution_holds_only_with_each_term_of_its_dynamics(method):
    problem = manufactured.manufactured(3)
    silenced = {"jump": lambda self, t, x, mark, source=0: 0 * x, "drift": lambda self, t, x, y: 0 * x}
    changed = type("Changed", (type(problem),), {method: silenced[method]} if method else {})
    assert (miss(solve(changed(3), None, 30), problem.truth().value) > 0.01) == bool(method)


@pytest.mark.slow
def test_the_answer_is_the_same_with_every_shortcut_switched_off():
    problem = draw_case(9).problem
    general = without_shortcuts(problem)
    assert not fl.Global(problem).pilot.dependence.needs_training
    assert all(fl.Global(general).pilot.dependence[index] for index in (0, 2, 4, 5, 6))
    (low, high), (other_low, other_high) = (
        solve(each, "SumMultiStep2", 60, tolerance=0.02).result["estimate"]["interval"][0]
        for each in (problem, general)
    )
    assert low <= other_high and other_low <= high


def test_the_generator_draws_every_kind():
    drawn = [manufactured.draw_kinds(seed) for seed in range(400)]
    assert all({kinds[name] for kinds in drawn} == set(odds) for name, odds in manufactured.FEATURES.items())


class BermudanMerton(fl.Problem):
    """In the log of the price."""

    def __init__(self):
        jumps = fl.CompoundPoisson(1.0, Normal(torch.tensor(-0.1).double(), 0.2), compensated=False)
        super().__init__(initial_state=0.0, exercise=4, jumps=jumps)

    def drift(self, t, x, y):
        return 0 * x + 0.06 - 0.02 - np.expm1(-0.1 + 0.02)

    def diffusion(self, t, x, y):
        return 0 * x + 0.2

    def driver(self, t, x, y, z, jump_term):
        return -0.06 * y

    def obstacle(self, t, x):
        return (1.1 - x.exp()).relu()

    def terminal(self, x):
        return self.obstacle(None, x)


def test_finite_differences_meet_the_lattice_with_jumps_and_decisions():
    truth = true_value(BermudanMerton(), 0.0, 0.3, reach=20.0)
    reference = fl.Merton(1.0, 0.06, 0.2, 1.0, -0.1, 0.2, payoff=fl.Put(1.1), exercise=4).reference()
    assert truth.converged and truth.value == pytest.approx(reference, rel=3e-4)


def test_finite_differences_say_when_they_have_not_converged():
    assert not true_value(BermudanMerton(), 30.0, 30.0, levels=3).converged
