"""Cox jumps: X is its own jumps' intensity, so each one makes the next more likely. Y is E[X(T)² | X(t)]."""

import torch
from torch.distributions import Exponential

from fbsde_lightning import Cox, Problem


class SelfExciting(Problem):
    def __init__(self, level: float = 2.0, reversion: float = 0.5, mean_jump: float = 0.5):
        super().__init__(initial_state=level, time_steps=40, jumps=Cox(marks=Exponential(1 / mean_jump)))
        self.level, self.reversion, self.mean_jump = level, reversion, mean_jump

    def drift(self, t, x, y):
        return self.reversion * (self.level - x)

    def intensity(self, t, x):
        return x.relu()

    def terminal(self, x):
        return x**2

    def exact_value(self, t, x):
        fade, gap = torch.exp(-self.reversion * (self.maturity - t)), x - self.level
        exposure = (self.level * (1 - fade**2) / 2 + gap * (fade - fade**2)) / self.reversion
        return (self.level + gap * fade) ** 2 + 2 * self.mean_jump**2 * exposure
