"""Control problems, stated by their dynamics and their reward."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from scipy import integrate, optimize
from torch import Tensor

from ..core.errors import InputError, choice, real, shown, whole
from ..core.statistics import Array
from ..equation.control import Maximize, Minimize
from ..equation.problem import Problem
from ..noise.poisson import CompoundPoisson, Cox
from .convergence import converged

Numbers = float | Sequence[float]
_MOST_ASSETS, _MOST_INVENTORY = 200, 200
# In standard deviations of the log price, and the nodes on the coarsest grid over that range.
_REACH, _NODES = 6.0, 200


def _side_by_side(**given: Numbers) -> list[Tensor]:
    """Numbers, and lists of one length, as float64 vectors of that length."""
    lists = {name: list(item) if isinstance(item, list | tuple) else [item] for name, item in given.items()}
    length = max(map(len, lists.values()))
    if wrong := next((name for name, items in lists.items() if len(items) not in (1, length) or not items), None):
        raise InputError(f"{wrong} must be one number or {length}, got {shown(given[wrong])}")
    vectors = ([real(name, item) for item in items] for name, items in lists.items())
    return [torch.tensor(vector, dtype=torch.float64).expand(length).clone() for vector in vectors]


def _in_float64(numbers: Tensor) -> Array:
    return numbers.cpu().double().numpy()


class Portfolio(Problem):
    """Merton's investor, with crashes and with limits on each weight. X is the wealth, and the control its shares.

        dX / X = (rate + a · premium) dt + Σ aᵢ volatilityᵢ dWᵢ - (a · crash_loss) dÑ

    Y is the largest mean of X(T)^(1 - risk_aversion) / (1 - risk_aversion), or of log X(T) if that is 1. The arguments
    that take lists take one number for each asset, or one for all. Rates and volatilities are for a year.

    Args:
        premium: Each asset's mean return above `rate`, crashes included.
        volatility: Each asset's.
        correlation: Between the Brownian motions of any two assets.
        crash_loss: The share of its price that each asset loses in a crash.
        crash_intensity: The mean number of crashes in a year.
        least_weight: The lowest share of wealth in each asset. 0 forbids short sales.
        most_weight: The highest.
        risk_aversion: The relative risk aversion.
        wealth: X(0).
    """

    always_controlled = True

    def __init__(
        self,
        premium: Numbers = (0.02, 0.05, 0.09),
        volatility: Numbers = (0.2, 0.25, 0.2),
        correlation: float = 0.3,
        crash_loss: Numbers = (0.2, 0.1, 0.15),
        crash_intensity: float = 0.5,
        least_weight: Numbers = 0.0,
        most_weight: Numbers = 0.4,
        risk_aversion: float = 3.0,
        rate: float = 0.02,
        wealth: float = 1.0,
        maturity: float = 1.0,
        time_steps: int = 50,
    ) -> None:
        self.premium, self.volatility, self.crash_loss, low, high = _side_by_side(
            premium=premium, volatility=volatility, crash_loss=crash_loss, least_weight=least_weight,
            most_weight=most_weight,
        )  # fmt: skip
        assets = whole("the number of assets", len(low), most=_MOST_ASSETS)
        self.rate, self.risk_aversion = real("rate", rate), real("risk_aversion", risk_aversion, above=0)
        self.crash_intensity = real("crash_intensity", crash_intensity, least=0, most=1e3)
        if torch.maximum(low * self.crash_loss, high * self.crash_loss).sum() >= 1:
            raise InputError("a crash could take all the wealth; narrow the weights, or lower crash_loss")
        shared = real("correlation", correlation, least=-1 / max(assets - 1, 1), most=1)
        self.correlations = shared + (1 - shared) * torch.eye(assets, dtype=torch.float64)
        super().__init__(
            initial_state=real("wealth", wealth, above=0),
            states=["wealth"],
            maturity=maturity,
            time_steps=time_steps,
            brownian_dim=assets,
            correlation=self.correlations,
            jumps=CompoundPoisson(self.crash_intensity) if self.crash_intensity else None,
            control=Maximize(low, high),
        )

    def drift(self, t: Tensor, x: Tensor, y: Tensor, control: Tensor) -> Tensor:
        return x * (self.rate + control @ self.premium[:, None])

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor, control: Tensor) -> Tensor:
        return (x * control * self.volatility).unsqueeze(1)

    def jump(self, t: Tensor, x: Tensor, mark: Tensor, control: Tensor) -> Tensor:
        return -x * (control @ self.crash_loss[:, None])

    def terminal(self, x: Tensor) -> Tensor:
        power = 1 - self.risk_aversion
        return x**power / power if power else x.log()

    @cached_property
    def _growth(self) -> float:
        """Of the certainty equivalent. The best weights are constant, and maximise this."""
        premium, volatility, loss = map(_in_float64, (self.premium, self.volatility, self.crash_loss))
        covariance = _in_float64(self.correlations) * np.outer(volatility, volatility)
        power = 1 - self.risk_aversion

        def negated(weights: Array) -> tuple[float, Array]:
            left, risk = 1 - weights @ loss, self.risk_aversion * covariance @ weights
            crash = ((left**power - 1) / power if power else math.log(left)) + 1 - left
            slope = premium - risk + self.crash_intensity * loss * (1 - left**-self.risk_aversion)
            return -float(weights @ (premium - risk / 2) + self.crash_intensity * crash), -slope

        box = self.declarations.control
        assert box is not None
        bounds = optimize.Bounds(box.low.cpu().numpy(), box.high.cpu().numpy())
        best = optimize.minimize(negated, box.resting.cpu().numpy(), jac=True, bounds=bounds, tol=1e-14)
        return self.rate - float(best.fun)

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return self.terminal(x * torch.exp(self._growth * (self.maturity - t)))


class UncertainVolatility(Problem):
    """Calls on an asset whose volatility is only known to lie in a band (Avellaneda, Levy and Parás, 1995).

    The control is that volatility, in dX = rate X dt + a X dW. The seller's price is the largest discounted mean of
    the payoff, and the buyer's is the least. The default is a call spread.

    Args:
        low_volatility: The band's lower end, for a year.
        high_volatility: Its upper end.
        strikes: Of the calls.
        amounts: How many of each are held. A negative amount is a call that has been sold.
        side: Whose price it is.
    """

    always_controlled = True

    def __init__(
        self,
        spot: float = 100.0,
        low_volatility: float = 0.1,
        high_volatility: float = 0.2,
        strikes: Numbers = (90.0, 110.0),
        amounts: Numbers = (1.0, -1.0),
        side: Literal["seller", "buyer"] = "seller",
        rate: float = 0.0,
        maturity: float = 1.0,
        time_steps: int = 50,
    ) -> None:
        self.strikes, self.amounts = _side_by_side(strikes=strikes, amounts=amounts)
        self.rate, low = real("rate", rate), real("low_volatility", low_volatility, above=0)
        self._band = low, real("high_volatility", high_volatility, least=low)
        choice("side", side, ("seller", "buyer"))
        self._best = np.maximum if side == "seller" else np.minimum
        super().__init__(
            initial_state=real("spot", spot, above=0),
            states=["spot"],
            maturity=maturity,
            time_steps=time_steps,
            control=(Maximize if side == "seller" else Minimize)(*self._band),
        )

    def drift(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return self.rate * x

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor, control: Tensor) -> Tensor:
        return control * x

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor) -> Tensor:
        return -self.rate * y

    def terminal(self, x: Tensor) -> Tensor:
        return (x - self.strikes).relu() @ self.amounts[:, None]

    def reference(self) -> list[float] | None:
        return converged(self._by_differences, negligible=1e-8 * float(self.initial_state), levels=4)

    def _by_differences(self, level: int) -> float:
        """An explicit scheme for the forward price, on nodes that are even in its log. It is exact for a line."""
        (low, high), half = self._band, _NODES * 2**level // 2
        width = _REACH * high * self.maturity**0.5 / half
        forwards = float(self.initial_state) * np.exp(self.rate * self.maturity + width * np.arange(-half, half + 1))
        # The payoff's mean over each cell, so that the error does not depend on where a strike falls in it.
        cell = forwards[:, None] * math.sinh(width / 2)
        gains = forwards[:, None] - _in_float64(self.strikes)
        calls = np.where(np.abs(gains) < cell, (gains + cell) ** 2 / (4 * cell), gains.clip(min=0))
        values, steps = calls @ _in_float64(self.amounts), math.ceil(1.5 * high**2 * self.maturity / width**2)
        up, share = 1 / (1 + math.exp(width)), self.maturity / steps / (2 * math.cosh(width) - 2)
        for _ in range(steps):
            bend = share * (up * values[2:] + (1 - up) * values[:-2] - values[1:-1])
            values[1:-1] += self._best(low**2 * bend, high**2 * bend)
        return float(values[half]) * math.exp(-self.rate * self.maturity)


class MarketMaker(Problem):
    """A dealer who quotes around a mid price, after Avellaneda and Stoikov (2008). X is the inventory.

    The control is the two distances from the mid: first that of the bid, and then that of the ask. A quote at the
    distance a is hit at the rate arrival_rate * exp(-decay * a), and earns a. Y is the largest mean of the earnings,
    less ∫ holding_cost X² dt and final_cost X(T)².

    Args:
        inventory: X(0), a whole number.
        most_inventory: No quote is hit that would take the inventory further from zero than this.
        lowest_quote: The least distance. A negative one crosses the mid.
        highest_quote: The largest.
    """

    always_controlled = True

    def __init__(
        self,
        inventory: int = 2,
        most_inventory: int = 5,
        arrival_rate: float = 20.0,
        decay: float = 1.5,
        holding_cost: float = 0.5,
        final_cost: float = 0.2,
        lowest_quote: float = -1.0,
        highest_quote: float = 4.0,
        maturity: float = 1.0,
        time_steps: int = 50,
    ) -> None:
        self.most_inventory = most = whole("most_inventory", most_inventory, most=_MOST_INVENTORY)
        self.arrival_rate, self.decay = real("arrival_rate", arrival_rate, above=0), real("decay", decay, above=0)
        self.holding_cost, self.final_cost = real("holding_cost", holding_cost), real("final_cost", final_cost)
        lowest = real("lowest_quote", lowest_quote)
        self._quotes = lowest, real("highest_quote", highest_quote, least=lowest)
        super().__init__(
            initial_state=whole("inventory", inventory, least=-most, most=most),
            states=["inventory"],
            maturity=maturity,
            time_steps=time_steps,
            jumps=[Cox(1.0, compensated=False), Cox(-1.0, compensated=False)],
            control=Maximize([lowest, lowest], self._quotes[1]),
        )

    def _has_room(self, x: Tensor, source: int) -> Tensor:
        return (-x if source else x) < self.most_inventory - 0.5

    def intensity(self, t: Tensor, x: Tensor, source: int, control: Tensor) -> Tensor:
        return self.arrival_rate * torch.exp(-self.decay * control[:, source, None]) * self._has_room(x, source)

    def jump(self, t: Tensor, x: Tensor, mark: Tensor, source: int) -> Tensor:
        # The rate is held over a step, which may bring a second trade after the first has filled the book.
        return mark * self._has_room(x, source)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor, control: Tensor) -> Tensor:
        bid, ask = (self.intensity(t, x, side, control) * control[:, side, None] for side in (0, 1))
        return bid + ask - self.holding_cost * x.square()

    def terminal(self, x: Tensor) -> Tensor:
        return -self.final_cost * x.square()

    def reference(self) -> list[float] | None:
        """There is one ordinary differential equation for each inventory."""
        inventories = np.arange(-self.most_inventory, self.most_inventory + 1.0)

        def earned(gain: Array) -> Array:
            quote = np.clip(1 / self.decay - gain, *self._quotes)
            return self.arrival_rate * np.exp(-self.decay * quote) * (quote + gain)

        def slope(time_left: float, values: Array) -> Array:
            gains = np.diff(values)
            return np.r_[earned(gains), 0] + np.r_[0, earned(-gains)] - self.holding_cost * inventories**2

        final = -self.final_cost * inventories**2
        solved = integrate.solve_ivp(slope, (0, self.maturity), final, "LSODA", rtol=1e-9, atol=1e-11)
        return [float(solved.y[int(self.initial_state) + self.most_inventory, -1])] if solved.success else None
