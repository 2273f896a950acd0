"""A cap on an electricity price that spikes and falls back. No formula gives its value."""

import torch
from torch.distributions import Exponential

from fbsde_lightning import CompoundPoisson, Problem


class PowerCap(Problem):
    def __init__(self, strike: float = 55.0, reversion: float = 4.0, rate: float = 0.05):
        spikes = CompoundPoisson(intensity=6.0, marks=Exponential(5.0), compensated=True)
        super().__init__(initial_state=50.0, maturity=0.5, time_steps=50, jumps=spikes)
        self.strike, self.reversion, self.rate = strike, reversion, rate

    def drift(self, t, x, y):
        return self.reversion * (50.0 - x)

    def diffusion(self, t, x, y):
        return 0.3 * x

    def jump(self, t, x, mark):
        return x * mark

    def driver(self, t, x, y, z, jump_term):
        return -self.rate * y

    def terminal(self, x):
        return torch.relu(x - self.strike)
