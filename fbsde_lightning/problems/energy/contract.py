"""A choice on each date, at a mean-reverting price with spikes."""

import inspect
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Exponential

from ...core.errors import InputError, real
from ...core.parts import is_shipped, store_as
from ...equation.problem import Problem
from ...files.meters.readings import Choices
from ...noise.poisson import CompoundPoisson
from .curve import resolve_curve, typical
from .fitting import UNKNOWN, PriceNoise

# A list, a file, a pandas Series, or the stored form {"minutes": spacing, "values": [for a MWh, ...]}.
Prices = Sequence[float] | dict[str, Any] | Path | str
MOST_COMPONENTS = 64
# A decision turns on the prices that are still to come, of which the networks see so many.
_PRICES_AHEAD = 8
# Of the time between two prices. It is well above float32's rounding of a date.
_ON_A_DATE = 1e-3


class SpotContract(Problem):
    """A choice among `actions` on each date, at the price (level + amplitude sin(2πt / period)) exp(X + J).

        dX = -reversion X dt + volatility dW,        dJ = -spike_reversion J dt + exponential spikes

    This is the model of Hambly, Howison and Kluge (2009). The state is (X, J), or X alone without spikes. On a curve
    of given prices, the price is curve(t) + P (X + J), where P is the mean size of the curve.
    """

    actions: ClassVar[tuple[str, ...]]
    usual_noise: ClassVar[PriceNoise]
    minutes_in_a_unit: ClassVar[float]
    reversion: float
    volatility: float
    spike_intensity: float
    spike_mean: float
    spike_reversion: float
    _curve: Tensor | None = None

    def _set_seasons(self, level: float, amplitude: float, period: float) -> None:
        self.level, self.period = real("level", level, above=0), real("period", period, above=0)
        self.amplitude = real("amplitude", amplitude, above=-level, below=level)

    def _set_prices(
        self, prices: Prices | None, noise: PriceNoise, days: float | None, calibrate: bool, choices: Choices
    ) -> None:
        estimates = UNKNOWN
        if prices is not None:
            curve = resolve_curve(prices, choices, days, calibrate, noise, self.minutes_in_a_unit)
            series, estimates = curve.series, curve.estimates
            store_as(self, "prices", prices, curve.stored)
            self._curve, self._spacing = torch.from_numpy(series.values), series.spacing / self.minutes_in_a_unit
            self._typical = typical(series.values)
            places = torch.arange(len(self._curve))[:, None] + torch.arange(1, _PRICES_AHEAD + 1)
            self._ahead = self._curve[places.clamp(max=len(self._curve) - 1)]
        elif calibrate or days is not None or any(choice is not None for choice in choices[:5]):
            raise InputError("calibrate, days and the price_ options are for prices, and none are given")
        for name, value in noise.filled_from(estimates).filled_from(self.usual_noise)._asdict().items():
            store_as(self, name, None, value)
            may_be_zero = name in ("volatility", "spike_intensity")
            setattr(self, name, real(name, value, least=0) if may_be_zero else real(name, value, above=0))
        if prices is None and self.spike_mean >= 0.5:
            raise InputError(
                f"spike_mean must be below 0.5, got {self.spike_mean:g}: a spike multiplies the price by exp(size), "
                "and from 0.5 on the price has no finite variance"
            )

    def _dates(self, owner: type, given: dict[str, Any]) -> tuple[float, int | Sequence[float]]:
        """The maturity and the dates, which are the first two of what is given. Prices take the place of it all."""
        if self._curve is None:
            maturity, dates, *_ = given.values()
            return maturity, dates
        defaults = inspect.signature(owner).parameters
        for name, value in given.items():
            if not isinstance(value, int | float) or value != defaults[name].default:
                raise InputError(f"prices set the dates and the price's shape, so leave out {name}")
        return len(self._curve) * self._spacing, [date * self._spacing for date in range(len(self._curve))]

    def _declare(self, rate: float, start: float, **declared: Any) -> None:
        self.rate = real("rate", rate)
        sizes = Exponential(torch.tensor(1 / self.spike_mean, dtype=torch.float64))
        # Each step is then exact, so no finer grid would change the value. A subclass may have another drift.
        self.always_exponential = self._curve is not None and is_shipped(type(self))
        super().__init__(
            discrete=self.always_exponential,
            initial_state=[real("start", start), 0.0][: 2 if self.spike_intensity else 1],
            states=["deviation", "spike"][: 2 if self.spike_intensity else 1],
            brownian_dim=1,
            jumps=CompoundPoisson(self.spike_intensity, sizes) if self.spike_intensity else None,
            **declared,
        )

    def _date_number(self, t: Tensor) -> Tensor:
        assert self._curve is not None
        return (t / self._spacing + _ON_A_DATE).long().clamp(0, len(self._curve) - 1)

    def usual_price(self, t: Tensor) -> Tensor:
        if self._curve is not None:
            return self._curve.to(t)[self._date_number(t)]
        return self.level + self.amplitude * (2 * math.pi / self.period * t).sin()

    def price(self, t: Tensor, x: Tensor) -> Tensor:
        if self._curve is not None:
            return self.usual_price(t) + self._typical * x.sum(1, keepdim=True)
        return self.usual_price(t) * x.sum(1, keepdim=True).exp()

    def expected_price(self, t: Tensor) -> Tensor:
        """(n, 1), as seen from time 0."""
        kept, spike_kept = (-self.reversion * t).exp(), (-self.spike_reversion * t).exp()
        mean, spikes = float(self.initial_state[0]) * kept, self.spike_intensity / self.spike_reversion
        if self._curve is not None:
            return self.price(t, mean + spikes * self.spike_mean * (1 - spike_kept))
        variance = self.volatility**2 * (1 - kept**2) / (2 * self.reversion)
        return (
            self.price(t, mean + variance / 2) * ((1 - self.spike_mean * spike_kept) / (1 - self.spike_mean)) ** spikes
        )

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
        if self._curve is None:
            return torch.cat([x, self.price(t, x)], 1)
        return torch.cat([x, self._ahead.to(x)[self._date_number(t)[:, 0]]], 1)

    def choices(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """(n, k, actions): what each action leads to, or minus infinity where it is not open."""
        raise NotImplementedError

    def event_value(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return self.choices(t, x, y).max(2).values

    def action_taken(self, choice: Tensor) -> Tensor:
        """Its number among `actions`, for the place (n, k) of each component's choice."""
        return choice

    def describe_component(self, index: int) -> str:
        raise NotImplementedError
