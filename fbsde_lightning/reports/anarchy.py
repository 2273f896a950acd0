"""The price of anarchy: the game and the planner, scored on the same noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ..equation.equation import CPU, Equation
from ..problems.smart_grid.model import SmartGrid
from ..problems.smart_grid.play import Play
from ..simulation.batches import SIMULATION, Noise, draw_noise
from ..simulation.rollout import Control, roll_forward
from ..solvers.base import Solver

_REPLICATES = 16
_LARGEST_BATCH, _POINTS_IN_A_BATCH = 1024, 100_000
# The share by which a cost may change when prices follow the consumers' own mean effort in place of α̂.
CONSISTENCY_TOLERANCE = 1e-3
_SCENARIOS_TRIED = 20


class Policy(NamedTuple):
    """A model's equation, and the map from noise to paths of X and Y under some feedback."""

    equation: Equation
    follow: Callable[[Noise], tuple[Tensor, Tensor]]

    @property
    def model(self) -> SmartGrid:
        assert isinstance(self.equation.problem, SmartGrid)
        return self.equation.problem

    @torch.no_grad()
    def play(self, noise: Noise) -> Play:
        return Play(self.model, *self.follow(noise))


def learned_policy(solver: Solver) -> Policy:
    def follow(noise: Noise) -> tuple[Tensor, Tensor]:
        trajectory = solver.trajectory(noise)
        return trajectory.x, trajectory.y

    return Policy(solver.equation, follow)


def exact_policy(original: SmartGrid) -> Policy:
    exact, model = original.exact_solution(), Equation(original, CPU, torch.float64)

    def follow(noise: Noise) -> tuple[Tensor, Tensor]:
        x, _ = roll_forward(model, noise, lambda date, view, t, x, step: Control(exact.value(t, x)))
        y = exact.value(model.dates(x.shape[1])[:-1].flatten(0, 1), x[:-1].flatten(0, 1))
        return x, y.unflatten(0, (model.steps, -1))

    return Policy(model, follow)


def with_own_noise(noise: Noise, own: Tensor) -> Noise:
    """Other consumers under the same common noise. The same seed and the same Q̂ give the same activations."""
    return replace(noise, brownian=torch.stack([noise.brownian[..., 0], own], 2))


def scenario(policy: Policy, seed: int) -> Play:
    """Two consumers under one common noise: the first that `seed` gives with an activation well before the end."""
    for index in range(_SCENARIOS_TRIED):
        noise = draw_noise(policy.equation, 1, seed, 0, index, SIMULATION, stratified=False)
        first = policy.follow(noise)
        if policy.model.active(first[0][: 3 * policy.model.time_steps // 4, 0]).any():
            break
    other = draw_noise(policy.equation, 1, seed, 1, index, SIMULATION, stratified=False)
    second = policy.follow(with_own_noise(noise, other.brownian[..., 1]))
    return Play(policy.model, *(torch.cat(pair, 1).detach() for pair in zip(first, second, strict=True)))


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
    costs, changes = [], []
    for index in range(_REPLICATES):
        noise = draw_noise(policy.equation, batch, seed, 2, index, SIMULATION)
        pair = [policy.play(noise), policy.play(with_own_noise(noise, -noise.brownian[..., 1]))]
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
        mean = float(values.mean())
        margin = float(special.stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / len(values) ** 0.5)
        columns |= {name: mean, f"{name}_low": mean - margin, f"{name}_high": mean + margin}
    return columns
