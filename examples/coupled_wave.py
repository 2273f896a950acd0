"""A coupled problem with jumps: Y is the drift of X. The driver is made so that u = damping(t) cos x."""

import math

import torch
from torch.distributions import Normal

from fbsde_lightning import CompoundPoisson, Problem


class CoupledWave(Problem):
    def __init__(self, coupling: float = 0.5, volatility: float = 0.3, jump_intensity: float = 2.0):
        super().__init__(initial_state=0.5, time_steps=40, jumps=CompoundPoisson(jump_intensity, Normal(0.0, 0.4)))
        self.coupling, self.volatility = coupling, volatility
        self.decay = volatility**2 / 2 + jump_intensity * (1 - math.exp(-(0.4**2) / 2))

    def damping(self, t):
        return torch.exp(-self.decay * (self.maturity - t))

    def drift(self, t, x, y):
        return self.coupling * y

    def diffusion(self, t, x, y):
        return torch.full_like(x, self.volatility)

    def driver(self, t, x, y, z, jump_term):
        return self.coupling * y * self.damping(t) * x.sin()

    def terminal(self, x):
        return x.cos()

    def exact_value(self, t, x):
        return self.damping(t) * x.cos()
