"""An option's exact price, where there is one, and the paper's coupling, which is built on that price."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.errors import InputError, real
from ...equation.declarations import Occasions
from ...noise.jumps import JumpStep
from ..convergence import converged
from .dynamics import OptionEquation
from .formulas import Complex, FourierCall
from .lattice import NEGLIGIBLE, Lattice
from .payoffs import (
    AsianCall,
    BasketCall,
    BasketPut,
    Call,
    DigitalCall,
    GeometricBasketCall,
    MaxCall,
    Put,
    WorstOfPut,
)

_TABLE_POINTS = 1025
_TABLE_DATES = 256
_CALLS, _PUTS = (Call, MaxCall, BasketCall, GeometricBasketCall), (Put, WorstOfPut, BasketPut)


class Option(OptionEquation):
    """The prices' drift gains coupling |Y - u(t, S)|.

    u is the exact price without coupling, so the coupled problem has the same solution.
    """

    def __init__(self, *, coupling: float, **equation: Any) -> None:
        self.coupling = real("coupling", coupling, least=0)
        super().__init__(**equation)
        self._fourier: dict[float, FourierCall] = {}
        self._rough = False
        if self.coupling:
            self._tabulate()

    def drift(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        growth = super().drift(t, x, y)
        return growth + self.coupling * (y - self._tabulated_value(t, x)).abs() if self.coupling else growth

    def step(self, t: Tensor, x: Tensor, y: Tensor, brownian: Tensor, jumps: JumpStep | None) -> Tensor:
        moved = self._exact_move(t, x, brownian, jumps)
        if self.coupling:
            return moved.add((y - self._tabulated_value(t, x)).abs(), alpha=self.coupling * self.dt)
        return moved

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
                self._fourier[time_left] = FourierCall(self.exponent, time_left, self._rough)
            rows = left == time_left
            value[rows] = self._fourier[time_left](log_forward[rows])
        return value

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor | None:
        # The means of curves give the price at time 0 only.
        return None if self._curves else self._price(t, x)

    def _price(self, t: Tensor, x: Tensor) -> Tensor | None:
        """Of a European call or put on one asset, or on the geometric mean."""
        payoff: Any = self.payoff
        one_price = self._assets == 1 and getattr(payoff, "weights", None) is None
        if type(payoff) not in ((*_CALLS, *_PUTS) if one_price else (GeometricBasketCall,)) or not self._terms.plain:
            return None
        if payoff.strike <= 0 or ("volatility" in self._curves and isinstance(self._volatility, Tensor)):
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
        if (price := self._by_formula()) is not None:
            prices = self._rough_price(), price
            return converged(lambda level: prices[level], NEGLIGIBLE * float(self.initial_state[0]))
        on_a_lattice = self._assets == 1 and self.dim == 1 + self._terms.knock_in and not self._terms.plain
        return self._lattice().reference() if on_a_lattice else None

    def _rough_price(self) -> float:
        """With coarser transforms."""
        kept, self._fourier, self._rough = self._fourier, {}, True
        try:
            return self._by_formula() or 0.0
        finally:
            self._fourier, self._rough = kept, False

    def _by_formula(self) -> float | None:
        t, x = self.initial_state.new_zeros(1, 1), self.initial_state[None]
        known = self.exact_value(t, x) if self.dim == self._assets and not self._curves else self._price(t, x)
        if known is not None or self._assets > 1 or not self._terms.plain:
            return None if known is None else float(known)
        if type(self.payoff) is DigitalCall:
            return self._digital(self.payoff.strike)
        new_geometric = type(self.payoff) is AsianCall and self.payoff.geometric and not self.payoff.so_far
        if new_geometric and self.dim == 2 and not self._curves:
            return self._geometric_asian(vars(self.payoff)["strike"])
        return None

    def _digital(self, strike: float) -> float:
        """Minus the call's slope in the strike."""
        strikes = 1 + torch.tensor([[-1e-5], [1e-5]], dtype=torch.float64) * (1 + self._rough)
        log_forward = math.log(self.spot / strike) + self._mean_growth() * self.maturity - strikes.log()
        calls = strikes * self._unit_call(log_forward, torch.full_like(strikes, self.maturity))
        return math.exp(-self.rate * self.maturity) * float(-calls.diff(dim=0) / strikes.diff(dim=0))

    def _geometric_asian(self, strike: float) -> float:
        """An increment counts in the average by the share of the fixings that come after it."""
        if self._fixings:
            shares = 1 - np.arange(len(self._fixings)) / len(self._fixings)
            lengths = np.diff([0, *self._fixings]) / self.maturity
        else:
            nodes, weights = np.polynomial.legendre.leggauss(32 if self._rough else 48)
            shares, lengths = (nodes + 1) / 2, weights / 2

        def averaged(z: Complex) -> Complex:
            return np.asarray(self.exponent(np.outer(z, shares)) @ lengths)

        one = np.ones(1, complex)
        growth = (self._mean_growth() - self.exponent(one)[0].real) * (shares @ lengths) + averaged(one)[0].real
        log_forward = self.initial_state.new_tensor([math.log(self.spot / strike) + growth * self.maturity])
        return (
            strike
            * math.exp(-self.rate * self.maturity)
            * float(FourierCall(averaged, self.maturity, self._rough)(log_forward))
        )

    def _lattice(self) -> Lattice:
        def paid(prices: np.ndarray) -> np.ndarray:
            return self.payoff(torch.from_numpy(prices)[:, None])[:, 0].numpy()

        def market(time: float) -> tuple[float, float, float]:
            t = self.initial_state.new_tensor([[time]])
            rate, dividend, volatility = (float(self._at(name, t)) for name in ("rate", "dividend", "volatility"))
            return rate, rate - dividend, volatility**2 - self._volatility**2

        watch = self.declarations.watch
        if self._terms.knock_in:
            watch = Occasions(self._knock_in_dates, not self._knock_in_dates)
        cash = dict(zip(self._cash.times, self._cash.values[:, 0].tolist(), strict=True)) if self._cash else {}
        changes = [time for curve in self._curves.values() for time in curve.times]
        return Lattice(
            self.exponent, self.spot, self._mean_growth(), self.maturity, paid, self._terms,
            self.declarations.exercise, watch, self._volatility > 0, market, changes, cash,
            self._volatility if self.jumps is None and not self._curves else 0.0,
        )  # fmt: skip

    def _tabulate(self) -> None:
        """Tabulate u / (S + strike), which is bounded, on a grid that is densest near the strike."""
        start = self.initial_state[None]
        if self._curves:
            raise InputError(f"coupling needs the exact price at all times, so {next(iter(self._curves))} must be flat")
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
