"""The choice of a solver. Its clock is made up here, so that nothing depends on the machine's speed."""

import time

import pytest
from helpers import SMALL, solve, two_ranks_in_turn

import fbsde_lightning as fl
from fbsde_lightning.cli.settings import Settings, read_layers
from fbsde_lightning.equation.equation import CPU
from fbsde_lightning.runs import preparation
from fbsde_lightning.runs.preparation import prepare
from fbsde_lightning.solvers import base
from fbsde_lightning.training.processes import Place


@pytest.mark.rough
def test_max_time_cuts_the_trial_short_and_leaves_time_to_train(monkeypatch):
    steps, training_step = [], fl.Solver.training_step

    def one_second_long(solver, batch):
        steps.append(type(solver).__name__)
        return training_step(solver, batch)

    monkeypatch.setattr(fl.Solver, "training_step", one_second_long)
    monkeypatch.setattr(time, "monotonic", lambda: 1e6 + len(steps))
    result = solve(fl.LinearQuadraticControl(time_steps=3), None, 300, tolerance=1e-4, max_time=20).result
    assert steps.count("Collocation") == 5
    assert (result["solver"], result["steps"]) == ("SumMultiStep2", 12)
    assert not result["converged"]


def test_a_group_that_cannot_fit_is_refused_before_the_pilot(monkeypatch):
    monkeypatch.setattr(base, "run_pilot", lambda problem: pytest.fail("the pilot has run"))
    with pytest.raises(fl.InputError, match="65,536 particles"):
        fl.solve(fl.SystemicRisk(particles=65536))


def test_only_the_first_rank_chooses_a_solver_and_draws_a_seed(monkeypatch):
    choices = iter([fl.SumLocal1, fl.SumLocal2])
    monkeypatch.setattr(preparation, "choose_solver", lambda *_: next(choices))
    request = Settings().apply(read_layers([*SMALL, "--seed_everything", "true"]))
    first, second = (prepare(request, Place(ranks, CPU, {})).config for ranks in two_ranks_in_turn(monkeypatch))
    assert first == second
    assert first["model"]["class_path"] == "SumLocal1"
