"""The smart grid's exact solution, by backward induction.

Given the date, Q̂ and the clock, Ŷ is linear in v = (Ŝ, Q̂st - E Q̂st, 1) and the remaining cost is quadratic in v.
Their coefficients live on a grid in Q̂ - E Q̂, which is an autoregression with constant coefficients, so one set
of transition matrices serves all dates. A consumer's deviation from the mean is a separate, scalar problem.
"""

import math

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from ..core.errors import InputError
from ..core.statistics import Array
from .economy import Economy
from .state import CLOCK, DEMAND, MEAN_DEMAND, MEAN_STORAGE, STANDARD_DEMAND, STORAGE

_GRID_POINTS = 161
_HERMITE_NODES = 24
_MAX_COEFFICIENTS = 2**28


def _product(left: Array, right: Array) -> Array:
    """The quadratic form of the product of two linear forms."""
    return left[..., :, None] * right[..., None, :]


class Induction:
    """`y0` is [Y, Ŷ] at time 0, and `cost` is V, one consumer's expected cost."""

    _numbers_per_point = 3

    def __init__(self, model: Economy, fineness: float = 1.0) -> None:
        """`fineness` scales the points of all the grids, to check the solution on the usual ones."""
        self._model, self._fineness, dt = model, fineness, model.dt
        numbers = self._numbers_per_point * _GRID_POINTS * fineness**2
        if numbers * model.time_steps * (model.active_steps + 1) > _MAX_COEFFICIENTS:
            raise InputError(
                "the exact solution would need over 2 GB; lower steps_per_day, days or activation_duration"
            )
        self._decay = decay = 1 - model.mean_reversion * dt
        variance = model.common_volatility**2 * dt * np.sum(decay ** (2 * np.arange(model.time_steps)))
        points = round((_GRID_POINTS - 1) * fineness) + 1
        self._grid = grid = np.linspace(-7, 7, points) * max(math.sqrt(variance), 1e-4)
        nodes, weights = np.polynomial.hermite_e.hermegauss(round(_HERMITE_NODES * fineness))
        reached = (decay * grid[:, None] + model.common_volatility * math.sqrt(dt) * nodes).clip(grid[0], grid[-1])
        interpolation = CubicSpline(grid, np.eye(len(grid)))(reached)
        # E[h(next grid point) shock^p], where the shock is the common noise's push on Q̂st.
        powers = (model.standard_common_volatility * math.sqrt(dt) * nodes) ** np.arange(3)[:, None]
        self._transitions = np.einsum("pn,gnh->pgh", weights / weights.sum() * powers, interpolation)
        # Clock c has run c + 1 steps since an activation. The last stands for all at rest.
        self._active = (np.arange(model.active_steps + 1) < model.active_steps)[:, None]
        y0, cost = self._solve_mean()
        self.y0, self.cost = [y0] * 2, cost + self._solve_deviation()

    def _solve_mean(self) -> tuple[float, float]:
        """Ŷ at time 0, and the mean household's cost."""
        raise NotImplementedError

    def _mean_value(self, date: np.ndarray, point: np.ndarray, clock: np.ndarray, state: Array) -> Array:
        """Ŷ, (n,), with Q̂ at these points of the grid."""
        raise NotImplementedError

    def _means(self, date: int, values: Array, powers: int) -> Array:
        """(powers, Q̂, clock, ...): the mean of the next values (Q̂, clock, ...), times each power of the shock."""
        model, (points, clocks) = self._model, values.shape[:2]
        states = torch.from_numpy(model.mean_demand[date] + self._grid)[:, None]
        quiet = np.exp(-model.intensity(torch.full_like(states, date * model.dt), states).numpy() * model.dt)[..., None]
        moved = (self._transitions[:powers] @ values.reshape(points, -1)).reshape(powers, points, clocks, -1)
        mixed = quiet * moved[:, :, np.minimum(np.arange(clocks) + 1, clocks - 1)] + (1 - quiet) * moved[:, :, :1]
        return np.asarray(mixed.reshape(powers, *values.shape))

    def _solve_deviation(self) -> float:
        """Y - Ŷ = slopes · (S - Ŝ, Q - Q̂), and what these deviations add to the cost."""
        model, dt, decay = self._model, self._model.dt, self._decay
        storage, demand = np.eye(2)
        charge = model.demand_charge
        slopes, cost = model.terminal_cost * storage, model.terminal_cost / 2 * _product(storage, storage)
        history, total = [slopes], 0.0
        for _ in range(model.time_steps):
            total += cost[1, 1] * model.own_volatility**2 * dt
            idle, response = slopes * [1, decay] + model.storage_cost * dt * storage, slopes[0] * dt
            effort = -(charge * demand + idle) / (model.effort_cost + charge + response)
            slopes = idle + response * effort
            history.append(slopes)
            step = np.stack([storage + effort * dt, decay * demand])
            terms = ((model.effort_cost, effort), (model.storage_cost, storage), (charge, demand + effort))
            cost = step.T @ cost @ step + sum(price / 2 * _product(form, form) for price, form in terms) * dt
        self._deviation_slopes = np.stack(history[::-1])
        return float(total)

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        """[Y, Ŷ], (n, 2), at the dates nearest to t. `SmartGrid.controls` turns it into the feedback controls."""
        model, state = self._model, x.detach().cpu().double().numpy()
        date = model.date_index(t).cpu().numpy()
        clock = (np.rint(state[:, CLOCK] / model.dt).astype(int) - 1).clip(0, model.active_steps)
        clock = np.where(model.active(x)[:, 0].cpu().numpy(), clock, model.active_steps)
        position = np.interp(state[:, MEAN_DEMAND] - model.mean_demand[date], self._grid, np.arange(_GRID_POINTS))
        # Quadratic interpolation about the nearest grid point.
        centre = np.rint(np.nan_to_num(position)).astype(int).clip(1, _GRID_POINTS - 2)
        low, middle, high = (self._mean_value(date, centre + side, clock, state) for side in (-1, 0, 1))
        offset = position - centre
        mean = middle + offset * (high - low) / 2 + offset**2 * (high - 2 * middle + low) / 2
        own = state[:, [STORAGE, DEMAND]] - state[:, [MEAN_STORAGE, MEAN_DEMAND]]
        return torch.from_numpy(np.stack([mean + (self._deviation_slopes[date] * own).sum(1), mean], 1)).to(x)


