"""The controller on a made-up quantity, whose parts of the error follow simple laws."""

import time
from types import SimpleNamespace

import numpy as np
from helpers import two_ranks_in_turn
from hypothesis import given
from hypothesis import strategies as st

from fbsde_lightning.equation.grid import Grid
from fbsde_lightning.estimation.checks.checklist import Findings
from fbsde_lightning.estimation.tolerance.budget import Budget
from fbsde_lightning.estimation.tolerance.controller import Controller
from fbsde_lightning.estimation.tolerance.quantity import Plan, Quantity, Training
from fbsde_lightning.estimation.tolerance.remedies import FinerGrid, MoreTraining, ShorterStep
from fbsde_lightning.estimation.verdict import Answer

SIZES = st.floats(0, 0.05)
TOLERANCE = 0.01


class Sums:
    sampled_parts, work = (), 100.0
    diagnostics, findings = SimpleNamespace(refinable=True), Findings([])

    def __init__(self, biases, noise):
        self.biases, self.noise = biases, noise

    def answer(self):
        parts = {"sampling": self.noise / self.work**0.5, **self.biases}
        return Answer(np.ones(1), {name: np.array([size]) for name, size in parts.items()}, np.ones(1))

    def work_for(self, share):
        return (self.noise / share) ** 2

    def economise(self, goal):
        pass

    def sharpen(self, is_done, goal, most_work, deadline):
        while self.work < most_work and not is_done(self.answer()):
            self.work *= 1.02

    def too_short(self):
        return []

    def rough_stretch(self):
        return None

    def confirm(self):
        pass


class MadeUp(Quantity):
    remedies = (ShorterStep(), FinerGrid(), MoreTraining())
    usual_steps = first_steps = 10

    def __init__(self, grid=0.0, training=0.0, step=0.0, truncation=0.0, noise=0.1, training_order=1):
        self.biases = lambda plan: {
            "grid": grid / plan.grid.steps,
            "training": training * (10 / plan.last_step) ** training_order,
            "step": step * plan.step_share**2,
            "truncation": truncation,
        }
        self.noise, self.plans = noise, []

    def first_plan(self):
        return Plan(Grid.through(1.0, 1), 10)

    def train(self, plan, seconds):
        self.plans.append(plan)
        return Training(plan)

    def estimator(self):
        return Sums(self.biases(self.plans[-1]), self.noise)

    def work_of_a_step(self, plan):
        return plan.grid.steps

    def bytes_of_a_step(self, plan):
        return 0


@given(SIZES, SIZES, SIZES, st.floats(0, 10))
def test_any_mix_of_curable_errors_reaches_the_tolerance(grid, training, step, noise):
    quantity = MadeUp(grid, training, step, noise=noise)
    verdict = Controller(quantity, Budget(TOLERANCE)).run()
    assert verdict.reason is None
    assert verdict.estimator.answer().share() <= TOLERANCE
    # No remedy is spent on a part that was negligible from the start.
    assert grid > TOLERANCE / 10 or quantity.plans[-1].grid.steps == 1
    assert step > TOLERANCE / 10 or quantity.plans[-1].step_share == 1


@given(st.floats(0.6, 0.87))
def test_paths_fill_the_room_that_an_incurable_part_leaves(share):
    quantity = MadeUp(truncation=share * TOLERANCE, noise=1.0)
    assert Controller(quantity, Budget(TOLERANCE)).run().estimator.answer().share() <= TOLERANCE


@given(st.floats(0.88, 0.95))
def test_time_that_is_given_is_spent_on_even_a_sliver_of_room(share):
    quantity, budget = MadeUp(truncation=share * TOLERANCE, noise=1.0), Budget(TOLERANCE, time.monotonic() + 3600)
    assert Controller(quantity, budget).run().estimator.answer().share() <= TOLERANCE


