"""Short runs on coarse grids. Each tolerance is far under what the term it covers adds to Y0."""

import math

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from helpers import EXAMPLES, NAMES, miss, solve
from torch.distributions import MultivariateNormal, Normal

import fbsde_lightning as fl
from fbsde_lightning.storage.building import import_module

pytestmark = pytest.mark.rough


def relative_error(solution):
    return solution.result["error"] / abs(solution.result["reference"][0])


@pytest.mark.slow
@pytest.mark.rough(False)
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("model", "coupling"), [(fl.Merton, 0.0), (fl.VarianceGamma, 0.1)])
def test_every_solver_prices_an_option(name, model, coupling):
    # Without jumps Merton is 0.046 lower and Variance Gamma 0.038. Without the driver they are 0.029 and 0.014 higher.
    result = solve(model(time_steps=10, coupling=coupling), name, 200).result
    assert result["error"] < 2.5e-3
    assert result["path_error_y"] < 0.015
    assert result["converged"]
    if model is fl.Merton and not name.endswith("Reg"):
        assert result["path_error_z"] < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_every_solver_follows_the_coupling(name):
    wave = import_module("coupled_wave", [EXAMPLES]).CoupledWave
    # The grid accounts for 0.3%. Without the coupling Y0 is 16% higher.
    assert relative_error(solve(wave(), name, 100, batch_size=128)) < 0.012


def test_the_coupling_test_can_fail():
    class Uncoupled(import_module("coupled_wave", [EXAMPLES]).CoupledWave):
        def drift(self, t, x, y):
            return torch.zeros_like(x)

    assert relative_error(solve(Uncoupled(), steps=100, batch_size=128)) > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Global", "SumLocal1", "SumMultiStepReg"])
def test_cox_jumps_with_marks(name):
    # The jumps add 16%.
    problem = import_module("self_exciting", [EXAMPLES]).SelfExciting()
    assert relative_error(solve(problem, name, 100, batch_size=256)) < 0.012


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "name", "tolerance"),
    [
        # Without their nonlinear terms, these are 14%, 7%, 22%, 5% and 4.8% off.
        (lambda: fl.MertonJumpDriver(time_steps=20), "Global", 0.01),
        (lambda: fl.MertonJumpDriver(time_steps=10), "SumLocal1", 0.02),
        (lambda: fl.DifferentRates(time_steps=10), "SumMultiStep2", 0.005),
        (lambda: fl.HJB(dim=12, strength=2, time_steps=20), "Global", 0.01),
        (lambda: fl.Barenblatt(dim=12, time_steps=10), "Global", 0.006),
        # Without the diffusion that Y sets, 59% off.
        (lambda: fl.BenderZhang(dim=10, volatility=1.5, time_steps=25), "Global", 0.02),
        # Without the driver, 26% off.
        (lambda: fl.AllenCahn(dim=12, time_steps=20), "SumLocal2", 0.008),
        # Without jumps, over 30% off.
        (lambda: fl.Merton(dim=10, payoff=fl.MaxCall(), time_steps=4), "Global", 0.01),
        (lambda: fl.Kou(time_steps=10), "Global", 0.015),
        (lambda: fl.CGMY(100, 0.1, 1, 5, 5, 1.5, time_steps=10, payoff=fl.Call(100)), "Global", 0.01),
    ],
)
def test_the_further_equations(make, name, tolerance):
    assert relative_error(solve(make(), name)) < tolerance


