"""Swing rights and a battery, on a mean-reverting price with spikes."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Exponential

from ..core.errors import choice, real, whole
from ..equation.problem import Problem
from ..noise.poisson import CompoundPoisson
from .energy_report import DispatchReport

_MOST_COMPONENTS = 64


class SpotContract(Problem):
    """A choice among `actions` on each date, at the price (level + amplitude sin(2πt / period)) exp(X + J).

        dX = -reversion X dt + volatility dW,        dJ = -spike_reversion J dt + exponential spikes

    This is the model of Hambly, Howison and Kluge (2009). The state is (X, J), or X alone without spikes.
    """

    actions: ClassVar[tuple[str, ...]]

    def __init__(
        self,
        level: float,
        amplitude: float,
        period: float,
        reversion: float,
        volatility: float,
        spike_intensity: float,
        spike_mean: float,
        spike_reversion: float,
        rate: float,
        start: float,
        **declared: Any,
    ) -> None:
        self.level, self.period = real("level", level, above=0), real("period", period, above=0)
        self.amplitude = real("amplitude", amplitude, above=-level, below=level)
        self.reversion, self.volatility = real("reversion", reversion, above=0), real("volatility", volatility, least=0)
        self.spike_intensity = real("spike_intensity", spike_intensity, least=0)
        # Beyond a half, the price has no finite variance.
        self.spike_mean = real("spike_mean", spike_mean, above=0, below=0.5)
        self.spike_reversion, self.rate = real("spike_reversion", spike_reversion, above=0), real("rate", rate)
        sizes = Exponential(torch.tensor(1 / self.spike_mean, dtype=torch.float64))
        super().__init__(
            initial_state=[real("start", start), 0.0][: 2 if spike_intensity else 1],
            brownian_dim=1,
            jumps=CompoundPoisson(spike_intensity, sizes) if spike_intensity else None,
            report=DispatchReport(),
            **declared,
        )

    def usual_price(self, t: Tensor) -> Tensor:
        return self.level + self.amplitude * (2 * math.pi / self.period * t).sin()

    def price(self, t: Tensor, x: Tensor) -> Tensor:
        return self.usual_price(t) * x.sum(1, keepdim=True).exp()

    def drift(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        # The spikes are not compensated, so their mean is part of the drift.
        spikes = self.spike_intensity * self.spike_mean - self.spike_reversion * x[:, 1:]
        return torch.cat([-self.reversion * x[:, :1], spikes], 1)

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return x.new_tensor([[self.volatility], [0.0]][: self.dim]).expand(len(x), -1, -1)

    def jump(self, t: Tensor, x: Tensor, mark: Tensor) -> Tensor:
        return torch.nn.functional.pad(mark, (1, 0))

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor) -> Tensor:
        # The rate at which Euler's step in Y discounts exactly.
        return y * (-math.expm1(self.rate * self.dt) / self.dt)

    def terminal(self, x: Tensor) -> Tensor:
        return x.new_zeros(x.shape[0], self.value_dim)

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.cat([x, self.price(t, x)], 1)

    def choices(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """(n, k, actions): what each action leads to, or minus infinity where it is not open."""
        raise NotImplementedError

    def event_value(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return self.choices(t, x, y).max(2).values

    def describe_component(self, index: int) -> str:
        raise NotImplementedError


class Swing(SpotContract):
    """Rights to buy one unit at the strike, or to sell one, of which one may be used on each date. Time is in years.

    Y[j] is the value once j rights have been used, so the first component is the contract's.

    Args:
        rights: Their number.
        strike: K.
        side: "call" for rights to buy, or "put" for rights to sell.
        exercise_dates: A number of equal dates, or a list of times.
        level, amplitude, period: The price's seasonal level is level + amplitude sin(2πt / period).
        reversion, volatility: Of the log-price's ordinary part X.
        spike_intensity, spike_mean, spike_reversion: The spikes' rate, mean size in the log, and rate of decay.
        rate: The interest rate.
        start: X(0).
    """

    actions = ("wait", "use a right")

    def __init__(
        self,
        rights: int = 6,
        strike: float = 50.0,
        side: str = "call",
        maturity: float = 1.0,
        exercise_dates: int | Sequence[float] = 24,
        level: float = 50.0,
        amplitude: float = 5.0,
        period: float = 1.0,
        reversion: float = 7.0,
        volatility: float = 0.8,
        spike_intensity: float = 4.0,
        spike_mean: float = 0.25,
        spike_reversion: float = 50.0,
        rate: float = 0.0,
        start: float = 0.0,
        time_steps: int = 1,
    ) -> None:
        choice("side", side, ("call", "put"))
        self.strike, self.side = real("strike", strike), side
        market = (level, amplitude, period, reversion, volatility, spike_intensity, spike_mean, spike_reversion)
        count = whole("rights", rights, most=_MOST_COMPONENTS)
        super().__init__(
            *market, rate, start, maturity=maturity, time_steps=time_steps, value_dim=count, events=exercise_dates
        )

    def choices(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        gain = (self.price(t, x) - self.strike) * (1 if self.side == "call" else -1)
        with_one_fewer = torch.nn.functional.pad(y[:, 1:], (0, 1))
        return torch.stack([y, with_one_fewer + gain], 2)

    def describe_component(self, index: int) -> str:
        left = self.value_dim - index
        return f"{left} right{'s' * (left > 1)} left"


class Battery(SpotContract):
    """A store that may buy or sell one unit on each date. What is left at the end is worth nothing. Time is in hours.

    Y[j] is the value with j units in store, so the first component is that of an empty battery. The price's
    arguments are those of `Swing`.

    Args:
        capacity: How many units it holds.
        efficiency: The share of the price that a sale brings.
        trading_dates: A number of equal dates, or a list of times.
    """

    actions = ("wait", "buy", "sell")

    def __init__(
        self,
        capacity: int = 4,
        efficiency: float = 0.9,
        maturity: float = 24.0,
        trading_dates: int | Sequence[float] = 24,
        level: float = 50.0,
        amplitude: float = 15.0,
        period: float = 24.0,
        reversion: float = 0.2,
        volatility: float = 0.1,
        spike_intensity: float = 0.04,
        spike_mean: float = 0.25,
        spike_reversion: float = 1.0,
        rate: float = 0.0,
        start: float = 0.0,
        time_steps: int = 1,
    ) -> None:
        self.efficiency = real("efficiency", efficiency, above=0, most=1)
        market = (level, amplitude, period, reversion, volatility, spike_intensity, spike_mean, spike_reversion)
        levels = whole("capacity", capacity, most=_MOST_COMPONENTS - 1) + 1
        super().__init__(
            *market, rate, start, maturity=maturity, time_steps=time_steps, value_dim=levels, events=trading_dates
        )

    def choices(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        price = self.price(t, x)
        buy = torch.nn.functional.pad(y[:, 1:] - price, (0, 1), value=-math.inf)
        sell = torch.nn.functional.pad(y[:, :-1] + self.efficiency * price, (1, 0), value=-math.inf)
        return torch.stack([y, buy, sell], 2)

    def describe_component(self, index: int) -> str:
        return f"{index} unit{'s' * (index != 1)} in store"
