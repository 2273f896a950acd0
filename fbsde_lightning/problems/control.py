"""Stochastic control and risk: equations whose forward part reads Z, or whose driver is nonlinear in U."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import integrate, special
from torch import Tensor
from torch.distributions import Normal

from ..core.errors import InputError, real, shown, whole
from ..equation.problem import Problem
from ..noise.poisson import CompoundPoisson
from .convergence import converged
from .pricing.formulas import poisson_terms

_MOST_STATES = 500

Vector = float | Sequence[float] | None


def _vector(name: str, given: Vector, ends: tuple[float, float], dim: int, **bounds: float) -> Tensor:
    if given is None:
        return torch.linspace(*ends, dim, dtype=torch.float64)
    values = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given] * dim
    if len(values) != dim:
        raise InputError(f"{name} must be one number or {dim}, got {shown(given)}")
    return torch.tensor([real(name, value, **bounds) for value in values], dtype=torch.float64)


class LinearQuadraticControl(Problem):
    """min E ∫ (Xᵀ R X + |a|²) dt + X(T)ᵀ G X(T), for dX = (A (C - X) + B a) dt + sigma dW + jumps.

    It is posed by dynamic programming: Y is the cost to go, and the control a = -Bᵀ ∇u / 2 puts Z into the drift.
    A, R, G and sigma are diagonal. Each takes one number or `dim`, and by default runs evenly between two values.

    Args:
        dim: d.
        start: X(0). By default 0.5.
        reversion: A, from 1 to 2.
        level: C, from 0.1 to 0.2.
        volatility: sigma, from 0.2 to 0.4.
        running_cost: R, from 5 to 1.
        terminal_cost: G, from 1 to 5.
        twist: B is 1 on its diagonal, this just above it, and minus this just below.
        jump_intensity: The rate of jumps, each of which moves all components by one normal amount.
        jump_std: That amount's standard deviation.
    """

    def __init__(
        self,
        dim: int = 2,
        start: Vector = None,
        reversion: Vector = None,
        level: Vector = None,
        volatility: Vector = None,
        running_cost: Vector = None,
        terminal_cost: Vector = None,
        twist: float = 0.5,
        jump_intensity: float = 2.0,
        jump_std: float = 0.15,
        maturity: float = 0.5,
        time_steps: int = 25,
    ) -> None:
        dim = whole("dim", dim, most=_MOST_STATES)
        self.reversion = _vector("reversion", reversion, (1, 2), dim)
        self.level = _vector("level", level, (0.1, 0.2), dim)
        self.volatility = _vector("volatility", volatility, (0.2, 0.4), dim, above=0)
        self.running_cost = _vector("running_cost", running_cost, (5, 1), dim, least=0)
        self.terminal_cost = _vector("terminal_cost", terminal_cost, (1, 5), dim, least=0)
        above = torch.ones(dim - 1, dtype=torch.float64).diag(1) * real("twist", twist, least=-1e3, most=1e3)
        self.steering = torch.eye(dim, dtype=torch.float64) + above - above.T
        rate = real("jump_intensity", jump_intensity, least=0, most=1e6)
        size = real("jump_std", jump_std, least=0, most=1e6)
        self._jump_variance = rate * size**2
        jumps = (
            CompoundPoisson(rate, Normal(torch.zeros((), dtype=torch.float64), size)) if self._jump_variance else None
        )
        start_state = _vector("start", start, (0.5, 0.5), dim)
        super().__init__(initial_state=start_state, maturity=maturity, time_steps=time_steps, jumps=jumps)

    def control(self, z: Tensor) -> Tensor:
        """a, (n, d). Z is sigma ∇u."""
        return (z[:, 0] / self.volatility) @ self.steering / -2

    def drift(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return self.reversion * (self.level - x) + self.control(z) @ self.steering.T

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return self.volatility.expand_as(x)

    def jump(self, t: Tensor, x: Tensor, mark: Tensor) -> Tensor:
        return mark.expand_as(x)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor) -> Tensor:
        return (self.running_cost * x.square() + self.control(z).square()).sum(1, keepdim=True)

    def terminal(self, x: Tensor) -> Tensor:
        return (self.terminal_cost * x.square()).sum(1, keepdim=True)

    @cached_property
    def _riccati(self) -> Any:
        """u = (x, 1)ᵀ P (x, 1), with P as a function of the time left."""
        d, reversion = self.dim, self.reversion.numpy()
        drift, steering, noise = np.zeros((3, d + 1, d + 1))
        drift[:d] = np.column_stack([-np.diag(reversion), reversion * self.level.numpy()])
        steering[:d, :d] = (self.steering @ self.steering.T).numpy()
        noise[:d, :d] = np.diag(self.volatility.numpy() ** 2) + self._jump_variance

        def slope(_: float, flat: np.ndarray) -> np.ndarray:
            form = flat.reshape(d + 1, d + 1)
            change = form @ drift + drift.T @ form - form @ steering @ form
            return (change + np.diag([*self.running_cost.numpy(), np.sum(noise * form)])).ravel()

        end = np.diag([*self.terminal_cost.numpy(), 0]).ravel()
        return integrate.solve_ivp(
            slope, (0, self.maturity), end, "DOP853", dense_output=True, rtol=1e-10, atol=1e-12
        ).sol

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        value, extended = torch.zeros_like(t), torch.cat([x, torch.ones_like(t)], 1)
        for time in t.unique().tolist():
            form, rows = torch.from_numpy(self._riccati(self.maturity - time)).view(self.dim + 1, -1), t[:, 0] == time
            value[rows] = (extended[rows] @ form * extended[rows]).sum(1, keepdim=True)
        return value


class EntropicRisk(Problem):
    """The certainty equivalent log E exp(a g) / a of g = tanh X(T), where X is a Brownian motion with normal jumps.

    Its driver is a |z|² / 2 + ∫ (exp(a U) - 1 - a U) / a dnu, as in pricing by exponential utility.

    Args:
        risk_aversion: a.
        volatility: Of the Brownian motion.
        jump_intensity: The rate of the jumps, which are compensated.
        jump_mean: Their mean size.
        jump_std: Their standard deviation.
    """

    def __init__(
        self,
        risk_aversion: float = 2.0,
        volatility: float = 0.3,
        jump_intensity: float = 2.0,
        jump_mean: float = 0.1,
        jump_std: float = 0.4,
        maturity: float = 1.0,
        time_steps: int = 50,
    ) -> None:
        self.risk_aversion = real("risk_aversion", risk_aversion, above=0, most=40)
        self.volatility = real("volatility", volatility, least=0)
        self.jump_intensity = real("jump_intensity", jump_intensity, least=0, most=1e3)
        self.jump_mean = real("jump_mean", jump_mean, least=-1e6, most=1e6)
        self.jump_std = real("jump_std", jump_std, least=0, most=1e6)
        marks = Normal(torch.tensor(jump_mean, dtype=torch.float64), jump_std) if jump_std else self.jump_mean
        jumps = CompoundPoisson(jump_intensity, marks)
        super().__init__(initial_state=0.0, maturity=maturity, time_steps=time_steps, jumps=jumps)

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return torch.full_like(x, self.volatility)

    def jump_integrand(self, t: Tensor, x: Tensor, mark: Tensor, u: Tensor) -> Tensor:
        # Y lies between -1 and 1, so no true jump in it is larger than 2.
        scaled = self.risk_aversion * u.clamp(-2, 2)
        return (scaled.expm1() - scaled) / self.risk_aversion

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor) -> Tensor:
        return self.risk_aversion / 2 * z.square().sum(2) + jump_term

    def terminal(self, x: Tensor) -> Tensor:
        return x.tanh()

    def reference(self) -> list[float] | None:
        return converged(self._by_quadrature, 1e-12, levels=3)

    def _by_quadrature(self, level: int) -> float:
        """Given the number of jumps, X(T) is normal."""
        expected, scores = self.jump_intensity * self.maturity, np.linspace(-9 - level, 9 + level, 2000 * 2**level + 1)
        counts = poisson_terms(expected)[:, None]
        chances = np.exp(special.xlogy(counts, expected) - expected - special.gammaln(counts + 1) - scores**2 / 2)
        deviations = np.sqrt(self.volatility**2 * self.maturity + counts * self.jump_std**2)
        growth = np.exp(self.risk_aversion * np.tanh((counts - expected) * self.jump_mean + deviations * scores))
        return math.log(np.average(growth, weights=chances)) / self.risk_aversion
