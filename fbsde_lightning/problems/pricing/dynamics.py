"""The equation that the pricing models share: exact steps in the log, discounting, and the option's dates."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Uniform

from ...core.errors import InputError, real, shown
from ...core.notes import note
from ...core.parts import store_as
from ...equation.coefficients import overrides
from ...equation.dates.brownian_bridge import stays_inside
from ...equation.grid import scheduled_dates
from ...equation.problem import Problem
from ...equation.states import State, numbered
from ...noise.jumps import Jumps, JumpStep
from .curves import Curve, Schedule, as_pairs, is_dated, is_on
from .payoffs import (
    AsianCall,
    Basket,
    Call,
    DigitalCall,
    Lookback,
    Payoff,
    Put,
    Ranked,
)
from .records import Average, KnockedIn
from .terms import Dated, PerAsset, Terms, count_assets, per_asset

# No market has a volatility above this, so it was probably typed in percent.
_PLAUSIBLE_VOLATILITY = 3.0


class OptionEquation(Problem):
    """dS = S- ((rate - dividend) dt + volatility dW + ∫ (exp(e) - 1) Ñ), with the driver -rate y.

    X is the prices, then any `factors` of the model, and then the records: the chance of not being knocked in yet if
    there is such a barrier, those that only change on dates, and last the average so far if the payoff is Asian.
    Where `rate`, `dividend` or `volatility` is a curve, the attribute holds its mean over the horizon, which for the
    volatility is the root mean square.
    """

    features_chosen_by = ("_exchangeable",)

    def __init__(
        self,
        *,
        spot: PerAsset,
        rate: float | Dated,
        dividend: PerAsset | Dated,
        volatility: PerAsset | Dated | None,
        maturity: float,
        time_steps: int,
        payoff: Payoff,
        spot_range: Sequence[float] | None,
        terms: Terms,
        jumps: Jumps | None = None,
        assets: int = 1,
        factors: Mapping[str, float] = {},
        correlation: float | Sequence[Sequence[float]] = 0.0,
    ) -> None:
        self.spot = per_asset("spot", spot, least=1e-12, most=1e12)
        self.maturity = real("maturity", maturity, above=0, most=1000)
        self._curves: dict[str, Curve] = {}
        flat_rate = rate if is_dated(rate) else real("rate", rate)
        self.rate = self._parameter("rate", flat_rate, 1, least=-10, most=10)
        self.dividend = self._parameter("dividend", dividend, assets, least=-10, most=10)
        self._volatility = 0.0
        if volatility is not None:
            self.volatility = self._volatility = self._parameter("volatility", volatility, assets, least=0, most=20)
        hint_at_percent(float(torch.as_tensor(self._volatility).max()))
        spots = torch.ones(assets, dtype=torch.float64) * self.spot
        self.payoff, self._assets, self._terms = _checked_payoff(payoff, assets), assets, terms.checked(spots)
        terms, self._asian = self._terms, payoff if isinstance(payoff, AsianCall) else None
        self._lookback = payoff if isinstance(payoff, Lookback) else None
        if self._lookback and terms.early is not None:
            raise InputError("a lookback option is exercised at maturity only")
        if self._asian and self._terms.early is not None:
            raise InputError("an AsianCall is exercised at maturity only")
        if count_assets(assets, dividend=dividend, volatility=volatility) != assets:
            raise InputError("this model has one asset, so dividend and volatility must each be a number or a curve")
        self._read_dates()
        if terms.knock_in and not self._knock_in_dates and not overrides(self, "step"):
            raise InputError("with coefficients of your own, a knock-in barrier needs barrier_dates")
        self._average = Average(self._asian, self._fixings, self.maturity, assets) if self._asian else None
        records: dict[State, float] = {KnockedIn(bool(self._knock_in_dates)): 1.0} if terms.knock_in else {}
        self._dated_columns = slice(assets + len(factors) + len(records), -1 if self._average else None)
        records |= self._dated_records() | ({self._average: self._average.initial} if self._average else {})
        start = torch.cat([spots, spots.new_tensor([*factors.values(), *records.values()])])
        self._knock_in_column = assets + len(factors)
        matrix = _correlation_matrix(correlation, assets + len(factors))
        super().__init__(
            initial_state=start,
            states=[*numbered("spot", assets), *factors, *records],
            maturity=maturity,
            time_steps=time_steps,
            brownian_dim=0 if volatility is None else len(start),
            jumps=jumps,
            initial_distribution=_spot_distribution(spot_range, start, assets),
            correlation=_with_spare_components(matrix, len(records)),
            dates=[time for curve in self._curves.values() for time in curve.times],
            exercise=terms.early,
            watch=terms.watch,
            events=self._event_times() or None,
        )
        self._correlation = None if matrix is None else torch.as_tensor(matrix, dtype=torch.float64).numpy()
        self._alike = not any(isinstance(own, Tensor) for own in (self.spot, self.dividend, self._volatility))
        self._exchangeable = self._alike and (self._correlation is None or len(np.unique(self._correlation)) <= 2)
        self._jump_growth = self._sampled_jump_growth()
        if abs(self._jump_growth * self.maturity) > 500:
            raise InputError("the jumps are too large or too many: their compensator overflows the price")

    def _parameter(self, name: str, given: Any, assets: int, **bounds: float) -> Any:
        """The value that stands for a parameter. If it is a curve, that is kept too."""
        if not is_dated(given):
            return per_asset(name, given, **bounds)
        store_as(self, name, given, pairs := as_pairs(name, given))
        times = [time for time, _ in pairs]
        self.tenors_of_curves = {**self.tenors_of_curves, name: list(pairwise([*times, max(self.maturity, *times)]))}
        self._curves[name] = Curve(name, given, self.maturity, assets, **bounds)
        return self._curves[name].mean(2 if name == "volatility" else 1)

    def _at(self, name: str, t: Tensor) -> Any:
        """The rate, the dividend or the volatility at the times (n, 1). A number, unless it varies."""
        if name in self._curves:
            return self._curves[name](t)
        return self._volatility if name == "volatility" else getattr(self, name)

    def _read_dates(self) -> None:
        terms, self._cash = self._terms, None
        if terms.cash_dividends is not None:
            store_as(self, "cash_dividends", terms.cash_dividends, as_pairs("cash_dividends", terms.cash_dividends))
            self._cash = Schedule("cash_dividends", terms.cash_dividends, self.maturity, self._assets, least=0)

        def listed(name: str, dates: Any) -> tuple[float, ...]:
            return () if dates is None else scheduled_dates(name, dates, None, self.maturity) or ()

        observed = self._asian or self._lookback
        self._fixings = listed("fixings", observed and observed.fixings)
        if len(set(self._fixings)) < len(self._fixings):
            raise InputError("fixings has one time twice")
        self._knock_in_dates = listed("barrier_dates", terms.barrier_dates if terms.knock_in else None)

    def _event_times(self) -> list[float]:
        return [*(self._cash.times if self._cash else ()), *self._fixings, *self._knock_in_dates]

    def _dated_records(self) -> dict[State, float]:
        """The extra states that only an event changes, with their values at time 0."""
        return {State("extreme", low=0): self._lookback.extreme or self.spot} if self._lookback else {}

    def _sampled_jump_growth(self) -> float:
        """log E exp(J(1)) for one asset's jumps as they are drawn, which keeps the discounted price a martingale."""
        return 0.0 if self.jumps is None else float(cast(Jumps, self.jumps).exponent(np.ones(1, complex))[0].real)

    # The equation

    def _prices(self, x: Tensor) -> Tensor:
        return x if x.shape[1] == self._assets else x[:, : self._assets]

    def _of_prices_alone(self, change: Tensor) -> Tensor:
        return change if self.dim == self._assets else torch.nn.functional.pad(change, (0, self.dim - self._assets))

    def _factor_drift(self, x: Tensor) -> Tensor:
        return x[:, :0]

    def _not_yet_in(self, x: Tensor) -> Tensor:
        return x[:, self._knock_in_column, None]

    def _landed(self, t: Tensor, x: Tensor, prices: Tensor, *factors: Tensor) -> Tensor:
        """The state after a step. An average over all times grows by the trapezoidal rule."""
        parts = [prices, *factors]
        if self._terms.knock_in:
            parts.append(self._not_yet_in(x) * (1 if self._knock_in_dates else self._untouched(t, x, prices)))
        parts.append(x[:, self._dated_columns])
        if self._asian and self._average:
            ends = self._asian.averaged(self._prices(x)) + self._asian.averaged(prices)
            share = self.dt / 2 / self.maturity * (1 - self._average.past)
            parts.append(x[:, -1:] if self._fixings else x[:, -1:] + ends * share)
        return prices if self.dim == self._assets else torch.cat(parts, 1)

    def _untouched(self, t: Tensor, x: Tensor, landed: Tensor) -> Tensor:
        """(n, 1): the chance that no price has touched a barrier during a step to the prices `landed`."""
        before, after = self._distances(self._prices(x)), self._distances(landed)
        if not self.brownian_dim:
            return ((before > 0) & (after > 0)).all(1, keepdim=True).to(x.dtype)
        volatility = self._prices(self.diffusion(t, x, t)) / self._prices(x).clamp(min=1e-9 * self.spot)
        return stays_inside(before, after, (volatility.square() * self.dt).repeat(1, before.shape[1] // self._assets))

    def drift(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        growth = (self._at("rate", t) - self._at("dividend", t)) * self._prices(x)
        if self.dim == self._assets:
            return growth
        parts = [growth, self._factor_drift(x), *[torch.zeros_like(t)] * bool(self._terms.knock_in)]
        parts.append(torch.zeros_like(x[:, self._dated_columns]))
        if self._asian and self._average:
            weight = 0.0 if self._fixings else 1 - self._average.past
            parts.append(self._asian.averaged(self._prices(x)) * weight / self.maturity)
        return torch.cat(parts, 1)

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        if not self.brownian_dim:
            return super().diffusion(t, x, y)
        return self._of_prices_alone(self._at("volatility", t) * self._prices(x))

    def jump(self, t: Tensor, x: Tensor, mark: Tensor) -> Tensor:
        return self._of_prices_alone(self._prices(x) * torch.expm1(mark))

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor) -> Tensor:
        # The rate at which Euler's step in Y discounts exactly.
        growth = self._at("rate", t) * self.dt
        return y * (-(growth.expm1() if isinstance(growth, Tensor) else math.expm1(growth)) / self.dt)

    def terminal(self, x: Tensor) -> Tensor:
        seen = x[:, -1:] if self._asian else self._prices(x)
        paid = self.payoff(torch.cat([seen, x[:, -1:]], 1) if self._lookback else seen)
        return paid + self._not_yet_in(x) * (self._terms.rebate - paid) if self._terms.knock_in else paid

    def event_state(self, t: Tensor, x: Tensor) -> Tensor:
        """A barrier and a fixing see the price before that date's dividend."""
        prices, after = self._prices(x), x.clone()
        if self._knock_in_dates:
            beyond = (self._distances(prices) <= 0).any(1, keepdim=True) & is_on(t, self._knock_in_dates, self.maturity)
            after[:, self._knock_in_column, None] = self._not_yet_in(x) * ~beyond
        if self._asian and self._average and self._fixings:
            share = is_on(t, self._fixings, self.maturity).to(x.dtype) / len(self._fixings)
            after[:, -1:] = x[:, -1:] + self._asian.averaged(prices) * share * (1 - self._average.past)
        if self._lookback:
            looks = is_on(t, self._fixings, self.maturity)
            after[:, -1:] = torch.where(looks, self._lookback.updated(x[:, -1:], prices), x[:, -1:])
        if self._cash is not None:
            after[:, : self._assets] = (prices - self._cash.due(t)).clamp(min=1e-9 * self.spot)
        return after

    def obstacle(self, t: Tensor, x: Tensor) -> Tensor:
        return self.terminal(x)

    def domain(self, t: Tensor, x: Tensor) -> Tensor:
        return self._distances(self._prices(x))

    def _distances(self, prices: Tensor) -> Tensor:
        # In the log, the bridge between two dates is exactly Brownian.
        logs, low, high = self._logs(prices), self._terms.barrier_low, self._terms.barrier_high
        faces = [side * (logs - math.log(level)) for level, side in ((low, 1), (high, -1)) if level is not None]
        return torch.cat(faces, 1)

    def exit_value(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.full_like(t, self._terms.rebate)

    def _logs(self, x: Tensor) -> Tensor:
        return self._prices(x).clamp(min=1e-9 * self.spot).log()

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        prices, payoff, others = self._prices(x), self.payoff, [x[:, self._assets :]]
        if self._asian and self._average:
            # What the average would come to if the price stood still.
            others.append(x[:, -1:] + self._asian.averaged(prices) * self._average.to_come(t))
        if self._lookback:
            others.append(self._lookback.updated(x[:, -1:], prices))
        if self._assets == 1:
            return torch.cat([prices, self._logs(x), *others], 1)
        if isinstance(payoff, Ranked) and self._terms.early is not None:
            others.append(payoff.summary(prices))
            if self._exchangeable:
                return torch.cat(others, 1)
        if isinstance(payoff, Basket) and payoff.weights is not None:
            others.append(payoff.level(prices))
        logs = self._logs(x)
        return torch.cat([logs, logs.mean(1, keepdim=True), prices.mean(1, keepdim=True), *others], 1)

    def after_jumps(self, t: Tensor, x: Tensor, jumps: JumpStep) -> Tensor:
        return x * self._of_prices_alone(jumps.total).exp()

    def jump_compensator(self, t: Tensor, x: Tensor) -> Tensor:
        return self._of_prices_alone(self._prices(x) * (math.expm1(self._jump_growth * self.dt) / self.dt))

    def _exact_move(self, t: Tensor, x: Tensor, brownian: Tensor, jumps: JumpStep | None) -> Tensor:
        volatility, brownian = self._at("volatility", t), self._prices(brownian)
        trend = (self._at("rate", t) - self._at("dividend", t) - volatility**2 / 2 - self._jump_growth) * self.dt
        if jumps is None:
            log_return = brownian * volatility
        elif isinstance(volatility, Tensor):
            log_return = torch.addcmul(jumps.total, brownian, volatility)
        else:
            log_return = jumps.total.add(brownian, alpha=volatility) if self.brownian_dim else jumps.total
        return self._landed(t, x, self._prices(x) * (log_return + trend).exp())


def _correlation_matrix(
    correlation: float | Sequence[Sequence[float]], dim: int
) -> Sequence[Sequence[float]] | Tensor | None:
    if isinstance(correlation, Sequence | Tensor | np.ndarray):
        return correlation
    if real("correlation", correlation, least=-1 / max(dim - 1, 1), most=1) == 0 or dim == 1:
        return None
    return torch.full((dim, dim), correlation, dtype=torch.float64).fill_diagonal_(1)


def _with_spare_components(matrix: Any, count: int) -> Any:
    """An average has no noise of its own, but a component of W for it keeps the diffusion diagonal."""
    if matrix is None or not count:
        return matrix
    return torch.block_diag(torch.as_tensor(matrix, dtype=torch.float64), torch.eye(count, dtype=torch.float64))


def _spot_distribution(spot_range: Sequence[float] | None, start: Tensor, assets: int) -> Uniform | None:
    if spot_range is None:
        return None
    if len(spot_range) != 2:
        raise InputError(f"spot_range must be [lowest, highest], got {shown(spot_range)}")
    low = real("the low end of spot_range", spot_range[0], above=0)
    high = real("the high end of spot_range", spot_range[1], above=low)
    for spot in start[:assets].tolist():
        if not low <= spot <= high:
            raise InputError(f"spot_range [{low:g}, {high:g}] must hold the spot, {spot:g}, where Y0 is reported")
    lows, highs = (torch.cat([torch.full((assets,), end), start[assets:].float()]) for end in (low, high))
    return Uniform(lows, highs, validate_args=False)


def _checked_payoff(payoff: Any, assets: int) -> Payoff:
    if not isinstance(payoff, Payoff):
        raise InputError(f"payoff must be a Payoff, such as Call(strike=0.9), got {shown(payoff)}")
    if assets > 1 and (type(payoff) in (Call, Put, DigitalCall) or isinstance(payoff, Lookback)):
        raise InputError(
            f"payoff {type(payoff).__name__} is for one asset, but dim is {assets}; "
            "use MaxCall, WorstOfPut, BasketCall, BasketPut or GeometricBasketCall"
        )
    if isinstance(payoff, Basket) and payoff.weights is not None and len(payoff.weights) != assets:
        raise InputError(f"the basket has {len(payoff.weights)} weights, but there are {assets} assets")
    return payoff


def hint_at_percent(volatility: float) -> None:
    if volatility > _PLAUSIBLE_VOLATILITY:
        hint = (
            f"volatility {volatility:g} means {100 * volatility:,.0f}%; for {volatility:g}%, write {volatility / 100:g}"
        )
        note(hint)