class Vector(fl.Problem):
    """Y = (E |X(T)|², its integral over time), with a full diffusion, vector marks and a random start."""

    def __init__(self):
        marks = MultivariateNormal(torch.zeros(2), 0.1 * torch.eye(2))
        super().__init__(
            initial_state=[1.0, 0.0], time_steps=8, value_dim=2, brownian_dim=3, jumps=fl.CompoundPoisson(2.0, marks),
            initial_distribution=Normal(torch.tensor([1.0, 0.0]), 0.3),
        )  # fmt: skip
        self.matrix = torch.tensor([[0.3, 0.2, 0.0], [0.0, 0.4, 0.1]])

    def diffusion(self, t, x, y):
        return self.matrix.expand(len(x), 2, 3)

    def driver(self, t, x, y, z, jump_term):
        return torch.cat([0 * y[:, :1], y[:, :1]], 1)

    def terminal(self, x):
        return torch.cat([x.square().sum(1, keepdim=True), 0 * x[:, :1]], 1)

    def exact_value(self, t, x):
        value = x.square().sum(1, keepdim=True) + (0.3 + 0.4) * (1 - t)
        return torch.cat([value, value * (1 - t)], 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Global", "SumLocal1", "SumMultiStep2", "SumLocalReg"])
def test_vector_values_with_a_full_diffusion_and_a_random_start(name):
    solution = solve(Vector(), name, 250)
    assert relative_error(solution) < 0.02
    found = solution.predict(0.0, [1.2, -0.2])
    assert found.y[0].tolist() == pytest.approx([2.18, 2.18], abs=0.05)
    assert found.gradient[0, 0].tolist() == pytest.approx([2.4, -0.4], abs=0.15)


def test_the_error_from_the_grid_is_first_order():
    class Growth(fl.Problem):
        def drift(self, t, x, y):
            return x

        def diffusion(self, t, x, y):
            return 0.1 * x

        def terminal(self, x):
            return x

    steps = np.array([4, 8, 16])
    values = np.array([solve(Growth(initial_state=1.0, time_steps=int(count)), steps=80).y0[0] for count in steps])
    assert np.polyfit(np.log(steps), np.log(math.e - values), 1)[0] == pytest.approx(-1, abs=0.15)
    assert 2 * values[2] - values[1] == pytest.approx(math.e, abs=0.015)


def test_scaling_spot_and_strike_scales_the_answer():
    small, large = (solve(fl.Merton(spot, time_steps=5, payoff=fl.Put(spot)), steps=200).y0[0] for spot in (1, 100))
    assert large == pytest.approx(100 * small, rel=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_hiding_the_reference_changes_no_bit(name):
    class Hidden(fl.Merton):
        def exact_value(self, t, x):
            return None

        def _price(self, t, x):
            raise AssertionError("a solver has read the reference")

    seen, hidden = (solve(model(time_steps=4), name, 12, batch_size=32).result for model in (fl.Merton, Hidden))
    assert hidden["reference"] is None
    assert hidden["error"] is None
    assert (hidden["y0"], hidden["estimate"]) == (seen["y0"], seen["estimate"])


@pytest.mark.filterwarnings("ignore")
def test_a_plain_trainer_stops_by_itself_and_its_checkpoint_loads():
    problem = fl.BlackScholes(time_steps=5)
    solver, trainer = fl.Global(problem), pl.Trainer(accelerator="cpu")
    trainer.fit(solver, fl.NoiseDataModule(problem))
    assert solver.y0[0] == pytest.approx(0.22510077, abs=5e-4)
    assert fl.load(trainer.checkpoint_callback.best_model_path).y0 == solver.y0


class TwinStores(fl.Problem):
    """dX = -Y dt + noise in each, the second in other units. Y = X / (2 - t), and X stays (1, 3) times one number."""

    def __init__(self):
        super().__init__(initial_state=[1.0, 3.0], value_dim=2, brownian_dim=1, time_steps=8)

    def drift(self, t, x, y):
        return -y

    def diffusion(self, t, x, y):
        return x.new_tensor([[0.3], [0.9]]).expand(len(x), 2, 1)

    def terminal(self, x):
        return x

    def features(self, t, x):
        return torch.cat([x, x[:, :1] - x[:, 1:] / 3], 1)


def test_a_feature_that_is_zero_on_the_pilots_paths_does_not_explode():
    assert miss(solve(TwinStores(), "SumMultiStep2", 60), [0.5, 1.5]) < 0.01