class LinearSolution(Induction):
    """For the linear-quadratic model."""

    def _solve_mean(self) -> tuple[float, float]:
        model, grid, dt, active, clocks = self._model, self._grid, self._model.dt, self._active, len(self._active)
        storage, deviation, one = np.eye(3)
        weight, share, charge = 2 if model.planner else 1, model.standard_share, model.demand_charge
        impact, penalty = weight * (1 - share) * model.price_slope, weight * model.divergence_slope * active
        stiffness = model.effort_cost + charge + impact + penalty

        slopes = np.broadcast_to(model.terminal_cost * storage + model.terminal_slope * one, (len(grid), clocks, 3))
        cost = _product(storage, model.terminal_cost / 2 * storage + model.terminal_slope * one)
        cost = np.broadcast_to(cost, (len(grid), clocks, 3, 3))
        history = [slopes]
        for date in reversed(range(model.time_steps)):
            levels = model.mean_demand[date] + grid
            demand, standard = levels[:, None, None] * one, model.standard_mean_demand[date] * one + deviation
            gap = demand - model.target[date] * one
            base_price = (
                model.price_base + float(model.surcharge_by_date[date])
            ) * one + share * model.price_slope * standard
            pull = base_price + (impact + charge) * demand + active * model.divergence_base * one + penalty * gap

            # Ŷ = idle + response α̂ and α̂ = -(pull + Ŷ) / stiffness.
            mean, shocked, _ = self._means(date, slopes, 3)
            carry = np.array([1, 1 - model.standard_mean_reversion * dt, 1])
            idle = mean * carry + shocked[..., 1:2] * one + model.storage_cost * dt * storage
            response = mean[..., :1] * dt
            effort = -(pull + idle) / (stiffness + response)
            slopes = idle + response * effort
            history.append(slopes)

            # The next v is step v + shock * deviation.
            step = np.diag(carry) + _product(storage, effort * dt)
            mean, shocked, squared = self._means(date, cost, 3)
            crossed = ((shocked[..., 1, :] + shocked[..., :, 1])[..., None, :] @ step)[..., 0, :]
            future = step.swapaxes(-1, -2) @ mean @ step + _product(one, crossed + squared[..., 1, 1:2] * one)
            consumption = demand + effort
            price = base_price + (1 - share) * model.price_slope * consumption
            running = (
                _product(effort, model.effort_cost / 2 * effort)
                + _product(storage, model.storage_cost / 2 * storage)
                + _product(consumption, charge / 2 * consumption + price)
                + _product(
                    active * (gap + effort), model.divergence_base * one + model.divergence_slope * (gap + effort)
                )
            )
            cost = future + running * dt
        self._mean_slopes = np.stack(history[::-1])
        return float(slopes[len(grid) // 2, -1, 2]), float(cost[len(grid) // 2, -1, 2, 2])

    def _mean_value(self, date: np.ndarray, point: np.ndarray, clock: np.ndarray, state: Array) -> Array:
        model, slopes = self._model, self._mean_slopes[date, point, clock]
        deviation = (
            state[:, STANDARD_DEMAND if model.dim > STANDARD_DEMAND else MEAN_DEMAND] - model.standard_mean_demand[date]
        )
        return np.asarray(slopes[:, 0] * state[:, MEAN_STORAGE] + slopes[:, 1] * deviation + slopes[:, 2])
