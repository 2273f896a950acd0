"""The smart grid's equations: what a household pays, and the efforts that follow. docs/smart-grid.md has the same."""

import math

import numpy as np
import torch
from torch import Tensor

from ..core.roots import root
from ..equation.coefficients import default, overrides
from ..equation.problem import Problem
from .state import CLOCK, DEMAND, MEAN_DEMAND, STANDARD_DEMAND

# A step with this mean holds a jump for sure, and the model asks nothing more of the count.
_CERTAIN_COUNT = 1e4
OWN_COSTS = ("cost_of_effort", "cost_of_consumption", "cost_of_storage", "final_cost")
PRICES = ("spot_price", "penalty_rate")


class Economy(Problem):
    """The part of `SmartGrid` that holds the equations. A subclass may replace any of the first six methods.

    They act on each entry of a tensor. The costs must be convex and the prices increasing; autograd gives their slopes.
    """

    days: float
    steps_per_day: int
    elasticity: float | None
    standard_share: float
    price_base: float
    price_slope: float
    peak_price: float
    capacity: float
    divergence_base: float
    divergence_slope: float
    activation_duration: float
    active_steps: int
    intensity_steepness: float
    activation_level: float
    constant_intensity: float | None
    planner: bool
    effort_cost: float
    storage_cost: float
    demand_charge: float
    terminal_slope: float
    terminal_cost: float
    max_effort: float | None
    mean_reversion: float
    own_volatility: float
    common_volatility: float
    standard_mean_reversion: float
    standard_common_volatility: float
    mean_demand: np.ndarray
    standard_mean_demand: np.ndarray
    target: np.ndarray
    target_by_date: Tensor
    surcharge_by_date: Tensor
    """How far a tariff lies above its mean, which is `price_base`."""
    profile: np.ndarray

    @default
    def cost_of_effort(self, effort: Tensor) -> Tensor:
        """A α² / 2, for each day."""
        return self.effort_cost / 2 * effort**2

    @default
    def cost_of_consumption(self, consumption: Tensor) -> Tensor:
        """K (Q + α)² / 2, for each day: the demand charge."""
        return self.demand_charge / 2 * consumption**2

    @default
    def cost_of_storage(self, storage: Tensor) -> Tensor:
        """C S² / 2, for each day."""
        return self.storage_cost / 2 * storage**2

    @default
    def final_cost(self, storage: Tensor) -> Tensor:
        """h1 S + h2 S² / 2."""
        return self.terminal_slope * storage + self.terminal_cost / 2 * storage**2

    @default
    def spot_price(self, total: Tensor) -> Tensor:
        """p0 + p1 total + peak_price max(total - capacity, 0)², where `total` is the mean over all consumers."""
        price = self.price_base + self.price_slope * total
        return price + self.peak_price * (total - self.capacity).relu() ** 2 if self.peak_price else price

    @default
    def penalty_rate(self, gap: Tensor) -> Tensor:
        """f0 + f1 gap, where `gap` is the households' mean consumption less the target."""
        return self.divergence_base + self.divergence_slope * gap

    def slope_of(self, name: str, at: Tensor) -> Tensor:
        """The derivative of one of those six. The built-in ones are written out, which is several times quicker."""
        if overrides(self, name):
            tracked = at.requires_grad and torch.is_grad_enabled()
            with torch.inference_mode(False), torch.enable_grad():
                point = at if tracked else at.detach().clone().requires_grad_()
                values = getattr(self, name)(point)
                if not values.requires_grad:
                    return torch.zeros_like(at)
                return torch.autograd.grad(values.sum(), point, create_graph=tracked)[0]
        match name:
            case "cost_of_effort":
                return self.effort_cost * at
            case "cost_of_consumption":
                return self.demand_charge * at
            case "cost_of_storage":
                return self.storage_cost * at
            case "final_cost":
                return self.terminal_slope + self.terminal_cost * at
            case "spot_price":
                return self.price_slope + 2 * self.peak_price * (at - self.capacity).relu()
        return torch.full_like(at, self.divergence_slope)

    # The efforts

    @property
    def mean_closes(self) -> bool:
        """Whether an effort is linear in the household's own state, so that the mean obeys equations of its own."""
        return self.max_effort is None and not any(overrides(self, name) for name in OWN_COSTS)

    @property
    def linear_quadratic(self) -> bool:
        return self.mean_closes and not self.peak_price and not any(overrides(self, name) for name in PRICES)

    def total(self, standard: Tensor, mean_consumption: Tensor) -> Tensor:
        return self.standard_share * standard + (1 - self.standard_share) * mean_consumption

    def signal(self, standard: Tensor, mean_consumption: Tensor, active: Tensor, date: Tensor | int) -> Tensor:
        """The price of consuming more, as a household is to see it. The planner adds its effect on everyone's bill."""
        total, gap = self.total(standard, mean_consumption), mean_consumption - self.target_by_date[date]
        price, penalty = self.spot_price(total) + self.surcharge_by_date[date], self.penalty_rate(gap)
        if self.planner:
            price = price + (1 - self.standard_share) * mean_consumption * self.slope_of("spot_price", total)
            penalty = penalty + gap * self.slope_of("penalty_rate", gap)
        return price + active * penalty

    def best_effort(self, demand: Tensor, y: Tensor, signal: Tensor) -> Tensor:
        """α with cost_of_effort'(α) + cost_of_consumption'(Q + α) + Y + signal = 0, held within `max_effort`."""
        stiffness = self.effort_cost + self.demand_charge
        effort = -(self.demand_charge * demand + y + signal) / stiffness
        if overrides(self, "cost_of_effort") or overrides(self, "cost_of_consumption"):

            def condition(trial: Tensor) -> Tensor:
                own = self.slope_of("cost_of_effort", trial) + self.slope_of("cost_of_consumption", demand + trial)
                return own + y + signal

            effort = root(condition, torch.zeros_like(effort), stiffness)
        return effort if self.max_effort is None else effort.clamp(-self.max_effort, self.max_effort)

    def signal_at(self, t: Tensor, x: Tensor, mean_effort: Tensor) -> Tensor:
        date = self.date_index(t)[:, None]
        return self.signal(self.standard_demand(x), x[:, MEAN_DEMAND, None] + mean_effort, self.active(x), date)

    def controls(self, t: Tensor, x: Tensor, y: Tensor, mean: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """One consumer's effort α and the mean effort α̂ in kW, each (n, 1).

        Where the mean closes, α̂ is the best effort of the mean household at the signal that α̂ itself sets.
        Elsewhere it must be given, as `mean`.
        """
        if mean is None:
            standard, demand, active = self.standard_demand(x), x[:, MEAN_DEMAND, None], self.active(x)
            date = self.date_index(t)[:, None]

            def excess(trial: Tensor) -> Tensor:
                return trial - self.best_effort(demand, y[:, 1:], self.signal(standard, demand + trial, active, date))

            mean = root(excess, torch.zeros_like(demand), self.usual_stiffness(active))
        return self.best_effort(x[:, DEMAND, None], y[:, :1], self.signal_at(t, x, mean)), mean

    def usual_stiffness(self, active: Tensor) -> Tensor:
        """How much α̂ less the best effort rises with α̂, in the linear-quadratic model."""
        steepness = (1 - self.standard_share) * self.price_slope + self.divergence_slope * active
        return 1 + (1 + self.planner) * steepness / (self.effort_cost + self.demand_charge)

    # The state

    def date_index(self, t: Tensor) -> Tensor:
        return (t[:, 0] * self.steps_per_day).round().long()

    def standard_demand(self, x: Tensor) -> Tensor:
        return x[..., STANDARD_DEMAND if self.dim > STANDARD_DEMAND else MEAN_DEMAND, None]

    def active(self, x: Tensor) -> Tensor:
        """J, (n, 1): whether an activation is under way. The threshold lies between two dates, clear of rounding."""
        return x[..., CLOCK, None] < min((self.active_steps + 0.5) * self.dt, 1.5 * self.activation_duration)

    def intensity(self, t: Tensor, x: Tensor) -> Tensor:
        demand = x[:, MEAN_DEMAND, None]
        if self.constant_intensity is not None:
            return torch.full_like(demand, self.constant_intensity)
        exponent = (demand - self.activation_level) * (self.intensity_steepness / 2 / self.activation_level)
        return (exponent.exp() - math.exp(-self.intensity_steepness / 2)).clamp(0, _CERTAIN_COUNT / self.dt)
