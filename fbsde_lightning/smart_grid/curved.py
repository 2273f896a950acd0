"""The exact solution under a curved price, where the mean household's equations still close.

Ŷ and the remaining cost are no longer polynomials in Ŝ, so they live on a grid in it too, between whose points they
are cubics. Straight lines would leave an error of 0.1%.
"""

import numpy as np
import torch
from torch import Tensor

from ..core.roots import root
from ..core.statistics import Array
from .economy import Economy
from .exact import Induction
from .state import MEAN_STORAGE

_SCOUTING_POINTS, _POINTS = 13, 41
# In standard deviations of Q̂: the demands whose efforts decide how far Ŝ can go.
_LIKELY = 3.5


def _cubic(values: Tensor, position: Tensor) -> Tensor:
    """Along the last axis, at positions counted in grid points. Beyond the ends it goes on straight."""
    points = values.shape[-1]
    inside = position.clamp(0, points - 1)
    first = (inside.floor().long() - 1).clamp(0, points - 4)
    a, b, c, d = (values.gather(-1, first + offset) for offset in range(4))
    u, step, second = inside - first, b - a, c - 2 * b + a
    curve = a + u * (step + (u - 1) / 2 * (second + (u - 2) / 3 * (d - 3 * c + 3 * b - a)))
    return curve + (position - inside) * torch.where(position < 0, step, d - c)


class CurvedSolution(Induction):
    @staticmethod
    def applies(model: Economy) -> bool:
        """Q̂st must be a function of Q̂, or the grid would need a fourth axis."""
        alike = model.standard_mean_reversion == model.mean_reversion and model.common_volatility > 0
        return model.mean_closes and (alike or not model.standard_common_volatility)

    _numbers_per_point = _POINTS

    def _solve_mean(self) -> tuple[float, float]:
        model = self._model
        reach = model.maturity * max(float(np.abs(model.mean_demand).max()), 1e-3) / 2
        low, high = self._range(self._induct(-reach, reach, _SCOUTING_POINTS)[0])
        margin = 0.1 * (high - low) + 1e-6 * reach
        _, cost = self._induct(low - margin, high + margin, round((_POINTS - 1) * self._fineness) + 1)
        start, middle = self._position(torch.zeros(1, dtype=torch.float64)), len(self._grid) // 2
        return float(_cubic(self._values[0, middle, -1], start)), float(_cubic(cost[middle, -1], start))

    def _position(self, storage: Tensor) -> Tensor:
        return (storage - self._storage[0]) / (self._storage[1] - self._storage[0])

    def _range(self, efforts: Tensor) -> tuple[float, float]:
        """The lowest and the highest Ŝ that any run of likely demands and activations leads to."""
        likely, ends = torch.from_numpy(np.abs(self._grid) <= _LIKELY / 7 * self._grid[-1]), [torch.zeros(2).double()]
        for effort in efforts[:, likely].flatten(1, 2):
            moves = _cubic(effort, self._position(ends[-1]).expand(len(effort), 2)) * self._model.dt
            ends.append(ends[-1] + torch.stack([moves[:, 0].min(), moves[:, 1].max()]))
        return float(torch.stack(ends).min()), float(torch.stack(ends).max())

    def _induct(self, low: float, high: float, points: int) -> tuple[Tensor, Tensor]:
        """α̂ (dates, Q̂, clock, Ŝ), and the cost at time 0."""
        model, dt = self._model, self._model.dt
        self._storage = storage = torch.linspace(low, high, points, dtype=torch.float64)
        deviation, active = torch.from_numpy(self._grid)[:, None, None], torch.from_numpy(self._active)
        ratio = model.standard_common_volatility / (model.common_volatility or 1)
        shape = (len(self._grid), len(active), points)
        values, efforts = [model.slope_of("final_cost", storage).expand(shape)], []
        cost, effort = model.final_cost(storage).expand(shape), storage.new_zeros(shape)
        for date in reversed(range(model.time_steps)):
            demand, standard = model.mean_demand[date] + deviation, model.standard_mean_demand[date] + ratio * deviation
            target = model.target_by_date[date]
            ahead, cost = (torch.from_numpy(self._means(date, field.numpy(), 1)[0]) for field in (values[-1], cost))

            def value(effort: Tensor, ahead: Tensor = ahead) -> Tensor:
                return (
                    _cubic(ahead, self._position(storage + effort * dt))
                    + model.slope_of("cost_of_storage", storage) * dt
                )

            def excess(trial: Tensor) -> Tensor:
                signal = model.signal(standard, demand + trial, active, date)  # noqa: B023
                return trial - model.best_effort(demand, value(trial), signal)  # noqa: B023

            with torch.no_grad():
                effort = root(excess, effort, model.usual_stiffness(active), precision=1e-6)
            consumption, gap = demand + effort, demand + effort - target
            running = (
                model.cost_of_effort(effort) + model.cost_of_storage(storage) + model.cost_of_consumption(consumption)
            )
            running += consumption * model.spot_price(
                model.total(standard, consumption)
            ) + active * gap * model.penalty_rate(gap)
            running += consumption * model.surcharge_by_date[date]
            cost = _cubic(cost, self._position(storage + effort * dt)) + running * dt
            values.append(value(effort))
            efforts.append(effort.float() if points == _SCOUTING_POINTS else effort[:0])
        self._values = torch.stack(values[::-1])
        return torch.stack(efforts[::-1]).double(), cost

    def _mean_value(self, date: np.ndarray, point: np.ndarray, clock: np.ndarray, state: Array) -> Array:
        position = self._position(torch.from_numpy(state[:, MEAN_STORAGE, None])).nan_to_num()
        return _cubic(self._values[date, point, clock], position)[:, 0].numpy()
