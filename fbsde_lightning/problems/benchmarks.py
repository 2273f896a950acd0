"""The field's standard test equations. docs/problems.md gives their sources."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import integrate, special
from torch import Tensor

from ..core.errors import real, whole
from ..core.parts import arguments
from ..equation.problem import MAX_DIM, Problem
from ..equation.states import numbered
from ..noise.jumps import JumpStep
from .convergence import ACCURACY, converged
from .pricing.formulas import black, merton_series
from .pricing.merton import Merton
from .pricing.payoffs import Call, Payoff


def _square_norm(x: Tensor) -> Tensor:
    return x.square().sum(1, keepdim=True)


class _Heat(Problem):
    """X = √2 W from the origin, so that u solves u_t + Δu + f = 0."""

    def __init__(self, dim: int, maturity: float, time_steps: int) -> None:
        origin = [0.0] * whole("dim", dim, most=MAX_DIM)
        super().__init__(initial_state=origin, maturity=maturity, time_steps=time_steps)

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return x.new_full((1,), math.sqrt(2)).expand_as(x)

    def step(self, t: Tensor, x: Tensor, y: Tensor, brownian: Tensor, jumps: JumpStep | None) -> Tensor:
        return x.add(brownian, alpha=math.sqrt(2))


class _Geometric(Problem):
    """Independent geometric Brownian motions, stepped exactly."""

    def __init__(
        self, start: Sequence[float], growth: float, volatility: float, maturity: float, time_steps: int
    ) -> None:
        self._growth, self.volatility = growth, real("volatility", volatility, above=0, most=20)
        states = numbered("spot", len(start))
        super().__init__(initial_state=start, states=states, maturity=maturity, time_steps=time_steps)

    def drift(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return self._growth * x

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return self.volatility * x

    def step(self, t: Tensor, x: Tensor, y: Tensor, brownian: Tensor, jumps: JumpStep | None) -> Tensor:
        return x * torch.exp(self.volatility * brownian + (self._growth - self.volatility**2 / 2) * self.dt)


class HJB(_Heat):
    """Linear-quadratic control: f = -strength |z|² / 2 with z = √2 ∇u, and g = log((1 + |x|²) / 2).

    Args:
        dim: d.
        strength: lambda, the weight of the nonlinear term.
    """

    def __init__(self, dim: int = 100, strength: float = 1.0, maturity: float = 1.0, time_steps: int = 40) -> None:
        self.strength = real("strength", strength, least=0, most=1e4)
        super().__init__(dim, maturity, time_steps)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor) -> Tensor:
        return z.square().sum(2) * (-self.strength / 2)

    def terminal(self, x: Tensor) -> Tensor:
        return torch.log((1 + _square_norm(x)) / 2)

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return self._by_quadrature(t, x, 0)

    def reference(self) -> list[float] | None:
        start = self.initial_state[None]
        values = [float(self._by_quadrature(0 * start[:, :1], start, level)) for level in (0, 1)]
        # It is the coarser of the two that is given.
        return None if converged(values.__getitem__, 1e-9, ACCURACY / 4) is None else super().reference()

    def _by_quadrature(self, t: Tensor, x: Tensor, level: int) -> Tensor:
        """-log E exp(-strength g) / strength, as one integral by a^-s = ∫ w^(s-1) exp(-a w) dw / Γ(s).

        That leaves E exp(-w |X(T)|²), which is the Laplace transform of a non-central chi-square.
        """
        # The formula is 0/0 at strength 0, and is continuous there.
        strength = max(self.strength, 1e-6)
        norm, spread = _square_norm(x), 4 * (self.maturity - t).clamp(min=0)
        typical = 1 + norm.detach() + self.dim * spread / 2
        # Writing w^(s-1) dw as d(w^s) / s and integrating by parts keeps the integrand tame for small s.
        width = 1 / math.sqrt(1 + strength)
        spacing = width / 2 ** (1 + level)
        logs = torch.arange(-22 * width - 4 * level, 10 * width + 4 + 4 * level, spacing, dtype=x.dtype)
        w = (1 + strength) / typical * logs.exp()
        damping = 1 + spread * w
        log_transform = -w - self.dim / 2 * damping.log() - norm * w / damping
        decay = 1 + self.dim / 2 * spread / damping + norm / damping**2
        terms = (1 + strength) * w.log() + log_transform + decay.log()
        log_mean = terms.logsumexp(1, keepdim=True) + math.log(spacing) - math.lgamma(1 + strength)
        if strength < 0.01:
            # The quadrature's small error would be divided by the strength, so it is measured at strength 0.
            log_mean = log_mean - (terms - strength * w.log()).logsumexp(1, keepdim=True) - math.log(spacing)
        return -log_mean / strength - math.log(2)


class AllenCahn(_Heat):
    """Reaction and diffusion: f = y - y³ and g = 1 / (2 + 0.4 |x|²).

    Args:
        dim: d.
    """

    def __init__(self, dim: int = 100, maturity: float = 0.3, time_steps: int = 100) -> None:
        super().__init__(dim, maturity, time_steps)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor) -> Tensor:
        return y - y**3

    def terminal(self, x: Tensor) -> Tensor:
        return 1 / (2 + 0.4 * _square_norm(x))

    def reference(self) -> list[float] | None:
        return converged(lambda level: self._on_nodes(round(85 * 2 ** (level / 2))), levels=2)

    def _on_nodes(self, count: int) -> float:
        """u depends on r = |x|² alone, and u_t + 2 d u_r + 4 r u_rr + f = 0 is solved by Chebyshev collocation."""
        reach = 2 * self.maturity * special.chdtri(self.dim, 1e-14)
        nodes = reach * (1 - np.cos(np.pi * np.arange(count) / (count - 1))) / 2
        signs = (-1.0) ** np.arange(count) * np.r_[2, np.ones(count - 2), 2]
        derivative = np.outer(signs, 1 / signs) / (nodes[:, None] - nodes + np.eye(count))
        derivative -= np.diag(derivative.sum(1))
        generator = 2 * self.dim * derivative + 4 * nodes[:, None] * (derivative @ derivative)
        # Paths all but never reach the far end, so diffusion is switched off there.
        generator[-1] = 0
        solution = integrate.solve_ivp(
            lambda _, u: generator @ u + u - u**3,
            (0, self.maturity),
            1 / (2 + 0.4 * nodes),
            method="BDF",
            jac=lambda _, u: generator + np.diag(1 - 3 * u**2),
            rtol=1e-9,
            atol=1e-11,
        )
        return float(solution.y[0, -1]) if solution.success else math.nan


class DefaultRisk(_Geometric):
    """A claim on the worst of d assets, whose issuer defaults at a rate Q(y) that falls as the claim gains value.

    f = -((1 - recovery) Q(y) + rate) y, where Q is 0.2 below 50, 0.02 above 70 and linear between.
    """

    def __init__(
        self,
        dim: int = 100,
        spot: float = 100.0,
        growth: float = 0.02,
        volatility: float = 0.2,
        rate: float = 0.02,
        recovery: float = 2 / 3,
        maturity: float = 1.0,
        time_steps: int = 40,
    ) -> None:
        self.rate, self.recovery = real("rate", rate), real("recovery", recovery, least=0, most=1)
        start = [real("spot", spot, above=0)] * whole("dim", dim, most=MAX_DIM)
        super().__init__(start, real("growth", growth), volatility, maturity, time_steps)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor) -> Tensor:
        hazard = (0.2 - 0.18 * (y - 50) / 20).clamp(0.02, 0.2)
        return -((1 - self.recovery) * hazard + self.rate) * y

    def terminal(self, x: Tensor) -> Tensor:
        return x.min(1, keepdim=True).values

    def reference(self) -> list[float] | None:
        """No formula is known. For the default parameters, the multilevel Picard value of Han, Jentzen and E (2018)."""
        if type(self) is DefaultRisk and arguments(self) == arguments(DefaultRisk(time_steps=self.time_steps)):
            return [57.3]
        return None


class DifferentRates(_Geometric):
    """A call whose hedger lends at one rate and borrows at a higher one. z / volatility is the money in the asset."""

    def __init__(
        self,
        spot: float = 100.0,
        strike: float = 100.0,
        growth: float = 0.06,
        volatility: float = 0.2,
        lending_rate: float = 0.04,
        borrowing_rate: float = 0.06,
        maturity: float = 0.5,
        time_steps: int = 50,
    ) -> None:
        self.strike, self.lending_rate = real("strike", strike, above=0), real("lending_rate", lending_rate)
        self.borrowing_rate = real("borrowing_rate", borrowing_rate, least=self.lending_rate)
        super().__init__([real("spot", spot, above=0)], real("growth", growth), volatility, maturity, time_steps)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor) -> Tensor:
        invested = z[..., 0] / self.volatility
        borrowing = (self.borrowing_rate - self.lending_rate) * (invested - y).relu()
        return borrowing - self.lending_rate * y - (self._growth - self.lending_rate) * invested

    def terminal(self, x: Tensor) -> Tensor:
        return (x - self.strike).relu()

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        """A call's hedge always borrows, so its price is Black and Scholes's at the borrowing rate."""
        left = self.maturity - t
        interest = self.borrowing_rate * left
        return self.strike * torch.exp(-interest) * black((x / self.strike).log() + interest, self.volatility**2 * left)


class Barenblatt(_Geometric):
    """Barenblatt: dX = volatility X dW from (1, 0.5, 1, ...), f = -rate (y - Σz / volatility), g = |x|²."""

    def __init__(
        self, dim: int = 100, volatility: float = 0.4, rate: float = 0.05, maturity: float = 1.0, time_steps: int = 100
    ) -> None:
        self.rate = real("rate", rate)
        start = [0.5 if index % 2 else 1.0 for index in range(whole("dim", dim, most=MAX_DIM))]
        super().__init__(start, 0.0, volatility, maturity, time_steps)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor) -> Tensor:
        return -self.rate * (y - z.sum(2) / self.volatility)

    def terminal(self, x: Tensor) -> Tensor:
        return _square_norm(x)

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.exp((self.rate + self.volatility**2) * (self.maturity - t)) * _square_norm(x)


class BenderZhang(Problem):
    """Coupled through the diffusion: dX = volatility Y dW from π/2, and g = amplitude Σ sin x.

    The driver, -rate y + volatility² v³ / 2, is made so that v(t, x) = exp(-rate (T - t)) g(x) is the solution.
    """

    def __init__(
        self,
        dim: int = 100,
        volatility: float = 0.3,
        rate: float = 0.1,
        amplitude: float = 0.1,
        maturity: float = 1.0,
        time_steps: int = 160,
    ) -> None:
        self.volatility, self.rate = real("volatility", volatility, least=0), real("rate", rate)
        self.amplitude = real("amplitude", amplitude)
        start = [math.pi / 2] * whole("dim", dim, most=MAX_DIM)
        super().__init__(initial_state=start, maturity=maturity, time_steps=time_steps)

    def _discounted_terminal(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.exp(self.rate * (t - self.maturity)) * self.terminal(x)

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return (self.volatility * y).expand_as(x)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor) -> Tensor:
        return self.volatility**2 / 2 * self._discounted_terminal(t, x) ** 3 - self.rate * y

    def terminal(self, x: Tensor) -> Tensor:
        return self.amplitude * x.sin().sum(1, keepdim=True)

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return self._discounted_terminal(t, x)


class MertonJumpDriver(Merton):
    """The Merton option with the driver -rate y + jump_premium ∫ U dnu. The other arguments are `Merton`'s.

    Args:
        jump_premium: The solution prices jumps as if they came 1 + jump_premium times as often.
    """

    def __init__(
        self,
        jump_premium: float = 0.5,
        spot: float = 1.0,
        rate: float = 0.1,
        volatility: float = 0.3,
        jump_intensity: float = 3.0,
        jump_mean: float = 0.0,
        jump_std: float = 0.2,
        maturity: float = 1.0,
        time_steps: int = 50,
        payoff: Payoff = Call(strike=0.9),
    ) -> None:
        self.jump_premium = real("jump_premium", jump_premium, least=-1, most=100)
        super().__init__(spot, rate, volatility, jump_intensity, jump_mean, jump_std, maturity, time_steps, 0.0, payoff)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor) -> Tensor:
        return super().driver(t, x, y, z, jump_term) + self.jump_premium * jump_term

    def _mean_growth(self) -> float:
        # The drift still compensates the true intensity only.
        return super()._mean_growth() + self.jump_premium * self._exact_jump_growth()

    def _unit_call(self, log_forward: Tensor, left: Tensor) -> Tensor:
        intensity = (1 + self.jump_premium) * self.jump_intensity
        return merton_series(log_forward, left, self.volatility, intensity, self.jump_mean, self.jump_std)