def test_a_bias_just_over_its_share_gets_the_cheaper_of_paths_and_a_round(monkeypatch):
    monkeypatch.setattr(MadeUp, "work_of_a_step", lambda self, plan: 1000)
    quiet, noisy = MadeUp(training=0.7 * TOLERANCE, noise=0.1), MadeUp(training=0.7 * TOLERANCE, noise=1.0)
    for quantity in (quiet, noisy):
        assert Controller(quantity, Budget(TOLERANCE)).run().estimator.answer().share() <= TOLERANCE
    assert (len(quiet.plans), len(noisy.plans)) == (1, 2)


def test_each_way_to_fail_has_its_reason():
    for quantity, budget, reason in (
        (MadeUp(truncation=0.05), Budget(TOLERANCE), "only the problem can change"),
        (MadeUp(training=0.05, training_order=0), Budget(TOLERANCE), "training no longer reduced"),
        (MadeUp(grid=5.0), Budget(TOLERANCE, most_rounds=2), "rounds"),
        (MadeUp(noise=1e6), Budget(TOLERANCE), "times the paths"),
        (MadeUp(grid=0.05), Budget(TOLERANCE, deadline=0.0), "max_time ran out"),
    ):
        assert reason in Controller(quantity, budget).run().reason
        assert len(quantity.plans) <= 3


def test_a_rank_whose_numbers_differ_still_takes_the_first_ranks_rounds(monkeypatch):
    first, second = MadeUp(grid=0.04, step=0.02), MadeUp(training=0.04, noise=3.0)
    for quantity, ranks in zip((first, second), two_ranks_in_turn(monkeypatch), strict=True):
        Controller(quantity, Budget(TOLERANCE), ranks).run()
    assert len(first.plans) > 2
    assert second.plans == first.plans


def test_a_part_that_may_be_noise_gets_its_remedy_once_the_paths_are_spent(monkeypatch):
    monkeypatch.setattr(Sums, "sampled_parts", ("step",))
    short, long = MadeUp(step=0.012, noise=1.0), MadeUp(step=0.012, noise=1.0)
    Controller(short, Budget.for_a_query(None, TOLERANCE, 3000)).run()
    assert Controller(long, Budget.for_a_query(TOLERANCE, TOLERANCE, 3000)).run().reason is None
    assert [plan.step_share for plan in short.plans] == [plan.step_share for plan in long.plans] == [1, 0.5]


def test_a_large_grid_error_is_cured_in_one_round_and_the_time_is_told():
    quantity, told = MadeUp(), []
    quantity.biases = lambda plan: {"grid": 0.06 / plan.grid.steps**2, "training": 0.0}
    assert Controller(quantity, Budget(TOLERANCE), listener=told.append).run().reason is None
    assert [plan.grid.steps for plan in quantity.plans] == [1, 4]
    [round_told] = [progress for progress in told if progress.further_round]
    assert 0 < round_told.seconds < 10


def test_a_run_that_had_no_time_left_goes_on_from_where_it_was():
    quantity = MadeUp(grid=0.02)
    controller = Controller(quantity, Budget(TOLERANCE, deadline=0.0))
    assert controller.run().estimator.answer().share() > TOLERANCE
    assert controller.go_on(None).estimator.answer().share() <= TOLERANCE
    assert [plan.grid.steps for plan in quantity.plans].count(1) == 1


def test_one_slow_round_is_enough_to_give_up_only_far_from_the_tolerance():
    near, far = (MadeUp(training=size * TOLERANCE, training_order=0.5) for size in (2, 20))
    for quantity in (near, far):
        # The round that ends on step 40 gains nothing.
        quantity.biases = lambda plan, of=quantity.biases: of(Plan(plan.grid, 20) if plan.last_step == 40 else plan)
    assert Controller(near, Budget(TOLERANCE)).run().reason is None
    assert "no longer reduced" in Controller(far, Budget(TOLERANCE)).run().reason and len(far.plans) == 3
