"""Equations whose structure a small sample does not show."""

import hidden_equations as hidden
import numpy as np
import pytest
import torch
from helpers import covers, solve
from user_equations import Regime

import fbsde_lightning as fl
from fbsde_lightning.estimation.value import ValueEstimator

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


class Lookback(fl.Problem):
    """X is the price, and its least value so far."""

    def __init__(self):
        super().__init__(initial_state=[1.0, 1.0], brownian_dim=1, time_steps=12)

    def diffusion(self, t, x, y):
        return torch.nn.functional.pad(0.3 * x[:, :1], (0, 1)).unsqueeze(2)

    def step(self, t, x, y, brownian, jumps):
        price = x[:, :1] * (0.3 * brownian - 0.045 * self.dt).exp()
        return torch.cat([price, torch.minimum(price, x[:, 1:])], 1)

    def terminal(self, x):
        return x[:, :1] - x[:, 1:]


@pytest.mark.rough
def test_a_value_that_is_tied_to_its_grid_says_so():
    solution = solve(Lookback(), steps=10)
    assert solution.result["value_of"] == "its grid of 12 steps"
    assert "on its grid only" in str(solution)
    assert "raise time_steps to get nearer to continuous time" in solution.result["estimate"]["notes"][0]
    assert solve(hidden.Reflected(), steps=10).result["value_of"] == "continuous time"


class TwoSteps(fl.Problem):
    def __init__(self, apart):
        super().__init__(initial_state=0.0, time_steps=24)
        self.apart = apart

    def drift(self, t, x, y):
        return -0.6 * (x - self.apart).sign()

    def diffusion(self, t, x, y):
        return 0.4 + 0.4 * (x < 0).to(x.dtype)

    def terminal(self, x):
        return (-0.3 - x).relu()


@pytest.mark.parametrize(("apart", "order"), [(0.0, "half"), (0.005, "unsettled"), (-0.05, "unsettled"), (0.6, "half")])
def test_a_step_just_beside_the_diffusions_leaves_the_grids_error_unsettled(apart, order):
    assert ValueEstimator(fl.Global(TwoSteps(apart)).fitted(), 0, tolerance=0.1).diagnostics.order == order


class SignByAQuotient(TwoSteps):
    def diffusion(self, t, x, y):
        return 0.6 - 0.2 * x / x.abs().clamp(min=1e-20)


def test_a_step_that_no_comparison_shows_is_found():
    assert ValueEstimator(fl.Global(SignByAQuotient(0.0)).fitted(), 0, tolerance=0.1).diagnostics.order == "half"


class RegimeWithALevel(Regime):
    def diffusion(self, t, x, y):
        return super().diffusion(t, x, y) * (1 + (x[:, :1, None] > 105) * (x[:, 1:, None] > 0.5))


class RegimeWithAFarLevel(Regime):
    def diffusion(self, t, x, y):
        price = torch.where(x[:, 1:] > 0.5, x[:, :1], 0)
        return super().diffusion(t, x, y) * (1 + (price[..., None] > 1000))


@pytest.mark.parametrize(
    ("cls", "order"), [(Regime, "one"), (RegimeWithALevel, "half"), (RegimeWithAFarLevel, "unknown")]
)
def test_only_a_step_that_the_noise_crosses_has_the_order_of_a_half(cls, order):
    assert ValueEstimator(fl.Global(cls(10)).fitted(), 0, tolerance=0.1).diagnostics.order == order


class RateCurve(fl.Problem):
    def _discounted(self, y, jump_term):
        return -0.05 * y

    def driver(self, t, x, y, z, jump_term):
        return self._discounted(y, jump_term) * t.new_tensor(np.interp(t.numpy(), [0, 1], [1.2, 0.8]))

    def terminal(self, x):
        return 1 + x


def test_an_untraced_driver_gets_a_note_and_no_false_warning():
    jumps = fl.CompoundPoisson(100.0, 0.01)
    model = fl.Global(RateCurve(initial_state=0.0, time_steps=10, jumps=jumps)).fitted()
    findings = ValueEstimator(model, 0, tolerance=0.1).findings
    assert not findings.warnings and findings.notes[0].startswith("driver reads a tensor's values or leaves torch")
