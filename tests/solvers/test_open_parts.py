"""A user's own solver, network, optimizer and scheduler."""

import functools
import re
import sys

import pytest
import torch
from helpers import EXAMPLES, LAST, RUN, SignalAt, events, noise_of, result, same_weights, shaken, solve
from torch import nn

import fbsde_lightning as fl
from fbsde_lightning.smart_grid.analysis.anarchy import mirrored
from fbsde_lightning.storage.building import import_module

pytestmark = pytest.mark.rough
Huber = import_module("own_solver", [EXAMPLES]).Huber
Residual = import_module("own_network", [EXAMPLES]).Residual


class Forgetful(nn.Sequential):
    def __init__(self, inputs, outputs):
        super().__init__(nn.Linear(inputs, 16), nn.Dropout(0.3), nn.Tanh(), nn.Linear(16, outputs))


def test_the_examples_use_public_names_only():
    for name in ("own_solver.py", "own_network.py"):
        assert not re.search(r"\b_[a-z]|fbsde_lightning\.", (EXAMPLES / name).read_text())


@pytest.mark.slow
@pytest.mark.rough(False)
def test_own_solver_and_network_price_merton_and_reload(cli):
    cli("fit", "--config", EXAMPLES / "own_parts.yaml", "--model.problem.time_steps", 10, "--trainer.max_steps", 300)
    # Without the jumps the price is 0.046 lower.
    assert result()["error"] < 1e-3
    assert result()["converged"]
    solver = fl.load(LAST).solver
    assert (type(solver), solver.y0) == (Huber, result()["y0"])
    assert solver.value.network.body.first.out_features == 24
    cli("fit", "--config", RUN / "config.yaml", "--print_config")


def test_own_optimizer_and_scheduler_are_left_alone(cli):
    cli("fit", "--config", EXAMPLES / "own_optimizer.yaml", "--model.problem.time_steps", 5)
    rates = {point.step: point.value for point in events().Scalars("learning_rate")}
    assert rates[250] == pytest.approx(0.01, rel=0.02)
    assert result()["error"] < 2e-3
    assert torch.load(LAST)["optimizer_states"][0]["param_groups"][0]["weight_decay"] == 0.001


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        {"value_network": Residual, "martingale_network": functools.partial(Residual, blocks=1)},
        {"value_network": Forgetful},
        {
            "optimizer": torch.optim.RMSprop,
            "scheduler": functools.partial(torch.optim.lr_scheduler.StepLR, step_size=3),
        },
        {"scheduler": {"class_path": "ReduceLROnPlateau", "init_args": {"patience": 1}}},
    ],
    ids=range(4),
)
def test_own_parts_resume_to_the_bit(cli, parts):
    problem, options = fl.Merton(time_steps=3, coupling=0.1), {"batch_size": 16, "threshold": 0.5} | parts
    whole = solve(problem, Huber, 14, default_root_dir="whole", **options)
    with pytest.raises(KeyboardInterrupt):
        solve(problem, Huber, 14, callbacks=[SignalAt(6)], **options)
    cli("fit", "--ckpt_path", "last")
    assert same_weights(LAST, "whole" / LAST)
    assert fl.load(LAST).y0 == whole.y0 == whole.y0


def test_a_checkpoint_does_not_import_a_network_on_its_own(cli, monkeypatch):
    solve(fl.Merton(time_steps=2), "SumLocal2", 2, value_network=Residual)
    monkeypatch.delitem(sys.modules, "own_network")
    assert "--allow_import own_network" in cli("validate", "--ckpt_path", LAST, code=2).err


def test_a_module_that_is_already_built_is_asked_for_again():
    body = nn.Sequential(nn.LazyLinear(8), nn.Tanh())
    solution = solve(fl.Merton(time_steps=2), "SumLocal2", 3, value_network=body)
    with pytest.raises(fl.InputError, match=r"load\(path, value_network="):
        fl.load(LAST)
    assert fl.load(LAST, value_network=body).y0 == solution.y0


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (nn.Linear(99, 1), r"shape \(n, 4\)"),
        (lambda i, o: nn.BatchNorm1d(i), "mixes its rows"),
        (int, "subclass of Module"),
    ],
)
def test_a_network_that_cannot_serve_is_named(network, message):
    with pytest.raises(fl.InputError, match=message):
        fl.SumLocal2(fl.Merton(time_steps=2), value_network=network)


def test_own_networks_keep_the_scaling():
    # In the first steps SOAP's basis is partly set by rounding, which would hide a small fault.
    options = {"value_network": Residual, "optimizer": "adam"}
    small, large = (
        solve(fl.Merton(spot, time_steps=3, payoff=fl.Put(spot)), Huber, 20, **options).y0[0] for spot in (1, 1000)
    )
    assert large == pytest.approx(1000 * small, rel=1e-3)


@pytest.mark.parametrize("cls", [fl.Global, Huber])
def test_own_networks_keep_the_common_noise_guarantee(cls):
    solver = shaken(cls(fl.SmartGrid(days=1, steps_per_day=12), value_network=Residual, martingale_network=Residual))
    first, second = map(solver.trajectory, (noise := noise_of(solver), mirrored(noise)))
    assert torch.allclose(first.y[..., 1], second.y[..., 1], rtol=1e-6)
    assert not torch.allclose(first.y[..., 0], second.y[..., 0], rtol=1e-3)


def test_validation_scores_the_loss_that_is_trained(cli):
    class Raised(fl.Global):
        def loss(self, noise):
            return super().loss(noise) + 1000

    fl.solve(fl.Merton(time_steps=2), Raised, max_steps=3, enable_progress_bar=False)
    assert events().Scalars("loss/validation")[-1].value > 1000
    assert type(Raised.load_from_checkpoint(LAST)) is Raised
