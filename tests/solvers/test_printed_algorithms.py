"""Each solver's loss against the paper's algorithm, written out path by path and date by date."""

import pytest
import torch
from helpers import NAMES, assert_mean, noise_of, shaken
from torch.distributions import Normal
from user_equations import Spikes
from wider_equations import MertonWithDefault

import fbsde_lightning as fl
from fbsde_lightning.noise.source import Source

STEPS, BATCH, DRAWS, INTENSITY, MEAN_MARK = 4, 3, 5, 5.0, 0.125
PAPER = {"activation": "tanh", "plain_networks": True, "full_gradients": True, "compensator_draws": DRAWS}


class Equation(fl.Problem):
    def __init__(self, coupling, cox=False):
        marks = Normal(MEAN_MARK, 0.25)
        jumps = fl.Cox(marks, 16) if cox else fl.CompoundPoisson(INTENSITY, marks)
        super().__init__(initial_state=[1.0, 0.5], time_steps=STEPS, jumps=jumps)
        self.coupling = coupling

    def drift(self, t, x, y):
        return t - x + self.coupling * y.sin() if self.coupling else t - x

    def diffusion(self, t, x, y):
        return 0.3 * x.cos()

    def jump(self, t, x, mark):
        return x * mark

    def intensity(self, t, x):
        return INTENSITY * x[:, :1].sigmoid()

    def step(self, t, x, y, brownian, jumps):
        """The paper's, in which all terms are taken at the start of the step."""
        drift = self.drift(t, x, y) - self.jump_compensator(t, x)
        return self.after_jumps(t, x, jumps) + drift * self.dt + self.diffusion(t, x, y) * brownian

    def jump_compensator(self, t, x):
        return x * MEAN_MARK * (self.intensity(t, x) if isinstance(self.jumps, fl.Cox) else INTENSITY)

    def driver(self, t, x, y, z, jump_term):
        return x[:, :1] * t - y**2

    def terminal(self, x):
        return x.square().sum(1, keepdim=True)


def printed_loss(solver, noise, learned_compensator=False):
    name, problem, dt = type(solver).__name__, solver.equation.problem, 1 / STEPS
    martingale = solver.martingale

    def u(t, x):
        return solver.value.network(torch.cat([t, x], 1))

    def w(t, x, jump):
        if name.endswith("1"):
            return u(t, x + jump) - u(t, x)
        return martingale.jumps[0].response.network(torch.cat([t, x, jump], 1))

    def summed(t, x, marks, weights):
        return sum((problem.jump(t, x, mark[None]) for mark in marks[weights > 0]), torch.zeros_like(x))

    loss = 0
    for j in range(BATCH):
        x = problem.initial_state[None]
        y = solver.value.levels[None] if name == "Global" else None
        psi = []
        for i, step in enumerate(noise.by_date()):
            t, dw = torch.full((1, 1), i * dt).double(), step.brownian[j : j + 1]
            y = y if name == "Global" else u(t, x)
            jump = summed(t, x, step.jumps[0].marks[j], step.jumps[0].weights[j])
            change = -problem.driver(t, x, y, None, None) * dt
            if not name.endswith("Reg"):
                change = change + martingale.network(torch.cat([t, x], 1)) @ dw.T
                if learned_compensator:
                    jumped = w(t, x, jump) - w(t, x, 0 * jump) - martingale.jumps[0].network(torch.cat([t, x], 1)) * dt
                    change, loss = change + jumped, loss + jumped**2
                else:
                    drawn = problem.jumps.sample(Source(step.seed, x.device, x.dtype), 1, DRAWS, dt)
                    others = [w(t, x, summed(t, x, drawn.marks[0, a], drawn.weights[0, a])) for a in range(DRAWS)]
                    change = change + w(t, x, jump) - sum(others) / DRAWS
            compensated = problem.drift(t, x, y) - INTENSITY * MEAN_MARK * x
            x = x + compensated * dt + problem.diffusion(t, x, y) * dw + jump
            if name == "Global":
                y = y + change
            elif "Local" in name:
                loss = loss + ((u(t + dt, x) if i < STEPS - 1 else problem.terminal(x)) - y - change) ** 2
            else:
                psi = [value + change for value in [*psi, y]]
        loss = loss + sum((value - problem.terminal(x)) ** 2 for value in ([y] if name == "Global" else psi))
    return loss.sum() / BATCH


def assert_as_printed(solver, **options):
    noise = noise_of(solver, BATCH)
    assert noise.jumps[0].count.max() > 1
    weights = [weights for weights in solver.parameters() if weights.requires_grad]
    ours, printed = solver.loss(noise), printed_loss(solver, noise, **options)
    assert ours.item() == pytest.approx(printed.item(), rel=1e-9)
    for own, expected in zip(torch.autograd.grad(ours, weights), torch.autograd.grad(printed, weights), strict=True):
        assert torch.allclose(own, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("coupling", [0, 0.7])
@pytest.mark.parametrize("name", NAMES)
def test_loss_and_gradient_are_the_printed_ones(name, coupling):
    assert_as_printed(shaken(getattr(fl, name)(Equation(coupling), compensator="monte_carlo", **PAPER).double()))


@pytest.mark.parametrize("name", ["Global", "SumLocal1", "SumLocal2"])
def test_the_compensator_network_and_its_penalty(name):
    solver = shaken(getattr(fl, name)(Equation(0.7), compensator="network", **PAPER).double())
    assert_as_printed(solver, learned_compensator=True)


@pytest.mark.parametrize("name", NAMES)
def test_stopping_gradients_leaves_the_loss_as_it_is(name):
    fast = shaken(getattr(fl, name)(Equation(0.7)).double())
    full = getattr(fl, name)(Equation(0.7), full_gradients=True).double()
    full.load_state_dict(fast.state_dict())
    assert fast.loss(noise_of(fast)).item() == pytest.approx(full.loss(noise_of(full)).item(), rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SumLocal1", "SumLocal2"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: Equation(0.7),
        lambda: Equation(0, cox=True),
        lambda: fl.VarianceGamma(time_steps=3),
        lambda: fl.CGMY(time_steps=3),
        lambda: fl.Merton(time_steps=2, dim=2, correlation=0.6, payoff=fl.MaxCall()),
        lambda: fl.SmartGrid(days=1, steps_per_day=12),
        lambda: Spikes(steps=3),
        lambda: MertonWithDefault(2.0, steps=3),
        lambda: fl.BlackScholes(time_steps=2, dim=5, correlation=0.6, payoff=fl.BasketCall()),
        lambda: fl.SystemicRisk(time_steps=3),
        lambda: fl.Merton(time_steps=2, exercise=[0.1, 1]),
    ],
)
def test_the_fast_martingale_has_mean_zero_for_any_weights(name, make):
    solver = shaken(shaken(getattr(fl, name)(make()).double()))
    with torch.no_grad():
        means = [solver.trajectory(noise_of(solver, 512, key)).martingale.mean(1) for key in range(40)]
    assert torch.stack(means).abs().max() > 0
    assert_mean(torch.stack(means), deviations=5)
