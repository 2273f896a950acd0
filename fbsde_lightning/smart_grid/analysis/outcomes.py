"""What control does for a household of the smart grid, in kW, kWh, hours and money."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.statistics import Array
from .play import Play
from .policies import MANY, Policy

# The model's units of energy and of cost, since time is in days, power in kW, and prices are for a MWh.
KWH, CURRENCY = 24.0, 24.0 / 1000
# For each key of result.json's `outcomes`: its name in the summary, and its unit.
OUTCOMES = {
    "bill_without_control": ("Bill without control", "currency units"),
    "bill_with_control": ("Bill with control", "currency units"),
    "peak_cut": ("Cut in the peak", "kW"),
    "peak_cut_share": ("Cut in the peak", "%"),
    "energy_shifted": ("Energy shifted", "kWh"),
    "energy_not_made_up": ("Never made up", "kWh"),
    "rebound": ("Rebound", "kW"),
    "hours_under_activation": ("Under activation", "hours"),
    "cost": ("Total cost", "currency units"),
}
_SCHEDULE_COLUMNS = [
    "hour", "profile_kw", "demand_kw", "consumption_kw", "price_without_control", "price_with_control",
    "activation_chance",
]  # fmt: skip
_POINTS, _GROUPS = 200_000, 16


def in_currency(row: Mapping[str, Any], columns: Iterable[str]) -> dict[str, float | None]:
    """Columns to stand beside these, which hold costs in the model's unit."""
    return {f"{name}_in_currency": None if row.get(name) is None else CURRENCY * row[name] for name in columns}


def scenarios(policy: Policy, seed: int) -> Play:
    """Independent scenarios, with one household in each. In a true mean field, each has a whole group."""
    size = MANY // 4 if policy.equation.mean_field else 1
    count = max(_POINTS // policy.model.time_steps // size // _GROUPS, 4) * _GROUPS
    with torch.no_grad():
        return policy.groups(min(count, 4096), size, seed, 7, 0)


def on_each_path(play: Play) -> dict[str, Tensor]:
    dt, mean_effort = play.model.dt, play.mean_consumption - play.mean_demand
    peak = play.mean_demand.amax(0)
    cut = peak - play.mean_consumption.amax(0)
    # A household's own deviation from the mean is independent of the price, so the mean's bill is the mean bill.
    return {
        "bill_without_control": (play.mean_demand * play.price(play.mean_demand)).sum(0) * dt * CURRENCY,
        "bill_with_control": (play.mean_consumption * play.price(play.mean_consumption)).sum(0) * dt * CURRENCY,
        "peak_cut": cut,
        "peak_cut_share": 100 * cut / peak,
        "energy_shifted": (-play.effort).relu().sum(0) * dt * KWH,
        "energy_not_made_up": -mean_effort.sum(0) * dt * KWH,
        "rebound": mean_effort.amax(0).relu(),
        "hours_under_activation": play.active.sum(0) * dt * 24.0,
        "cost": play.cost() * CURRENCY,
    }


def sample_outcomes(policy: Policy, seed: int) -> dict[str, tuple[Array, str]]:
    """For one household over the whole horizon: the means of independent groups of scenarios, and their unit."""
    on_paths = on_each_path(scenarios(policy, seed))
    means = {name: values.double().view(_GROUPS, -1).mean(1).cpu().numpy() for name, values in on_paths.items()}
    return {name: (samples, OUTCOMES[name][1]) for name, samples in means.items()}


def mean_schedule(policy: Policy, seed: int) -> dict[str, list[float]]:
    """For each step, means over all scenarios."""
    play = scenarios(policy, seed)
    prices = play.price(play.mean_demand), play.price(play.mean_consumption)
    fields = (play.mean_demand, play.mean_consumption, *prices, play.active)
    columns = [play.hours, policy.model.profile[:-1], *(field.double().mean(1).cpu().numpy() for field in fields)]
    return dict(zip(_SCHEDULE_COLUMNS, np.array(columns).round(5).tolist(), strict=True))
