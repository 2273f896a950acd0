"""Households who follow a learned or an exact policy of the smart grid."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, cast

import torch
from torch import Tensor

from ...equation.equation import CPU, Equation
from ...equation.population import Population
from ...model.fitted import FittedModel
from ...simulation.noise_batch import SIMULATION, Noise, draw_noise
from ...simulation.rollout import Steering, roll_forward
from .play import Play

if TYPE_CHECKING:
    from ..model import SmartGrid

# The mean field of a policy that is being judged comes from so many households.
MANY = 128
_SCENARIOS_TRIED = 20


class Policy(NamedTuple):
    """A model's equation, and the map from its noise to paths of X under some feedback."""

    equation: Equation
    follow: Callable[[Equation, Noise], Tensor]

    @property
    def model(self) -> "SmartGrid":
        return cast("SmartGrid", self.equation.problem)

    def groups(self, scenarios: int, households: int, *keys: int, apart: bool = False) -> Play:
        """So many households under each scenario of the common noise, group after group.

        In a true mean field they set α̂ themselves, or with `apart` they follow the α̂ that many others set.
        """
        others = MANY * (apart and self.equation.mean_field is not None)
        equation = self.equation.with_population(Population(others + households, others or households, (0,), (0,)))
        x = self.follow(equation, draw_noise(equation, scenarios * (others + households), *keys, SIMULATION))
        return Play(self.model, x.unflatten(1, (scenarios, -1))[:, :, others:].flatten(1, 2))


def learned_policy(model: FittedModel) -> Policy:
    def follow(equation: Equation, noise: Noise) -> Tensor:
        with model.evaluating():
            return model.states(equation, noise)

    return Policy(model.equation, follow)


def exact_policy(model: "SmartGrid") -> Policy:
    exact = model.exact_solution()

    def follow(equation: Equation, noise: Noise) -> Tensor:
        return roll_forward(
            equation, noise, lambda date, segment, point, step: Steering(exact.value(point.t, point.x))
        )[0]

    return Policy(Equation(model, CPU, torch.float64), follow)


def scenario(policy: Policy, seed: int) -> Play:
    """Two consumers under one common noise: the first that `seed` gives with an activation well before the end."""
    for index in range(_SCENARIOS_TRIED):
        play = policy.groups(1, 2, seed, 0, index, apart=True)
        if play.active[: 3 * policy.model.time_steps // 4].any():
            break
    return play
