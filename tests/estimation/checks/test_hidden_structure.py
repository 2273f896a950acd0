"""Equations whose structure a small sample does not show."""

import hidden_equations as hidden
import numpy as np
import pytest
from helpers import covers

import fbsde_lightning as fl

QUICK = (hidden.RareOutage, hidden.BacklogAt, hidden.ChoiceInDistress, hidden.SpikeRevenue)


@pytest.mark.parametrize(
    "cls", [cls if cls in QUICK else pytest.param(cls, marks=pytest.mark.slow) for cls in hidden.HIDDEN]
)
def test_it_converges_with_the_truth_in_its_interval(cls):
    solution = fl.solve(cls(), tolerance=0.005, seed=1, enable_progress_bar=False, logger=False)
    assert solution.result["converged"]
    assert covers(solution.result["estimate"], [cls.truth], within=0.005)
    asked = []
    if hasattr(cls, "argument"):
        asked.append((solution.sensitivity(cls.argument, tolerance=0.02), cls.derivative))
    if hasattr(cls, "point"):
        asked.append((solution.value_at(cls.point[0], [cls.point[1]]), cls.value))
    for found, truth in asked:
        assert found["converged"]
        assert covers({"interval": np.reshape(found["interval"], (1, 2))}, [truth], within=0.02)
