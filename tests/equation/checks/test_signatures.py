import math

import pytest
import pytorch_lightning as pl
import torch
from helpers import noise_of
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Normal
from torch.utils._python_dispatch import TorchDispatchMode

import fbsde_lightning as fl
from fbsde_lightning.storage.building import parameters, shipped


def problem_with(jumps=None, dim=2, **methods):
    methods = {"terminal": lambda self, x: x[:, :1], "diffusion": lambda self, t, x, y: x} | methods
    methods.setdefault("jump", lambda self, t, x, mark: x * mark)
    jumps = jumps or fl.CompoundPoisson(2.0, Normal(0.3, 0.2))
    return type("Mine", (fl.Problem,), methods)(initial_state=[1.0] * dim, time_steps=4, jumps=jumps)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"terminal": lambda self, x: x.sum(1)}, r"Mine.terminal .* \(5, 1\) .* shape \(5,\)"),
        ({"drift": lambda self, t, x, y: y}, r"Mine.drift .* \(5, 2\) .* shape \(5, 1\)"),
        ({"diffusion": lambda self, t, x, y: 0.3}, r"Mine.diffusion .* \(5, 2\) or .* \(5, 2, 2\) .* a plain float"),
        ({"driver": lambda self, t, x, y, z, g: y + x[:, 0]}, r"Mine.driver .* shape \(5, 5\)"),
        ({"jump": lambda self, t, x, mark: mark}, r"Mine.jump .* \(5, 2\)"),
        ({"drift": lambda self, t, x, y: x - x.mean()}, "Mine.drift mixes its rows"),
        ({"terminal": lambda self, x: x[:, :1] > 1}, "must return floats"),
        ({"terminal": lambda self, x: (x[:, :1] - 0.9).log()}, "terminal value of Mine .* NaN"),
        ({"jump_compensator": lambda self, t, x: 0 * x}, "Mine.jump_compensator gives 0 .* by 0.(59|60)"),
        ({"drift": lambda self, t, x, y: torch.randn_like(x)}, "Mine.drift draws random numbers"),
        ({"jumps": fl.Cox()}, "must define intensity"),
        ({"jumps": fl.Cox(), "intensity": lambda self, t, x: -x[:, :1]}, "negative rate"),
        ({"jumps": fl.Cox(Normal(0.0, 0.01)), "intensity": lambda self, t, x: 80 + t}, "marks_per_step"),
    ],
)
def test_a_broken_contract_is_named(methods, message):
    with pytest.raises(fl.InputError, match=message):
        fl.Global(problem_with(**methods))


def test_the_compensator_is_computed_for_the_user():
    problem = problem_with(jump=lambda self, t, x, mark: x * mark.expm1())
    found = problem.jump_compensator(torch.zeros(1, 1).double(), torch.tensor([[1.0, 3.0]]).double())
    assert found[0].tolist() == pytest.approx([2 * math.expm1(0.32), 6 * math.expm1(0.32)], rel=1e-5)


@pytest.mark.parametrize("solver", [fl.SumLocalReg, fl.SumMultiStepReg])
@pytest.mark.parametrize("make", [lambda: fl.HJB(dim=2), fl.MertonJumpDriver])
def test_regression_refuses_a_driver_that_reads_the_martingale(solver, make):
    with pytest.raises(fl.InputError, match="use Global, SumLocal1"):
        solver(make())


def test_coupling_through_a_comparison_is_found():
    assert fl.Global(problem_with(drift=lambda self, t, x, y: (y > 40) * x)).pilot.dependence.coupled
    assert not fl.Global(problem_with()).pilot.dependence.coupled


def test_a_diagonal_diffusion_builds_no_matrix():
    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            found = function(*args, **(kwargs or {}))
            assert not isinstance(found, torch.Tensor) or list(found.shape).count(37) < 2
            return found

    solver = fl.Global(fl.Barenblatt(dim=37, time_steps=3))
    with Watch():
        assert solver.loss(noise_of(solver)).isfinite()


NUMERIC = [
    (cls, name)
    for cls in shipped().values()
    if issubclass(cls, fl.Problem | fl.Payoff)
    for name, parameter in parameters(cls).items()
    if parameter.annotation in (float, int, float | None)
]


@pytest.mark.parametrize("value", [math.nan, math.inf, "one"])
def test_every_number_is_checked_by_name(value):
    for cls, name in NUMERIC:
        with pytest.raises(fl.InputError, match=name):
            cls(**{name: value})


@given(st.sampled_from(NUMERIC), st.sampled_from([-1e300, -1, 0, 1e-300, 0.5, 3, 1e6, 1e300]))
def test_a_number_is_accepted_or_refused_in_one_line(argument, value):
    cls, name = argument
    try:
        assert isinstance(cls(**{name: value}), cls)
    except fl.InputError as error:
        assert "\n" not in str(error)


def test_variance_gamma_needs_a_finite_mean():
    with pytest.raises(fl.InputError, match="no finite mean: kappa"):
        fl.VarianceGamma(theta=1.0, kappa=1.0)


@pytest.mark.filterwarnings("ignore")
def test_the_data_must_be_for_the_solvers_problem():
    trainer = pl.Trainer(max_steps=1, logger=False, accelerator="cpu")
    with pytest.raises(fl.InputError, match="different problems"):
        trainer.fit(fl.Global(fl.Merton()), fl.NoiseDataModule(fl.Merton(jump_std=0.4)))


def test_rounding_that_changes_with_the_number_of_rows_is_not_taken_for_mixing():
    fl.Global(problem_with(drift=lambda self, t, x, y: torch.full_like(x, 1e-9 * len(x))))
    for drift in (lambda self, t, x, y: x / len(x), lambda self, t, x, y: 1e-9 * (x - x.mean())):
        with pytest.raises(fl.InputError, match="mixes its rows"):
            fl.Global(problem_with(drift=drift))
