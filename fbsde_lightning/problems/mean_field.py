"""Two mean-field games whose solutions are known: price impact, and systemic risk."""

import math

import torch
from torch import Tensor
from torch.distributions import Normal

from ..core.errors import real, whole
from ..equation.declarations import MeanField
from ..equation.problem import Problem
from ..equation.states import numbered
from ..noise.poisson import CompoundPoisson


def _riccati(left: Tensor, square: float, linear: float, constant: float, end: float) -> Tensor:
    """v, where dv / d(time left) = constant + linear v - square v², and v is `end` when no time is left."""
    root = max(math.sqrt(linear**2 + 4 * square * constant), 1e-9)
    growth = torch.tanh(root * left / 2) / root
    return (end + (linear * end + 2 * constant) * growth) / (1 + (2 * square * end - linear) * growth)


def _jumps(name: str, intensity: float, std: float) -> CompoundPoisson:
    marks = Normal(0.0, real("jump_std", std, above=1e-12, most=1e6))
    return CompoundPoisson(real(name, intensity, least=0, most=1e6), marks)


class PriceImpact(Problem):
    """Traders whose mean rate of selling moves the price. In each component, X is an inventory and

        dX = -liquidity Y dt + volatility dW + own jumps,    f = holding_cost x + impact E[Y],    g = terminal_cost x

    Args:
        dim: The number of assets, which is d and k.
        start: X(0), in each.
        jump_intensity: The rate of a trader's own jumps, which move all of the inventories by one normal amount.
        jump_std: That amount's standard deviation.
        particles: How many traders are simulated together.
    """

    def __init__(
        self,
        dim: int = 10,
        start: float = 1.0,
        liquidity: float = 1.5,
        holding_cost: float = 2.0,
        impact: float = 3.0,
        terminal_cost: float = 0.3,
        volatility: float = 0.7,
        jump_intensity: float = 1.0,
        jump_std: float = 0.2,
        maturity: float = 1.0,
        time_steps: int = 50,
        particles: int = 128,
    ) -> None:
        self.liquidity = real("liquidity", liquidity, above=0, most=1e6)
        self.impact = real("impact", impact, least=-1e6, most=1e6)
        self.holding_cost = real("holding_cost", holding_cost, least=0)
        self.terminal_cost = real("terminal_cost", terminal_cost, least=0)
        self.volatility, dim = real("volatility", volatility, least=0), whole("dim", dim, most=100)
        jumps = _jumps("jump_intensity", jump_intensity, jump_std)
        super().__init__(
            initial_state=[real("start", start)] * dim, maturity=maturity, time_steps=time_steps, value_dim=dim,
            jumps=jumps if jump_intensity else None, mean_field=MeanField(particles), states=numbered("inventory", dim),
        )  # fmt: skip

    def statistics(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return torch.cat([x, y], 1)

    def drift(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return -self.liquidity * y

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return torch.full_like(x, self.volatility)

    def jump(self, t: Tensor, x: Tensor, mark: Tensor) -> Tensor:
        return mark.expand_as(x)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor, mean: Tensor) -> Tensor:
        return self.holding_cost * x + self.impact * mean[:, self.dim :]

    def terminal(self, x: Tensor) -> Tensor:
        return self.terminal_cost * x

    def exact_value(self, t: Tensor, x: Tensor, mean: Tensor) -> Tensor:
        own, of_mean = (
            _riccati(self.maturity - t, self.liquidity, impact, self.holding_cost, self.terminal_cost)
            for impact in (0, self.impact)
        )
        return own * x + (of_mean - own) * mean[:, : self.dim]

    def reference(self) -> list[float]:
        start = self.initial_state[None]
        return self.exact_value(0 * start[:, :1], start, start)[0].tolist()


class SystemicRisk(Problem):
    """Carmona, Fouque and Sun's banks, whose reserves X are drawn to their mean m given the common noise.

        dX = (lending (m - X) - Y) dt + common_volatility dW0 + own_volatility dW + jumps
        f = -lending y + penalty (x - m),    g = terminal_penalty (x - m)

    Args:
        start: The reserve at which Y0 is reported.
        start_std: The reserves start normal, with mean 0 and this standard deviation.
        own_jump_intensity: The rate of a bank's own normal jumps.
        common_jump_intensity: The rate of the jumps that hit all banks alike.
        jump_std: The standard deviation of either kind.
        particles: How many banks are simulated together.
    """

    def __init__(
        self,
        start: float = 1.0,
        start_std: float = 2.0,
        lending: float = 3.0,
        penalty: float = 9.0,
        terminal_penalty: float = 0.1,
        common_volatility: float = 0.3,
        own_volatility: float = 0.91**0.5,
        own_jump_intensity: float = 1.0,
        common_jump_intensity: float = 1.0,
        jump_std: float = 0.4,
        maturity: float = 1.0,
        time_steps: int = 100,
        particles: int = 16,
    ) -> None:
        self.lending, self.penalty = real("lending", lending, least=0, most=1e6), real("penalty", penalty, least=0)
        self.terminal_penalty = real("terminal_penalty", terminal_penalty, least=0)
        volatilities = (
            real("common_volatility", common_volatility, least=0),
            real("own_volatility", own_volatility, least=0),
        )
        self.volatilities = torch.tensor([volatilities], dtype=torch.float64)
        rates = {"common_jump_intensity": common_jump_intensity, "own_jump_intensity": own_jump_intensity}
        super().__init__(
            initial_state=real("start", start), maturity=maturity, time_steps=time_steps, brownian_dim=2,
            initial_distribution=Normal(0.0, real("start_std", start_std, above=1e-12, most=1e12)),
            jumps=[_jumps(name, rate, jump_std) for name, rate in rates.items()],
            mean_field=MeanField(particles, common_brownian=[0], common_jumps=[0]), states=["reserves"],
        )  # fmt: skip

    def drift(self, t: Tensor, x: Tensor, y: Tensor, mean: Tensor) -> Tensor:
        return self.lending * (mean - x) - y

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return self.volatilities.expand(len(x), -1, -1)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor, mean: Tensor) -> Tensor:
        return self.penalty * (x - mean) - self.lending * y

    def terminal(self, x: Tensor, mean: Tensor) -> Tensor:
        return self.terminal_penalty * (x - mean)

    def exact_value(self, t: Tensor, x: Tensor, mean: Tensor) -> Tensor:
        return _riccati(self.maturity - t, 1, -2 * self.lending, self.penalty, self.terminal_penalty) * (x - mean)

    def reference(self) -> list[float]:
        start = self.initial_state[None]
        return self.exact_value(0 * start, start, 0 * start)[0].tolist()
