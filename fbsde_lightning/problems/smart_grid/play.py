"""Consumers who follow a policy along simulated paths, and what it costs them."""

import torch
from torch import Tensor

from .model import SmartGrid
from .state import DEMAND, MEAN_DEMAND, STANDARD_DEMAND, STORAGE


class Play:
    """The model's quantities on paths x (steps + 1, batch, d) and y (steps, batch, 2). Each is (steps, batch)."""

    def __init__(self, model: SmartGrid, x: Tensor, y: Tensor) -> None:
        self.model, self._x = model, x
        days = torch.arange(model.time_steps).to(x) * model.dt
        self.hours = 24 * days.cpu().numpy()
        t, rows, shape = days.repeat_interleave(x.shape[1])[:, None], x[:-1].flatten(0, 1), y.shape[:2]
        self.effort, self.mean_effort = (part.view(shape) for part in model.controls(t, rows, y.flatten(0, 1)))
        self.active, self.intensity = model.active(rows).view(shape), model.intensity(t, rows).view(shape)
        self.demand, self.mean_demand = x[:-1, :, DEMAND], x[:-1, :, MEAN_DEMAND]
        self.consumption, self.mean_consumption = (self.demand + self.effort, self.mean_demand + self.mean_effort)

    def price(self, mean_consumption: Tensor) -> Tensor:
        model, share = self.model, self.model.standard_share
        standard = self._x[:-1, :, STANDARD_DEMAND if model.dim > STANDARD_DEMAND else MEAN_DEMAND]
        return model.price_base + model.price_slope * (share * standard + (1 - share) * mean_consumption)

    def cost(self, mean_consumption: Tensor | None = None) -> Tensor:
        """One consumer's cost on each path, (batch,), at the prices that `mean_consumption` sets. By default, Q̂ + α̂."""
        model, storage = self.model, self._x[..., STORAGE]
        mean = self.mean_consumption if mean_consumption is None else mean_consumption
        target = torch.from_numpy(model.target[:-1, None]).to(storage)
        penalty = self.active * (model.divergence_base + model.divergence_slope * (mean - target))
        running = (
            model.effort_cost / 2 * self.effort**2
            + model.storage_cost / 2 * storage[:-1] ** 2
            + model.demand_charge / 2 * self.consumption**2
            + self.consumption * self.price(mean)
            + (self.consumption - target) * penalty
        )
        terminal = model.terminal_slope * storage[-1] + model.terminal_cost / 2 * storage[-1] ** 2
        return running.double().sum(0) * model.dt + terminal
