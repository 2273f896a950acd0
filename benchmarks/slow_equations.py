"""Equations that take long to solve to a tight tolerance. `truth` is Y0."""

import math

import torch
from torch.distributions import Exponential

import fbsde_lightning as fl


class BermudanSwaption(fl.Problem):
    """A yearly Bermudan payer swaption to year 6 in a two-factor Gaussian model; truth by induction on a 2-d grid."""

    truth = 1.7977336

    def __init__(self):
        super().__init__(initial_state=[0.0, 0.0], maturity=5.0, correlation=[[1, -0.7], [-0.7, 1]], exercise=5)
        self.k, self.s = torch.tensor([0.5, 0.05]), torch.tensor([0.012, 0.01])

    def drift(self, t, x, y):
        return -self.k * x

    def diffusion(self, t, x, y):
        return self.s.expand_as(x)

    def driver(self, t, x, y, z, jump_term):
        return -(0.03 + x.sum(1, keepdim=True)) * y

    def _bond(self, tau, x):
        def b(k):
            return -torch.expm1(-k * tau) / k

        def v(k, m):
            return (tau - b(k) - b(m) + b(k + m)) / (k * m)

        variance = 0.012**2 * v(0.5, 0.5) + 0.01**2 * v(0.05, 0.05) - 1.4 * 0.012 * 0.01 * v(0.5, 0.05)
        return (-0.03 * tau - b(0.5) * x[:, :1] - b(0.05) * x[:, 1:] + variance / 2).exp()

    def obstacle(self, t, x):
        tau = x.new_tensor([2.0, 3, 4, 5, 6]) - t
        bonds = self._bond(tau.relu(), x)
        return 100 * (1 - bonds[:, -1:] - 0.03 * (bonds * (tau > 0.5)).sum(1, keepdim=True)).relu()

    def terminal(self, x):
        return self.obstacle(torch.full_like(x[:, :1], 5.0), x)


class SparkSpread(fl.Problem):
    """Power (diffusion and fast spikes) against gas, which power reverts to, d = 3; truth by the affine transform."""

    truth = 7.9789177

    def __init__(self):
        spikes = fl.CompoundPoisson(8.0, Exponential(3.0))
        super().__init__(initial_state=[0.1, 0.0, 0.0], maturity=0.5, brownian_dim=2, jumps=spikes)
        self.a = torch.tensor([[-7.0, 5, 0], [0, -1, 0], [0, 0, -50]])
        self.s = torch.tensor([[0.9, 0], [0.16, 0.35], [0, 0]])

    def drift(self, t, x, y):
        return x @ self.a.T + x.new_tensor([0, 0, 8 / 3])

    def diffusion(self, t, x, y):
        return self.s.expand(len(x), 3, 2)

    def jump(self, t, x, mark):
        return torch.nn.functional.pad(mark, (2, 0))

    def terminal(self, x):
        return 50 * ((x[:, :1] + x[:, 2:]).exp() - x[:, 1:2].exp()).relu()


class HeatControl(fl.Problem):
    """The HJB equation of a controlled stochastic heat equation on a ring of 40 sites; truth by Riccati."""

    truth = 0.6844948

    def __init__(self):
        super().__init__(initial_state=[math.sin(2 * math.pi * i / 40) for i in range(40)])

    def drift(self, t, x, y):
        return 3 * (x.roll(1, 1) + x.roll(-1, 1) - 2 * x)

    def diffusion(self, t, x, y):
        return torch.full_like(x, 0.5)

    def driver(self, t, x, y, z, jump_term):
        return x.square().mean(1, keepdim=True) - 20 * z.square().sum(2)

    def terminal(self, x):
        return x.square().mean(1, keepdim=True)


class TwoLineRuin(fl.Problem):
    """The chance that one of two insurers, who share each claim by layers, is ruined; truth by exact simulation."""

    truth = 0.435708

    def __init__(self):
        super().__init__(
            initial_state=[2.0, 1.5], maturity=5.0, jumps=fl.CompoundPoisson(2.0, Exponential(1.0)), watch="continuous"
        )

    def drift(self, t, x, y):
        return x.new_tensor([0.15 * 2 * (1 - math.exp(-1.5)), 0.4 * 2 * math.exp(-1.5)]).expand_as(x)

    def jump(self, t, x, mark):
        return -torch.cat([mark.clamp(max=1.5), (mark - 1.5).relu()], 1)

    def domain(self, t, x):
        return x

    def exit_value(self, t, x):
        return torch.ones_like(x[:, :1])

    def terminal(self, x):
        return 0 * x[:, :1]


SLOW = [BermudanSwaption, SparkSpread, HeatControl, TwoLineRuin]
