import pytest
import torch
from helpers import noise_of

import fbsde_lightning as fl
from fbsde_lightning.solvers.lookahead import Lookahead


class Pulled(fl.Problem):
    """With Y held, X(T) falls by `strength` for each unit of Y. So does what the paths pay."""

    def __init__(self, strength):
        super().__init__(initial_state=1.0, time_steps=20)
        self.strength = strength

    def drift(self, t, x, y):
        return -self.strength * y

    def diffusion(self, t, x, y):
        return torch.full_like(x, 0.3)

    def terminal(self, x):
        return x


@pytest.mark.parametrize(("strength", "together"), [(0.1, 8), (15.0, 4)])
def test_stronger_feedback_allows_less_lag(strength, together):
    assert fl.Global(Pulled(strength)).batches_together(256) == together


def test_a_feedback_that_cancels_when_all_move_alike_is_seen():
    assert fl.Global(fl.SystemicRisk(penalty=30, lending=1, time_steps=20)).pilot.feedback > 2
    assert fl.Global(fl.SmartGrid(days=1, steps_per_day=12, planner=True, price_slope=1000)).pilot.carried_feedback > 2


@pytest.mark.parametrize("solver", [fl.Global, fl.SumMultiStep2])
def test_paths_that_lag_give_the_errors_of_fresh_ones(solver):
    solver, lookahead = solver(Pulled(3.0)), Lookahead()
    whole = noise_of(solver, 16)
    first, second = (whole.paths(chosen) for chosen in (slice(0, 8), slice(8, 16)))
    first.part_of, second.part_of = (whole, 0, slice(0, 8)), (whole, 0, slice(8, 16))
    with torch.no_grad():
        if solver.has_value_network:
            # An untrained network does not answer X, just as a carried Y does not.
            solver.backward_scheme.feedback = solver.pilot.carried_feedback
        lookahead.attach(solver, solver.backward_scheme, solver.equation, first)
        before = solver.trajectory(second).errors()[0]
        solver.value.levels += 1
        fresh = solver.trajectory(second).errors()[0]
        lagging = solver.trajectory(lookahead.attach(solver, solver.backward_scheme, solver.equation, second)).errors()[
            0
        ]
    assert torch.allclose(fresh - before, 4 * solver.scale, rtol=1e-3)
    assert torch.allclose(lagging, fresh, atol=1e-3)
