"""Smooth coupled equations with jumps. Each driver is made so that `exact_value` solves the equation."""

import math

import torch
from torch.distributions import Exponential, Normal

import fbsde_lightning as fl


class CoxWave(fl.Problem):
    """u = sin(x + t). The rate of jumps follows X, and Y enters both the drift and the diffusion."""

    def __init__(self):
        super().__init__(initial_state=0.3, jumps=fl.Cox(Normal(0.1, 0.3)))

    def intensity(self, t, x):
        return 2 + x.sin()

    def drift(self, t, x, y):
        return 0.5 * y - 0.3 * x

    def diffusion(self, t, x, y):
        return 0.3 + 0.1 * y

    def driver(self, t, x, y, z, jump_term):
        u, slope = (x + t).sin(), (x + t).cos()
        of_a_jump = math.exp(-(0.3**2) / 2) * (x + t + 0.1).sin() - u - 0.1 * slope
        generator = self.drift(t, x, u) * slope - self.diffusion(t, x, u) ** 2 * u / 2
        return 0.5 * (u - y) - slope - generator - self.intensity(t, x) * of_a_jump

    def terminal(self, x):
        return (x + self.maturity).sin()

    def exact_value(self, t, x):
        return (x + t).sin()


class SpikyPlane(fl.Problem):
    """u = cos(x1 + t) + exp(-t) sin(x2) / 2. Spikes move both states, and Y pulls them apart."""

    def __init__(self):
        super().__init__(initial_state=[0.2, -0.4], jumps=fl.CompoundPoisson(1.5, Exponential(5.0)))

    def drift(self, t, x, y):
        return torch.cat([0.4 * y, -0.3 * y], 1) - 0.2 * x

    def diffusion(self, t, x, y):
        return torch.full_like(x, 0.3)

    def jump(self, t, x, mark):
        return mark.expand_as(x)

    def _terms(self, t, x):
        """The two terms of u, and their slopes."""
        first, second, fading = x[:, :1] + t, x[:, 1:], (-t).exp() / 2
        return torch.cat([first.cos(), fading * second.sin()], 1), torch.cat([-first.sin(), fading * second.cos()], 1)

    def driver(self, t, x, y, z, jump_term):
        terms, slopes = self._terms(t, x)
        u = terms.sum(1, keepdim=True)
        # The mark's mean cosine is 25 / 26, and its mean sine 5 / 26.
        of_a_jump = -terms / 26 + (5 / 26 - 1 / 5) * slopes
        generator = self.drift(t, x, u) * slopes - 0.3**2 * terms / 2 + 1.5 * of_a_jump
        return (u - y).sin() - slopes[:, :1] + terms[:, 1:] - generator.sum(1, keepdim=True)

    def terminal(self, x):
        return self.exact_value(torch.full_like(x[:, :1], self.maturity), x)

    def exact_value(self, t, x):
        return self._terms(t, x)[0].sum(1, keepdim=True)
