"""The meta device holds no numbers. A tensor left on the CPU fails there, and so does any read by the host."""

from types import SimpleNamespace

import pytest
import torch
from dated_contracts import SwingPut
from helpers import EXAMPLES, NAMES, noise_of
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from user_equations import Default, Quadratic, Spikes
from wider_equations import LeavingTheBall, MertonWithDefault

import fbsde_lightning as fl
from fbsde_lightning.estimation.sampling.sampler import Sampler
from fbsde_lightning.storage.building import import_module


class OneDevice(TorchDispatchMode):
    """Meta kernels forgive some mixes of devices that a GPU would not."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [item for item in tree_leaves((args, kwargs)) if isinstance(item, torch.Tensor) and item.ndim]
        assert len({tensor.device for tensor in tensors}) <= 1, function
        return function(*args, **(kwargs or {}))


def assert_trains_on_meta(solver):
    solver.to("meta")
    optimizer = solver.configure_optimizers()
    with OneDevice():
        loss = solver.loss(noise_of(solver))
        loss.backward()
        optimizer.step()
    assert loss.device.type == "meta"
    assert all(weights.grad is not None for weights in solver.parameters() if weights.requires_grad)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "make", [lambda: fl.Merton(time_steps=2, coupling=0.1), lambda: fl.SmartGrid(days=0.25, steps_per_day=8)]
)
def test_every_solver(name, make):
    assert_trains_on_meta(getattr(fl, name)(make()))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Global", "SumLocal1"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: fl.VarianceGamma(time_steps=2, spot_range=[0.5, 2]),
        lambda: fl.CGMY(time_steps=2),
        lambda: fl.MertonJumpDriver(time_steps=2),
        lambda: fl.Merton(time_steps=2, dim=10, correlation=0.2, payoff=fl.MaxCall()),
        lambda: fl.BenderZhang(dim=10, time_steps=2),
        lambda: Default(steps=2),
        lambda: Spikes(steps=2),
        lambda: MertonWithDefault(steps=2),
        lambda: Quadratic(steps=2),
        lambda: fl.Bates(time_steps=2),
        lambda: fl.SystemicRisk(time_steps=2),
        lambda: import_module("self_exciting", [EXAMPLES]).SelfExciting(),
    ],
)
def test_every_kind_of_noise(name, make):
    assert_trains_on_meta(getattr(fl, name)(make()))


@pytest.mark.parametrize(
    "make", [lambda: fl.LinearQuadraticControl(time_steps=2), lambda: fl.EntropicRisk(time_steps=2)]
)
def test_collocation(make):
    assert_trains_on_meta(fl.Collocation(make(), optimizer="soap"))
    # Gauss-Newton reads the loss to choose its damping, so only that loss can be formed here.
    solver = fl.Collocation(make()).to("meta")
    with OneDevice():
        assert solver.loss(noise_of(solver)).device.type == "meta"


@pytest.mark.parametrize("make", [fl.Portfolio, fl.UncertainVolatility, fl.MarketMaker])
def test_control(make):
    assert_trains_on_meta(fl.PolicyIteration(make(time_steps=4)))


DATED = {
    "bermudan": lambda: fl.Merton(time_steps=2, payoff=fl.Put(1), exercise=2),
    "american": lambda: fl.BlackScholes(time_steps=4, exercise="american", cash_dividends=[[0.5, 0.05]]),
    "barrier": lambda: fl.Merton(time_steps=2, barrier_high=1.5),
    "exit_value": LeavingTheBall,
    "autocallable": lambda: fl.Autocallable(dim=2, time_steps=4, issuer_call=True),
    "swing": lambda: SwingPut(2),
}


@pytest.mark.parametrize("name", DATED)
def test_every_kind_of_event(name):
    assert_trains_on_meta(fl.SumMultiStep2(DATED[name]()))


@pytest.mark.parametrize(
    "make", [*DATED.values(), lambda: fl.Merton(time_steps=2, coupling=0.1), lambda: fl.MertonJumpDriver(time_steps=2)]
)
def test_the_estimates_batches(make):
    """The first batches also feed checks that read numbers back. All later ones stay on the device."""
    model = fl.SumMultiStep2(make()).to("meta").fitted()
    with model.evaluating():
        sampler = Sampler(model, 0)
        # The size of the networks' errors is one of the numbers that those checks read.
        sampler.path_checks = [SimpleNamespace(predictable=model.spread[None])]
        sampler.on_three_grids(sampler.ordered_batches, 2)
        with OneDevice():
            batches = (
                sampler.on_trained_grid(sampler.ordered_batches),
                sampler.on_three_grids(sampler.ordered_batches, 2),
            )
    assert all(values.device.type == "meta" for values, _ in batches)
