"""What the pricing models share: exact steps in the log, discounting, the paper's coupling, and the price u."""

import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Uniform

from ...core.errors import InputError, real, shown
from ...equation.problem import Problem
from ...noise.jumps import Jumps, JumpStep
from .formulas import Complex, FourierCall
from .lattice import Lattice
from .payoffs import (
    AsianCall,
    Basket,
    BasketCall,
    BasketPut,
    Call,
    DigitalCall,
    GeometricBasketCall,
    MaxCall,
    Payoff,
    Put,
    Ranked,
    WorstOfPut,
)
from .terms import PerAsset, Terms, per_asset

_TABLE_POINTS = 1025
_TABLE_DATES = 256
_CALLS, _PUTS = (Call, MaxCall, BasketCall, GeometricBasketCall), (Put, WorstOfPut, BasketPut)
# No market has a volatility above this, so it was probably typed in percent.
_PLAUSIBLE_VOLATILITY = 3.0


class Option(Problem):
    """dS = S- ((rate - dividend) dt + volatility dW + ∫ (exp(e) - 1) Ñ) + coupling |Y - u(t, S)| dt, f = -rate y.

    u is the exact price without coupling, so the coupled problem has the same solution. X is the prices, then any
    `factors` of the model, and then the average so far if the payoff is Asian.
    """

    def __init__(
        self,
        *,
        spot: PerAsset,
        rate: float,
        dividend: PerAsset,
        volatility: PerAsset | None,
        maturity: float,
        time_steps: int,
        coupling: float,
        payoff: Payoff,
        spot_range: Sequence[float] | None,
        terms: Terms,
        jumps: Jumps | None = None,
        assets: int = 1,
        factors: Sequence[float] = (),
        correlation: float | Sequence[Sequence[float]] = 0.0,
    ) -> None:
        self.spot = per_asset("spot", spot, least=1e-12, most=1e12)
        self.rate = real("rate", rate, least=-10, most=10)
        self.dividend = per_asset("dividend", dividend, least=-10, most=10)
        self.coupling = real("coupling", coupling, least=0)
        self._volatility = 0.0 if volatility is None else per_asset("volatility", volatility, least=0, most=20)
        hint_at_percent(float(torch.as_tensor(self._volatility).max()))
        spots = torch.ones(assets, dtype=torch.float64) * self.spot
        self.payoff, self._assets, self._terms = _checked_payoff(payoff, assets), assets, terms.checked(spots)
        self._asian = payoff if isinstance(payoff, AsianCall) else None
        if self._asian and self._terms.early is not None:
            raise InputError("an AsianCall is exercised at maturity only")
        start = torch.cat([spots, spots.new_tensor([*factors, *[0.0] * bool(self._asian)])])
        matrix = _correlation_matrix(correlation, assets + len(factors))
        super().__init__(
            initial_state=start,
            maturity=real("maturity", maturity, above=0, most=1000),
            time_steps=time_steps,
            brownian_dim=0 if volatility is None else len(start),
            jumps=jumps,
            initial_distribution=_spot_distribution(spot_range, start, assets),
            correlation=_with_spare_component(matrix) if self._asian and matrix is not None else matrix,
            exercise=terms.early,
            watch=terms.watch,
        )
        self._correlation = None if matrix is None else torch.as_tensor(matrix, dtype=torch.float64).numpy()
        self._alike = not any(isinstance(own, Tensor) for own in (self.spot, self.dividend, self._volatility))
        self._jump_growth = self._sampled_jump_growth()
        if abs(self._jump_growth * self.maturity) > 500:
            raise InputError("the jumps are too large or too many: their compensator overflows the price")
        self._fourier: dict[float, FourierCall] = {}
        if self.coupling:
            self._tabulate()

    def _sampled_jump_growth(self) -> float:
        """log E exp(J(1)) for one asset's jumps as they are drawn, which keeps the discounted price a martingale."""
        return 0.0 if self.jumps is None else float(self.jumps.exponent(np.ones(1, complex))[0].real)

    # The equation

    def _prices(self, x: Tensor) -> Tensor:
        return x if self.dim == self._assets else x[:, : self._assets]

    def _of_prices_alone(self, change: Tensor) -> Tensor:
        return change if self.dim == self._assets else torch.nn.functional.pad(change, (0, self.dim - self._assets))

    def _factor_drift(self, x: Tensor) -> Tensor:
        return x[:, :0]

    def _landed(self, x: Tensor, prices: Tensor, *factors: Tensor) -> Tensor:
        """The state after a step. The average grows by the trapezoidal rule."""
        parts = [prices, *factors]
        if self._asian:
            ends = self._asian.averaged(self._prices(x)) + self._asian.averaged(prices)
            parts.append(x[:, -1:] + ends * (self.dt / 2 / self.maturity))
        return prices if len(parts) == 1 else torch.cat(parts, 1)

    def drift(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        growth = (self.rate - self.dividend) * self._prices(x)
        if self.dim > self._assets:
            average = [self._asian.averaged(self._prices(x)) / self.maturity] if self._asian else []
            return torch.cat([growth, self._factor_drift(x), *average], 1)
        return growth + self.coupling * (y - self._tabulated_value(t, x)).abs() if self.coupling else growth

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        if not self.brownian_dim:
            return super().diffusion(t, x, y)
        return self._of_prices_alone(self._volatility * self._prices(x))

    def jump(self, t: Tensor, x: Tensor, mark: Tensor) -> Tensor:
        return self._of_prices_alone(self._prices(x) * torch.expm1(mark))

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor) -> Tensor:
        # The rate at which Euler's step in Y discounts exactly.
        return y * (-math.expm1(self.rate * self.dt) / self.dt)

    def terminal(self, x: Tensor) -> Tensor:
        return self.payoff(x[:, -1:] if self._asian else self._prices(x))

    def obstacle(self, t: Tensor, x: Tensor) -> Tensor:
        return self.terminal(x)

    def domain(self, t: Tensor, x: Tensor) -> Tensor:
        # In the log, the bridge between two dates is exactly Brownian.
        logs, low, high = self._logs(x), self._terms.barrier_low, self._terms.barrier_high
        faces = [side * (logs - math.log(level)) for level, side in ((low, 1), (high, -1)) if level is not None]
        return torch.cat(faces, 1)

    def exit_value(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.full_like(t, self._terms.rebate)

    def _logs(self, x: Tensor) -> Tensor:
        return self._prices(x).clamp(min=1e-9 * self.spot).log()

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        prices, payoff, others = self._prices(x), self.payoff, [x[:, self._assets :]]
        if self._asian:
            # What the average would come to if the price stood still.
            others.append(x[:, -1:] + self._asian.averaged(prices) * (1 - t / self.maturity))
        if self._assets == 1:
            return torch.cat([prices, self._logs(x), *others], 1)
        if isinstance(payoff, Ranked) and self._terms.early is not None:
            others.append(payoff.summary(prices))
            if self._alike and (self._correlation is None or len(np.unique(self._correlation)) <= 2):
                return torch.cat(others, 1)
        if isinstance(payoff, Basket) and payoff.weights is not None:
            others.append(payoff.level(prices))
        logs = self._logs(x)
        return torch.cat([logs, logs.mean(1, keepdim=True), prices.mean(1, keepdim=True), *others], 1)

    def after_jumps(self, t: Tensor, x: Tensor, jumps: JumpStep) -> Tensor:
        return x * self._of_prices_alone(jumps.total).exp()

    def jump_compensator(self, t: Tensor, x: Tensor) -> Tensor:
        return self._of_prices_alone(self._prices(x) * (math.expm1(self._jump_growth * self.dt) / self.dt))

    def step(self, t: Tensor, x: Tensor, y: Tensor, brownian: Tensor, jumps: JumpStep | None) -> Tensor:
        volatility, brownian = self._volatility, self._prices(brownian)
        trend = (self.rate - self.dividend - volatility**2 / 2 - self._jump_growth) * self.dt
        if jumps is None:
            log_return = brownian * volatility
        elif isinstance(volatility, Tensor):
            log_return = torch.addcmul(jumps.total, brownian, volatility)
        else:
            log_return = jumps.total.add(brownian, alpha=volatility) if self.brownian_dim else jumps.total
        moved = self._prices(x) * (log_return + trend).exp()
        if self.coupling:
            return moved.add((y - self._tabulated_value(t, x)).abs(), alpha=self.coupling * self.dt)
        return self._landed(x, moved)

    # The exact price

    def exponent(self, z: Complex) -> Complex:
        """log E exp(z L(1)), where L is the random part of the log of the assets' geometric mean."""
        raise NotImplementedError

    def _mean_growth(self) -> float:
        """The growth rate of the geometric mean's expectation."""
        return float(self.rate - self.dividend)

    def _unit_call(self, log_forward: Tensor, left: Tensor) -> Tensor:
        """The undiscounted call at strike 1."""
        value = torch.zeros_like(log_forward)
        for time_left in left.unique().tolist():
            if time_left not in self._fourier:
                if len(self._fourier) > 4 * _TABLE_DATES:
                    self._fourier.clear()
                self._fourier[time_left] = FourierCall(self.exponent, time_left)
            rows = left == time_left
            value[rows] = self._fourier[time_left](log_forward[rows])
        return value

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor | None:
        return self._price(t, x)

    def _price(self, t: Tensor, x: Tensor) -> Tensor | None:
        """Of a European call or put on one asset, or on the geometric mean."""
        payoff: Any = self.payoff
        one_price = self._assets == 1 and getattr(payoff, "weights", None) is None
        if type(payoff) not in ((*_CALLS, *_PUTS) if one_price else (GeometricBasketCall,)) or not self._terms.plain:
            return None
        left, prices = (self.maturity - t.double()).clamp(min=0), self._prices(x).double()
        logs = (prices / payoff.strike).log() if one_price else (payoff.level(prices) / payoff.strike).log()
        log_forward = logs + self._mean_growth() * left
        value = torch.where(left > 0, self._unit_call(log_forward, left), 0)
        # Far from the strike, rounding must not take a price below what it is sure to be worth.
        value = torch.maximum(value, log_forward.expm1().relu())
        if type(payoff) in _PUTS:
            value = value - log_forward.expm1()
        return (payoff.strike * torch.exp(-self.rate * left) * value).to(x.dtype)

    def reference(self) -> list[float] | None:
        t, x = self.initial_state.new_zeros(1, 1), self.initial_state[None]
        known = self.exact_value(t, x) if self.dim == self._assets else self._price(t, x)
        if known is not None or self._assets > 1:
            return None if known is None else known[0].tolist()
        if type(self.payoff) is DigitalCall and self._terms.plain:
            return [self._digital(self.payoff.strike)]
        if self.dim == 1:
            return None if self._terms.plain or type(self).driver is not Option.driver else [self._lattice().price()]
        geometric = type(self.payoff) is AsianCall and self.payoff.geometric
        return (
            [self._geometric_asian(vars(self.payoff)["strike"])]
            if geometric and self.dim == 2 and self._terms.plain
            else None
        )

    def _digital(self, strike: float) -> float:
        """Minus the call's slope in the strike."""
        strikes = 1 + torch.tensor([[-1e-5], [1e-5]], dtype=torch.float64)
        log_forward = math.log(self.spot / strike) + self._mean_growth() * self.maturity - strikes.log()
        calls = strikes * self._unit_call(log_forward, torch.full_like(strikes, self.maturity))
        return math.exp(-self.rate * self.maturity) * float(-calls.diff(dim=0) / strikes.diff(dim=0))

    def _geometric_asian(self, strike: float) -> float:
        """An increment at time t counts in the average with the weight 1 - t / T."""
        nodes, weights = np.polynomial.legendre.leggauss(48)

        def averaged(z: Complex) -> Complex:
            return np.asarray(self.exponent(np.outer(z, nodes + 1) / 2) @ weights / 2)

        one = np.ones(1, complex)
        growth = (self._mean_growth() - self.exponent(one)[0].real) / 2 + averaged(one)[0].real
        log_forward = self.initial_state.new_tensor([math.log(self.spot / strike) + growth * self.maturity])
        return strike * math.exp(-self.rate * self.maturity) * float(FourierCall(averaged, self.maturity)(log_forward))

    def _lattice(self) -> Lattice:
        def paid(prices: np.ndarray) -> np.ndarray:
            return self.payoff(torch.from_numpy(prices)[:, None])[:, 0].numpy()

        return Lattice(
            self.exponent, self.spot, self.rate, self._mean_growth(), self.maturity, paid, self._terms,
            self.declarations.exercise, self.declarations.watch, self._volatility > 0,
        )  # fmt: skip

    def _tabulate(self) -> None:
        """Tabulate u / (S + strike), which is bounded, on a grid that is densest near the strike."""
        start = self.initial_state[None]
        if getattr(self.payoff, "weights", None) is not None or self._price(0 * start[:, :1], start) is None:
            raise InputError(f"coupling needs the exact price, and {type(self.payoff).__name__} has none here")
        self._strike: float = vars(self.payoff)["strike"]
        variance = 4 * float((self.exponent(np.array([1, 0.5], complex)) @ [1, -2]).real)
        self._table_width = 0.1 * math.sqrt(max(variance * self.maturity, 1e-12))
        self._table_reach = math.asinh(12 / self._table_width)
        logs = self._table_width * torch.linspace(-1, 1, _TABLE_POINTS).double().mul(self._table_reach).sinh()
        prices = self._strike * logs.exp()[:, None]
        rows = []
        for time in np.linspace(0, self.maturity, min(self.time_steps, _TABLE_DATES) + 1):
            value = self._price(torch.full_like(prices, time), prices.expand(-1, self.dim))
            assert value is not None
            rows.append(value / (prices + self._strike))
        self._table = torch.cat(rows, 1).T.contiguous()[None, None]

    def _tabulated_value(self, t: Tensor, x: Tensor) -> Tensor:
        mean = x if self.dim == 1 else x.log().mean(1, keepdim=True).exp()
        across = ((mean / self._strike).log() / self._table_width).asinh() / self._table_reach
        points = torch.cat([across, t * (2 / self.maturity) - 1], 1)[None, None]
        share = torch.nn.functional.grid_sample(self._table, points, padding_mode="border", align_corners=True)
        return share.view(-1, 1) * (mean + self._strike)


def _correlation_matrix(
    correlation: float | Sequence[Sequence[float]], dim: int
) -> Sequence[Sequence[float]] | Tensor | None:
    if isinstance(correlation, Sequence | Tensor | np.ndarray):
        return correlation
    if real("correlation", correlation, least=-1 / max(dim - 1, 1), most=1) == 0 or dim == 1:
        return None
    return torch.full((dim, dim), correlation, dtype=torch.float64).fill_diagonal_(1)


def _with_spare_component(matrix: Any) -> Tensor:
    """The average has no noise of its own, but a component of W for it keeps the diffusion diagonal."""
    return torch.block_diag(torch.as_tensor(matrix, dtype=torch.float64), torch.ones(1, 1, dtype=torch.float64))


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
    if assets > 1 and type(payoff) in (Call, Put, DigitalCall):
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
        logging.getLogger(__name__).warning("note: %s.", hint)
