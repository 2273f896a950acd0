"""The choice of a solver under a time limit. The clock is made up, so nothing here depends on the machine's speed."""

import time

import pytest
from helpers import solve

import fbsde_lightning as fl
from fbsde_lightning.solvers import base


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
