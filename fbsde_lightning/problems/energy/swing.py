"""Swing rights."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...core.errors import choice, real, whole
from ...core.parts import store_as
from ...files.meters.readings import Choices
from ...files.meters.times import DAY
from .contract import MOST_COMPONENTS, Prices, SpotContract
from .fitting import PriceNoise
from .report import DispatchReport


class Swing(SpotContract):
    """Rights to buy one unit at the strike, or to sell one, of which one may be used on each date. Time is in years.

    Y[j] is the value once j rights have been used, so the first component is the contract's.

    Args:
        rights: Their number.
        strike: K, in the unit of the price.
        side: "call" for rights to buy, or "put" for rights to sell.
        exercise_dates: A number of equal dates, or a list of times.
        level, amplitude, period: The price's seasonal level is level + amplitude sin(2πt / period).
        reversion, volatility: Of the price's ordinary part X, for a year and for its root. By default 7 and 0.8.
        spike_intensity, spike_mean, spike_reversion: The spikes in a year, their mean size in X's unit, and their
            rate of decay. By default 4, 0.25 and 50.
        rate: The interest rate, for a year.
        start: X(0).
        prices, days, calibrate: As for `Battery`. There is then an exercise date for each price.
        price_unit, price_column, price_date, price_minutes, price_time_zone: How `prices` are read.
    """

    actions = ("wait", "use a right")
    usual_noise, minutes_in_a_unit = PriceNoise(7.0, 0.8, 4.0, 0.25, 50.0), 365.0 * DAY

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
        reversion: float | None = None,
        volatility: float | None = None,
        spike_intensity: float | None = None,
        spike_mean: float | None = None,
        spike_reversion: float | None = None,
        rate: float = 0.0,
        start: float = 0.0,
        time_steps: int = 1,
        prices: Prices | None = None,
        days: float | None = None,
        calibrate: bool = False,
        price_unit: str | None = None,
        price_column: Any = None,
        price_date: Any = None,
        price_minutes: float | None = None,
        price_time_zone: str | None = None,
    ) -> None:
        choice("side", side, ("call", "put"))
        self.strike, self.side = real("strike", strike), side
        self._set_seasons(level, amplitude, period)
        choices = Choices.checked("price", price_minutes, price_unit, price_column, price_date, price_time_zone)
        store_as(self, "price_date", price_date, choices.date)
        noise = PriceNoise(reversion, volatility, spike_intensity, spike_mean, spike_reversion)
        self._set_prices(prices, noise, days, calibrate, choices)
        replaced = {"maturity": maturity, "exercise_dates": exercise_dates}
        maturity, dates = self._dates(Swing, replaced | {"level": level, "amplitude": amplitude, "period": period})
        count = whole("rights", rights, most=MOST_COMPONENTS)
        self._declare(
            rate,
            start,
            maturity=maturity,
            time_steps=time_steps,
            value_dim=count,
            events=dates,
            report=DispatchReport(),
        )

    def choices(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        gain = (self.price(t, x) - self.strike) * (1 if self.side == "call" else -1)
        with_one_fewer = torch.nn.functional.pad(y[:, 1:], (0, 1))
        return torch.stack([y, with_one_fewer + gain], 2)

    def describe_component(self, index: int) -> str:
        left = self.value_dim - index
        return f"{left} right{'s' * (left > 1)} left"
