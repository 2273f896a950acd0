"""A battery that trades on a price with spikes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.errors import InputError, real, whole
from ...core.notes import note
from ...core.parts import store_as
from ...equation.grid import SAME_DATE, scheduled_dates
from ...files.meters.readings import Choices
from .charge import find_charges
from .contract import MOST_COMPONENTS, Prices, SpotContract
from .fitting import PriceNoise
from .report import BatteryReport

_CAPACITY = 4


class Battery(SpotContract):
    """A store that may buy or sell on each date. Time is in hours, energy in MWh, and prices are for a MWh.

    The answer is the first component of Y: what the battery earns from its first charge, in the currency of the
    prices. The other components are the same from its other levels of charge, in rising order.

    Args:
        capacity: How many full trades it holds, if `energy` is not given.
        efficiency: Of a round trip. A sale of one MWh from the store brings this share of the price.
        maturity: In hours.
        trading_dates: A number of equal dates, or a list of times.
        level, amplitude, period: Without `prices`, the price's usual level is level + amplitude sin(2πt / period).
        reversion, volatility: Of the price's ordinary part X, for an hour and for its root. By default 0.2 and 0.1.
        spike_intensity, spike_mean, spike_reversion: The spikes in an hour, their mean size in X's unit, and their
            rate of decay. By default 0.04, 0.25 and 1.
        rate: The interest rate, for an hour.
        start: X(0).
        prices: A list, a file or a pandas Series. There is a trading date for each price, and the first is at time 0.
            The price is this curve plus P (X + J), where P is the curve's mean size and J the spikes.
        days: How many days of them to take. One day is repeated. By default, all of them.
        calibrate: From a week or more of prices, take the mean day as the curve, or the day `price_date`. Estimate
            those arguments of the noise that are not given.
        price_unit: per_MWh, per_kWh or cents_per_kWh, where a file does not say. For numbers, by default per_MWh.
        price_column: The name or the number (from 1) of the file's column, a series that it lists, or a sheet.
        price_date: The first day to take from a long file, as 2030-01-31. `days` is then 1 by default.
        price_minutes: The spacing of prices that come without times. For a list, by default 60.
        price_time_zone: Such as Europe/London: the zone into which the file's UTC times are moved.
        power: In MW, into the store or out of it. By default 1 on given prices, and else one MWh on each date.
        energy: What it holds, in MWh.
        initial_charge: In MWh.
        final_charge: In MWh: what it must hold at the end. By default anything, and that is worth nothing.
        cycle_cost: For each MWh that leaves the store, such as the cost of wear.
    """

    actions = ("wait", "buy", "sell")
    usual_noise, minutes_in_a_unit = PriceNoise(0.2, 0.1, 0.04, 0.25, 1.0), 60.0

    def __init__(
        self,
        capacity: int = _CAPACITY,
        efficiency: float = 0.9,
        maturity: float = 24.0,
        trading_dates: int | Sequence[float] = 24,
        level: float = 50.0,
        amplitude: float = 15.0,
        period: float = 24.0,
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
        power: float | None = None,
        energy: float | None = None,
        initial_charge: float = 0.0,
        final_charge: float | None = None,
        cycle_cost: float = 0.0,
    ) -> None:
        self.efficiency = real("efficiency", efficiency, above=0, most=1)
        self._cycle_cost = real("cycle_cost", cycle_cost, least=0)
        self._set_seasons(level, amplitude, period)
        choices = Choices.checked("price", price_minutes, price_unit, price_column, price_date, price_time_zone)
        store_as(self, "price_date", price_date, choices.date)
        noise = PriceNoise(reversion, volatility, spike_intensity, spike_mean, spike_reversion)
        self._set_prices(prices, noise, days, calibrate, choices)
        replaced = {"maturity": maturity, "trading_dates": trading_dates}
        maturity, dates = self._dates(Battery, replaced | {"level": level, "amplitude": amplitude, "period": period})
        times = scheduled_dates("events", dates, None, real("maturity", maturity, above=0)) or ()
        full_move = 1.0
        if power is not None or prices is not None:
            hours = self._spacing if prices is not None else _equal_spacing(times, maturity)
            full_move = hours * real("power", 1.0 if power is None else power, above=0)
        if energy is not None and capacity != _CAPACITY:
            raise InputError("energy and capacity both say what the battery holds, so give one of them")
        trades = whole("capacity", capacity, most=MOST_COMPONENTS - 1)
        energy = trades * full_move if energy is None else real("energy", energy, above=0)
        if power is not None and capacity != _CAPACITY:
            note(f"capacity counts full trades, so this battery holds {energy:g} MWh; its size in MWh is energy")
        self._set_charges(energy, full_move, initial_charge, final_charge, times)
        levels = len(self.charges.levels)
        self._declare(
            rate,
            start,
            maturity=maturity,
            time_steps=time_steps,
            value_dim=levels,
            events=dates,
            report=BatteryReport(),
        )

    def _set_charges(
        self, energy: float, full_move: float, initial: float, final: float | None, times: Sequence[float]
    ) -> None:
        initial = real("initial_charge, in MWh,", initial, least=0, most=energy)
        if final is not None:
            final = real("final_charge, in MWh,", final, least=0, most=energy)
            if abs(final - initial) > len(times) * full_move * (1 + 1e-9):
                raise InputError(f"final_charge is out of reach, since all dates move {len(times) * full_move:g} MWh")
        self.charges = charges = find_charges(energy, full_move, initial, final)
        bought, sold = charges.changes.relu(), (-charges.changes).relu()
        self._times, self._delivered = torch.tensor(times, dtype=torch.float64), self.efficiency * sold - bought
        self._costs = torch.where(charges.open_moves(final, len(times)), self._cycle_cost * sold, math.inf)

    def choices(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return self._choices_at(t, self.price(t, x), y)

    def _choices_at(self, t: Tensor, price: Tensor, y: Tensor) -> Tensor:
        date = torch.searchsorted(self._times.to(t), t[:, 0] - SAME_DATE * self.maturity).clamp(
            max=len(self._times) - 1
        )
        return y[:, self.charges.reached] + self._delivered.to(y) * price[..., None] - self._costs.to(y)[date]

    def best_fixed_schedule(self) -> float:
        """What the battery earns on average, if all its trades must be chosen at time 0."""
        t = self._times.cpu().double()[:, None]
        prices, value, later = self.expected_price(t), t.new_zeros(1, self.value_dim), t[-1]
        for time, price in zip(t.flip(0), prices.flip(0), strict=True):
            value = self._choices_at(time[None], price[None], value * (-self.rate * (later - time)).exp()).amax(2)
            later = time
        return float(value[0, 0] * (-self.rate * later).exp())

    def action_taken(self, choice: Tensor) -> Tensor:
        change = self.charges.changes.to(choice.device).T.gather(0, choice)
        return (change > 0) + 2 * (change < 0)

    def describe_component(self, index: int) -> str:
        return f"{self.charges.levels[index]:.4g} MWh in store"


def _equal_spacing(times: Sequence[float], maturity: float) -> float:
    spacings = np.diff(times) if len(times) > 1 else np.array([maturity])
    if np.ptp(spacings) > SAME_DATE * maturity:
        raise InputError("power needs trading dates that are equally far apart")
    return float(spacings.mean())
