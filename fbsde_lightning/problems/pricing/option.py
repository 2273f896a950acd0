"""What the pricing models share: exact steps in the log, discounting, the paper's coupling, and the price u."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Uniform

from ...core.errors import InputError, real, shown, whole
from ...equation.problem import MAX_DIM, Problem
from ...noise.jumps import Jumps, JumpStep
from .formulas import Complex, FourierCall
from .payoffs import BasketCall, Call, GeometricBasketCall, MaxCall, Payoff, Put

_TABLE_POINTS = 1025
_TABLE_DATES = 256
_CALLS = (Call, MaxCall, BasketCall, GeometricBasketCall)


class Option(Problem):
    """dS = S- ((rate - dividend) dt + volatility dW + ∫ (exp(e) - 1) Ñ) + coupling |Y - u(t, S)| dt, f = -rate y.

    u is the exact price without coupling, so the coupled problem has the same solution.
    """

    def __init__(
        self,
        *,
        spot: float,
        rate: float,
        dividend: float,
        volatility: float | None,
        maturity: float,
        time_steps: int,
        coupling: float,
        payoff: Payoff,
        spot_range: Sequence[float] | None,
        jumps: Jumps | None = None,
        dim: int = 1,
        correlation: float | Sequence[Sequence[float]] = 0.0,
    ) -> None:
        self.spot = real("spot", spot, least=1e-12, most=1e12)
        self.rate = real("rate", rate, least=-10, most=10)
        self.dividend = real("dividend", dividend, least=-10, most=10)
        self.coupling = real("coupling", coupling, least=0)
        self._brownian_volatility = 0.0 if volatility is None else real("volatility", volatility, least=0, most=20)
        dim = whole("dim", dim, most=MAX_DIM)
        if not isinstance(payoff, Payoff):
            raise InputError(f"payoff must be a Payoff, such as Call(strike=0.9), got {shown(payoff)}")
        if dim > 1 and type(payoff) in (Call, Put):
            raise InputError(
                f"payoff {type(payoff).__name__} is for one asset, but dim is {dim}; "
                "use MaxCall, BasketCall or GeometricBasketCall"
            )
        self.payoff = payoff
        matrix = _correlation_matrix(correlation, dim)
        super().__init__(
            initial_state=[self.spot] * dim,
            maturity=real("maturity", maturity, above=0, most=1000),
            time_steps=time_steps,
            brownian_dim=0 if volatility is None else dim,
            jumps=jumps,
            initial_distribution=_spot_distribution(spot_range, self.spot, dim),
            correlation=matrix,
        )
        self._mean_correlation = 1 / dim if matrix is None else float(torch.as_tensor(matrix).double().mean())
        self._independent = matrix is None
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

    def drift(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        growth = (self.rate - self.dividend) * x
        return growth + self.coupling * (y - self._tabulated_value(t, x)).abs() if self.coupling else growth

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return self._brownian_volatility * x if self.brownian_dim else super().diffusion(t, x, y)

    def jump(self, t: Tensor, x: Tensor, mark: Tensor) -> Tensor:
        return x * torch.expm1(mark)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor) -> Tensor:
        # The rate at which Euler's step in Y discounts exactly.
        return y * (-math.expm1(self.rate * self.dt) / self.dt)

    def terminal(self, x: Tensor) -> Tensor:
        return self.payoff(x)

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        logs = x.clamp(min=1e-9 * self.spot).log()
        if self.dim == 1:
            return torch.cat([x, logs], 1)
        return torch.cat([logs, logs.mean(1, keepdim=True), x.mean(1, keepdim=True)], 1)

    def after_jumps(self, t: Tensor, x: Tensor, jumps: JumpStep) -> Tensor:
        return x * jumps.total.exp()

    def jump_compensator(self, t: Tensor, x: Tensor) -> Tensor:
        return x * (math.expm1(self._jump_growth * self.dt) / self.dt)

    def step(self, t: Tensor, x: Tensor, y: Tensor, brownian: Tensor, jumps: JumpStep | None) -> Tensor:
        volatility = self._brownian_volatility
        trend = (self.rate - self.dividend - volatility**2 / 2 - self._jump_growth) * self.dt
        if jumps is None:
            log_return = brownian * volatility
        else:
            log_return = jumps.total.add(brownian, alpha=volatility) if self.brownian_dim else jumps.total
        moved = x * (log_return + trend).exp()
        if self.coupling:
            return moved.add((y - self._tabulated_value(t, x)).abs(), alpha=self.coupling * self.dt)
        return moved

    # The exact price

    def _exponent(self, z: Complex) -> Complex:
        """log E exp(z L(1)), where L is the random part of the log of the assets' geometric mean."""
        raise NotImplementedError

    def _mean_growth(self) -> float:
        """The growth rate of the geometric mean's expectation."""
        return self.rate - self.dividend

    def _unit_call(self, log_forward: Tensor, left: Tensor) -> Tensor:
        """The undiscounted call at strike 1."""
        value = torch.zeros_like(log_forward)
        for time_left in left.unique().tolist():
            if time_left not in self._fourier:
                if len(self._fourier) > 4 * _TABLE_DATES:
                    self._fourier.clear()
                self._fourier[time_left] = FourierCall(self._exponent, time_left)
            rows = left == time_left
            value[rows] = self._fourier[time_left](log_forward[rows])
        return value

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor | None:
        return self._price(t, x)

    def _price(self, t: Tensor, x: Tensor) -> Tensor | None:
        known = (*_CALLS, Put) if self.dim == 1 else (GeometricBasketCall,)
        if type(self.payoff) not in known:
            return None
        strike: float = vars(self.payoff)["strike"]
        left = (self.maturity - t.double()).clamp(min=0)
        log_forward = (x.double() / strike).log().mean(1, keepdim=True) + self._mean_growth() * left
        value = torch.where(left > 0, self._unit_call(log_forward, left), log_forward.expm1().relu())
        if type(self.payoff) is Put:
            value = value - log_forward.expm1()
        return (strike * torch.exp(-self.rate * left) * value).to(x.dtype)

    def _tabulate(self) -> None:
        """Tabulate u / (S + strike), which is bounded, on a grid that is densest near the strike."""
        if self._price(self.initial_state.new_zeros(1, 1), self.initial_state[None]) is None:
            raise InputError(f"coupling needs the exact price, and {type(self.payoff).__name__} has none here")
        self._strike: float = vars(self.payoff)["strike"]
        variance = 4 * float((self._exponent(np.array([1, 0.5], complex)) @ [1, -2]).real)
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


def _spot_distribution(spot_range: Sequence[float] | None, spot: float, dim: int) -> Uniform | None:
    if spot_range is None:
        return None
    if len(spot_range) != 2:
        raise InputError(f"spot_range must be [lowest, highest], got {shown(spot_range)}")
    low = real("the low end of spot_range", spot_range[0], above=0)
    high = real("the high end of spot_range", spot_range[1], above=low)
    if not low <= spot <= high:
        raise InputError(f"spot_range [{low:g}, {high:g}] must hold the spot, {spot:g}, where Y0 is reported")
    return Uniform(torch.full((dim,), low), torch.full((dim,), high))
