"""A structured note on the worst of several assets."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...core.errors import InputError, real
from ...core.notes import note
from ...core.parts import store_as
from ...equation.grid import SAME_DATE, scheduled_dates
from ...equation.states import State
from .curves import Schedule, as_pairs, is_on
from .merton import Merton
from .payoffs import WorstOfPut
from .terms import Dated, Dates, PerAsset, count_assets, is_listed

# How many of the lowest prices the networks see.
_LOWEST = 4
# Anything above is a price or a percentage.
_LARGEST_SHARE = 10


class Autocallable(Merton):
    """Coupons, an early redemption and a knock-in put, on the worst of any number of `Merton` assets.

    Each asset is quoted as a share of its first fixing, so the levels are shares too. On each coupon date the note
    pays `coupon` if the worst asset is at least `coupon_level`. On all but the last, it then repays `notional` and
    ends if the worst is at least `autocall_level`, or if the issuer calls it. At maturity it repays `notional`, times
    the worst asset if that is under 1 and the note has been knocked in. The market's arguments are `Merton`'s.
    Times are in years from today, so a note that is already live lists only what is left of its dates.

    Args:
        coupon_dates: A number of equal dates, or a list of times.
        coupon: The amount paid on each. Like the next two, it is one number, or a list with one for each date.
        coupon_level: 0 makes the coupons certain.
        autocall_level: None for a note, or in a list for a date, that has no early redemption. A list's level for
            the maturity counts too: at or above it, a note repays in full even if it has been knocked in.
        knock_in_level: The note is knocked in when an asset is at or below this.
        knock_in_dates: When that is watched: a number of equal dates, a list of times, or "continuous". By default,
            at maturity alone.
        issuer_call: Whether the issuer may repay `notional` after any coupon but the last.
        proportional_dividends: [time, share] pairs. On each date, the assets fall by that share.
        time_steps: The step is exact, so by default the grid has the note's own dates alone.
        memory: Whether missed coupons are paid with the next coupon that is paid.
        first_call: The time before which the note can neither redeem early nor be called.
        knocked_in: Whether a live note has been knocked in.
        amount_owed: The sum of the coupons that a live note with `memory` has missed, in the currency of `coupon`.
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
        coupon: float | Sequence[float] = 2.0,
        coupon_level: float | Sequence[float] = 0.6,
        autocall_level: float | Sequence[float | None] | None = 1.0,
        knock_in_level: float = 0.6,
        knock_in_dates: Dates | str = None,
        issuer_call: bool = False,
        proportional_dividends: Dated | None = None,
        time_steps: int | None = None,
        memory: bool = False,
        first_call: float = 0.0,
        knocked_in: bool = False,
        amount_owed: float = 0.0,
    ) -> None:
        maturity = real("maturity", maturity, above=0, most=1000)
        self.notional, self.issuer_call = real("notional", notional, above=0), bool(issuer_call)
        self.knock_in_level = real("knock_in_level", knock_in_level, above=0)
        self.coupon_times = scheduled_dates("coupon_dates", coupon_dates, None, maturity) or ()
        self.coupon = _for_each_date("coupon", coupon, coupon_dates)
        self.coupon_level = _for_each_date("coupon_level", coupon_level, coupon_dates, least=0)
        self.autocall_level = _for_each_date("autocall_level", autocall_level, coupon_dates, above=0)
        self._first_call, self._memory = real("first_call", first_call, least=0), bool(memory)
        self._knocked_in, self._owed = bool(knocked_in), real("amount_owed", amount_owed, least=0)
        if self._owed and not memory:
            raise InputError("amount_owed is for a note with memory")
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
            barrier["knocked_in"] = knocked_in
        if time_steps is None:
            time_steps = 50 if isinstance(knock_in_dates, str) and not knocked_in else 1
        super().__init__(
            spot, rate, volatility, jump_intensity, jump_mean, jump_std, maturity, time_steps, 0.0, WorstOfPut(1.0),
            dividend, dim, correlation, common_jump_intensity, **barrier,
        )  # fmt: skip
        if self.initial_state[: self._assets].max() > _LARGEST_SHARE:
            raise InputError("an Autocallable's spot is a share of its first fixing, such as 1.0, and not a price")
        self._note_likely_slips()

    def _note_likely_slips(self) -> None:
        for name in ("coupon_level", "autocall_level", "knock_in_level"):
            levels = torch.as_tensor(getattr(self, name) if getattr(self, name) is not None else 0.0)
            if (levels.isfinite() & (levels > _LARGEST_SHARE)).any():
                note(f"{name} is a share of the first fixing, so write 0.6 for 60%", "warning")
        if self.coupon_times and self.coupon_times[-1] < self.maturity * (1 - SAME_DATE):
            note(f"the note runs on after its last coupon date, until its maturity of {self.maturity:g} years")

    def _event_times(self) -> list[float]:
        return [*super()._event_times(), *self.coupon_times, *(self._shares.times if self._shares else ())]

    def _dated_records(self) -> dict[State, float]:
        return {State("amount_owed", low=0): self._owed} if self._memory else {}

    def _worst(self, x: Tensor) -> Tensor:
        return self._prices(x).amin(1, keepdim=True)

    def _on_date(self, term: float | Tensor, t: Tensor) -> float | Tensor:
        """A term of the coupon date that is nearest to each of the times (n, 1)."""
        if not isinstance(term, Tensor):
            return term
        return term.to(t)[(t - t.new_tensor(self.coupon_times)).abs().argmin(1, keepdim=True)]

    def _coupon(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """What is due at these times, with any missed coupons, and whether it is paid."""
        on_coupon_date = is_on(t, self.coupon_times, self.maturity)
        due = self._on_date(self.coupon, t) * on_coupon_date.to(x.dtype)
        is_paid = on_coupon_date & (self._worst(x) >= self._on_date(self.coupon_level, t))
        return due + x[:, -1:] if self._memory else due, is_paid

    def event_state(self, t: Tensor, x: Tensor) -> Tensor:
        after = super().event_state(t, x)
        if self._memory:
            due, is_paid = self._coupon(t, x)
            after = torch.cat([after[:, :-1], due * ~is_paid], 1)
        if self._shares is None:
            return after
        return after - self._of_prices_alone(self._prices(after) * self._shares.due(t))

    def event_value(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        same = 2 * SAME_DATE * self.maturity
        may_end = is_on(t, self.coupon_times, self.maturity) & (t >= self._first_call - same)
        may_end_early = may_end & (t < self.maturity - same)
        if self.issuer_call:
            y = torch.where(may_end_early, y.clamp(max=self.notional), y)
        if self.autocall_level is not None:
            may_redeem = may_end if isinstance(self.autocall_level, Tensor) else may_end_early
            y = torch.where(may_redeem & (self._worst(x) >= self._on_date(self.autocall_level, t)), self.notional, y)
        due, is_paid = self._coupon(t, x)
        return y + due * is_paid

    def terminal(self, x: Tensor) -> Tensor:
        worst = self._worst(x)
        knocked_in = ((worst <= self.knock_in_level) | self._knocked_in).to(x.dtype)
        if self._terms.knock_in:
            knocked_in = 1 - self._not_yet_in(x)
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


def _for_each_date(name: str, given: Any, dates: int | Sequence[float], **bounds: float) -> Any:
    """A number or None as it is, and a list as a tensor in the order of time. A level of None is never reached."""
    may_be_none = name == "autocall_level"
    if not is_listed(given):
        return None if given is None and may_be_none else real(name, given, **bounds)
    values = given.tolist() if hasattr(given, "tolist") else list(given)
    times = torch.as_tensor(dates if is_listed(dates) else range(int(dates)), dtype=torch.float64)  # type: ignore[arg-type]
    if len(values) != len(times):
        raise InputError(f"{name} has {len(values)} values, but there are {len(times)} coupon_dates")
    values = [math.inf if value is None and may_be_none else real(f"each {name}", value, **bounds) for value in values]
    return torch.tensor(values, dtype=torch.float64)[times.argsort()]
