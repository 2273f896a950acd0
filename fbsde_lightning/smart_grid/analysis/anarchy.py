"""The price of anarchy: the game and the planner, scored on the same noise."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ...core.statistics import margin
from ...simulation.noise_batch import SIMULATION, Noise, draw_noise
from .play import Play
from .policies import MANY, Policy

_REPLICATES = 16
_LARGEST_BATCH, _POINTS_IN_A_BATCH = 1024, 100_000
# The share by which a cost may change when prices follow the consumers' own mean effort in place of α̂.
CONSISTENCY_TOLERANCE = 1e-3


def mirrored(noise: Noise) -> Noise:
    """Other consumers under the same common noise. The same seed and the same Q̂ give the same activations."""
    return replace(noise, brownian=torch.stack([noise.brownian[..., 0], -noise.brownian[..., 1]], 2))


@dataclass
class Score:
    costs: np.ndarray
    """The mean cost in each of some independent batches."""
    inconsistency: float
    """The relative change in the cost when prices follow what the consumers really do."""


def score(policy: Policy, seed: int) -> Score:
    """Consumers come in pairs with opposite own noise. A pair's mean effort is α̂ when the solution is right."""
    batch = _LARGEST_BATCH
    while batch > 32 and batch * policy.model.time_steps > _POINTS_IN_A_BATCH:
        batch //= 2
    if policy.equation.mean_field is not None:
        # There α̂ is the mean of the efforts by construction.
        plays = (policy.groups(batch // 16, MANY, seed, 2, index) for index in range(_REPLICATES))
        return Score(np.array([float(play.cost().mean()) for play in plays]), 0.0)
    costs, changes = [], []
    for index in range(_REPLICATES):
        noise = draw_noise(policy.equation, batch, seed, 2, index, SIMULATION)
        pair = [Play(policy.model, policy.follow(policy.equation, own)) for own in (noise, mirrored(noise))]
        played = (pair[0].consumption + pair[1].consumption) / 2
        costs.append(np.mean([float(play.cost().mean()) for play in pair]))
        changes.append(np.mean([float(play.cost(played).mean()) for play in pair]) - costs[-1])
    return Score(np.array(costs), float(abs(np.mean(changes) / np.mean(costs))))


def measured_columns(game: Score, planner: Score) -> dict[str, Any]:
    """Costs and their ratio, with 95% intervals. The ratio's is by the delta method on the paired batches."""
    ratio = game.costs.mean() / planner.costs.mean()
    samples = {
        "game_cost": game.costs,
        "planner_cost": planner.costs,
        "price_of_anarchy": ratio + (game.costs - ratio * planner.costs) / planner.costs.mean(),
    }
    columns: dict[str, float] = {}
    for name, values in samples.items():
        mean, half = float(values.mean()), float(margin(values))
        columns |= {name: mean, f"{name}_low": mean - half, f"{name}_high": mean + half}
    return columns
