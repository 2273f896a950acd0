"""A structured note on the worst of several assets."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...core.errors import InputError, real
from ...core.parts import store_as
from ...equation.grid import SAME_DATE, scheduled_dates
from .curves import Schedule, as_pairs, is_on
from .merton import Merton
from .payoffs import WorstOfPut
from .terms import Dated, Dates, PerAsset, count_assets

# How many of the lowest prices the networks see.
_LOWEST = 4


class Autocallable(Merton):
    """Coupons, an early redemption and a knock-in put, on the worst of any number of `Merton` assets.

    Each asset is quoted as a share of its first fixing, so the levels are shares too. On each coupon date the note
    pays `coupon` if the worst asset is at least `coupon_level`. On all but the last, it then repays `notional` and
    ends if the worst is at least `autocall_level`, or if the issuer calls it. At maturity it repays `notional`, times
    the worst asset if that is under 1 and the note has been knocked in. The market's arguments are `Merton`'s.

    Args:
        coupon_dates: A number of equal dates, or a list of times.
        coupon: The amount paid on each.
        coupon_level: 0 makes the coupons certain.
        autocall_level: None for a note that never redeems by itself.
        knock_in_level: The note is knocked in when an asset is at or below this.
        knock_in_dates: When that is watched: a number of equal dates, a list of times, or "continuous". By default,
            at maturity alone.
        issuer_call: Whether the issuer may repay `notional` after any coupon but the last.
        proportional_dividends: [time, share] pairs. On each date, the assets fall by that share.
        time_steps: The step is exact, so by default the grid has the note's own dates alone.
    """

    def __init__(
        self,
        spot: PerAsset = 1.0,
        rate: float | Dated = 0.03,
        volatility: PerAsset | Dated = 0.25,
        dividend: PerAsset | Dated = 0.01,
        dim: int = 1,
        correlation: float | Sequence[Sequence[float]] = 0.0,
        jump_intensity: float = 0.0,
        jump_mean: float = -0.1,
        jump_std: float = 0.15,
        common_jump_intensity: float = 0.0,
        maturity: float = 3.0,
        notional: float = 100.0,
        coupon_dates: int | Sequence[float] = 12,
        coupon: float = 2.0,
        coupon_level: float = 0.6,
        autocall_level: float | None = 1.0,
        knock_in_level: float = 0.6,
        knock_in_dates: Dates | str = None,
        issuer_call: bool = False,
        proportional_dividends: Dated | None = None,
        time_steps: int | None = None,
    ) -> None:
        maturity = real("maturity", maturity, above=0, most=1000)
        self.notional, self.coupon = real("notional", notional, above=0), real("coupon", coupon)
        self.coupon_level = real("coupon_level", coupon_level, least=0)
        self.autocall_level = None if autocall_level is None else real("autocall_level", autocall_level, above=0)
        self.knock_in_level, self.issuer_call = real("knock_in_level", knock_in_level, above=0), bool(issuer_call)
        self.coupon_times = scheduled_dates("coupon_dates", coupon_dates, None, maturity) or ()
        self._shares = None
        if proportional_dividends is not None:
            pairs = as_pairs("proportional_dividends", proportional_dividends)
            store_as(self, "proportional_dividends", proportional_dividends, pairs)
            assets = count_assets(dim, spot=spot, volatility=volatility, dividend=dividend)
            self._shares = Schedule("proportional_dividends", pairs, maturity, assets, least=0, below=1)
        barrier: dict[str, Any] = {}
        if knock_in_dates is not None:
            watched = scheduled_dates("knock_in_dates", knock_in_dates, "continuous", maturity)
            barrier = {"barrier_low": knock_in_level, "barrier_dates": watched, "knock_in": True}
        if time_steps is None:
            time_steps = 50 if isinstance(knock_in_dates, str) else 1
        super().__init__(
            spot, rate, volatility, jump_intensity, jump_mean, jump_std, maturity, time_steps, 0.0, WorstOfPut(1.0),
            dividend, dim, correlation, common_jump_intensity, **barrier,
        )  # fmt: skip
        if self.initial_state.max() > 10:
            raise InputError("an Autocallable's spot is a share of its first fixing, such as 1.0, and not a price")

    def _event_times(self) -> list[float]:
        return [*super()._event_times(), *self.coupon_times, *(self._shares.times if self._shares else ())]

    def _worst(self, x: Tensor) -> Tensor:
        return self._prices(x).amin(1, keepdim=True)

    def event_state(self, t: Tensor, x: Tensor) -> Tensor:
        x = super().event_state(t, x)
        return x if self._shares is None else x - self._of_prices_alone(self._prices(x) * self._shares.due(t))

    def event_value(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        worst, on_coupon_date = self._worst(x), is_on(t, self.coupon_times, self.maturity)
        may_end = on_coupon_date & (t < self.maturity * (1 - 2 * SAME_DATE))
        if self.issuer_call:
            y = torch.where(may_end, y.clamp(max=self.notional), y)
        if self.autocall_level is not None:
            y = torch.where(may_end & (worst >= self.autocall_level), self.notional, y)
        return y + self.coupon * (on_coupon_date & (worst >= self.coupon_level)).to(y.dtype)

    def terminal(self, x: Tensor) -> Tensor:
        worst = self._worst(x)
        knocked_in = 1 - self._not_yet_in(x) if self._terms.knock_in else (worst <= self.knock_in_level).to(x.dtype)
        return self.notional * (1 - knocked_in * (1 - worst).relu())

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        logs = self._logs(x)
        lowest = logs.topk(min(self._assets, _LOWEST), 1, largest=False).values
        # Two soft minima, which tell how many assets are close behind the worst.
        soft = [-(-sharpness * logs).logsumexp(1, keepdim=True) / sharpness for sharpness in (3, 10)]
        ahead = t.new_tensor([*self.coupon_times, 2 * self.maturity]) - t
        to_next_coupon = torch.where(ahead > 2 * SAME_DATE * self.maturity, ahead, self.maturity).amin(1, keepdim=True)
        columns = [lowest, lowest[:, :1].clamp(max=0).exp(), to_next_coupon.sqrt(), x[:, self._assets :]]
        if self._assets > 1:
            columns += soft if self._exchangeable else [*soft, logs]
        return torch.cat(columns, 1)

    def exact_value(self, t: Tensor, x: Tensor) -> None:
        return None

    def reference(self) -> None:
        return None
