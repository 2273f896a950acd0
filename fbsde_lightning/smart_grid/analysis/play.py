"""Consumers who follow a policy along simulated paths, and what it costs them."""

import torch
from torch import Tensor

from ...core.deterministic import running_sums
from ..economy import Economy
from ..state import DEMAND, MEAN_DEMAND, MEAN_STORAGE, STORAGE


class Play:
    """The model's quantities on paths x (steps + 1, batch, d). Each is (steps, batch), or broadcasts to that."""

    def __init__(self, model: Economy, x: Tensor) -> None:
        self.model, self.x = model, x
        days = torch.arange(model.time_steps).to(x) * model.dt
        self.hours = 24 * days.cpu().numpy()
        self.effort, self.mean_effort = (x[..., index].diff(dim=0) / model.dt for index in (STORAGE, MEAN_STORAGE))
        self.active, self.target = model.active(x[:-1])[..., 0], model.target_by_date[:-1, None].to(x)
        t = days.repeat_interleave(x.shape[1])[:, None]
        self.intensity = model.intensity(t, x[:-1].flatten(0, 1)).view_as(self.effort)
        self.demand, self.mean_demand = x[:-1, :, DEMAND], x[:-1, :, MEAN_DEMAND]
        self.consumption, self.mean_consumption = (self.demand + self.effort, self.mean_demand + self.mean_effort)
        self._dates = torch.arange(model.time_steps, device=x.device)[:, None]
        self._standard = model.standard_demand(x[:-1])[..., 0]

    def price(self, mean_consumption: Tensor) -> Tensor:
        return self.model.spot_price(self.model.total(self._standard, mean_consumption)) + self.model.surcharge_by_date[
            self._dates
        ].to(self.x)

    def signal(self) -> Tensor:
        return self.model.signal(self._standard, self.mean_consumption, self.active, self._dates)

    def cost(self, mean_consumption: Tensor | None = None) -> Tensor:
        """One consumer's cost on each path, (batch,), at the prices that `mean_consumption` sets. By default, Q̂ + α̂."""
        mean = self.mean_consumption if mean_consumption is None else mean_consumption
        penalty = self.active * self.model.penalty_rate(mean - self.target)
        bill = self.consumption * self.price(mean) + (self.consumption - self.target) * penalty
        return own_cost(self.model, self.demand, self.effort) + bill.double().sum(0) * self.model.dt


def own_cost(model: Economy, demand: Tensor, effort: Tensor) -> Tensor:
    """(batch,): the part of the cost that does not depend on the other consumers."""
    storage = torch.cat([torch.zeros_like(effort[:1]), running_sums(effort) * model.dt])
    running = (
        model.cost_of_effort(effort) + model.cost_of_storage(storage[:-1]) + model.cost_of_consumption(demand + effort)
    )
    return running.double().sum(0) * model.dt + model.final_cost(storage[-1])
