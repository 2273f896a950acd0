"""A finite number of households who play the mean-field strategy, at the prices that they really set."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from ...core.statistics import margin
from ...reports.figures import panels
from .outcomes import in_currency
from .play import Play
from .policies import Policy

MEASURES = {
    "cost": "cost for each household (currency units)",
    "peak_cut": "cut in the peak (share)",
    "target_miss": "mean miss of the target (kW)",
}
_ENDS = ("", "_low", "_high")
_COSTS = [f"{name}{end}" for name in ("cost", "excess_cost") for end in _ENDS]
COLUMNS = [
    "households",
    *(f"{name}{end}" for name in (*MEASURES, "excess_cost") for end in _ENDS),
    *in_currency({}, _COSTS),
]
_REPLICATES, _HOUSEHOLDS_IN_A_BATCH, _FEWEST_HOUSEHOLDS = 16, 8192, 64


def _measures(play: Play, demand: Tensor, consumption: Tensor) -> np.ndarray:
    """For populations with this mean demand and consumption, each (steps, batch). The miss counts activations only."""
    miss = ((consumption - play.target).abs() * play.active).sum() / play.active.sum().clamp(min=1)
    cut = 1 - consumption.amax(0) / demand.amax(0)
    return np.array([float(play.cost(consumption).mean()), float(cut.mean()), float(miss)])


def _excess(play: Play, households: int, size: int) -> np.ndarray:
    """Each scenario's households are split into populations of this size. The limit is taken on the same households."""
    used = play.x.unflatten(1, (-1, households))[:, :, : households // size * size]
    play = Play(play.model, used.flatten(1, 2))
    own = (
        field.unflatten(1, (-1, size)).mean(2).repeat_interleave(size, 1) for field in (play.demand, play.consumption)
    )
    return _measures(play, *own) - _measures(play, play.mean_demand, play.mean_consumption)


@torch.no_grad()
def measure_sizes(policy: Policy, sizes: Sequence[int], seed: int, progress: bool = False) -> list[dict[str, Any]]:
    """A row for each size, and last one for the limit.

    The limit is measured on many scenarios with few households. A size's distance from it needs far fewer scenarios.
    """
    households, few = max(*sizes, _FEWEST_HOUSEHOLDS), _FEWEST_HOUSEHOLDS if policy.equation.mean_field else 4
    limits, excesses = [], []
    for index in tqdm(range(_REPLICATES), "households", leave=False, disable=not progress):
        play = policy.groups(_HOUSEHOLDS_IN_A_BATCH // 2 // few, few, seed, 5, index)
        limits.append(_measures(play, play.mean_demand, play.mean_consumption))
        play = policy.groups(max(1, _HOUSEHOLDS_IN_A_BATCH // households), households, seed, 6, index, apart=True)
        excesses.append([_excess(play, households, size) for size in sizes])
    limit, rows = np.array(limits), []
    for size, excess in zip([*sizes, "limit"], [*np.array(excesses).swapaxes(0, 1), 0 * limit], strict=True):
        row: dict[str, Any] = {"households": size}
        for name, samples in (*zip(MEASURES, (limit + excess).T, strict=True), ("excess_cost", excess[:, 0])):
            mean, half = float(samples.mean()), float(margin(samples))
            row |= {name: mean, f"{name}_low": mean - half, f"{name}_high": mean + half}
        rows.append(row | in_currency(row, _COSTS))
    return rows


def as_shown(row: dict[str, Any]) -> dict[str, Any]:
    """With its costs in currency under their plain names."""
    return row | {name: row[f"{name}_in_currency"] for name in _COSTS}


def draw_sizes(rows: list[dict[str, Any]]) -> Figure:
    *finite, limit = map(as_shown, rows)
    figure, axes = panels(2, 2)
    figure.suptitle("A finite number of households, beside the mean-field limit")
    sizes = np.array([row["households"] for row in finite])
    for panel, (name, label) in zip(
        axes, (*MEASURES.items(), ("excess_cost", "cost above the limit (currency units)")), strict=True
    ):
        values, highs = (np.array([row[key] for row in finite]) for key in (name, f"{name}_high"))
        panel.errorbar(sizes, values, highs - values, marker="o", capsize=3, label="with its 95% interval")
        if name in MEASURES:
            panel.axhline(limit[name], color="black", linestyle="--", linewidth=1, label="limit")
            panel.axhspan(limit[f"{name}_low"], limit[f"{name}_high"], color="black", alpha=0.1, linewidth=0)
        elif (values > 0).all():
            panel.plot(sizes, values[0] * sizes[0] / sizes, "k--", linewidth=1, label="1 / n")
            panel.set_yscale("log")
        panel.set(xscale="log", xlabel="households", ylabel=label)
        panel.legend(frameon=False)
    return figure
