"""The Nash gap: what one household could still save by leaving the learned policy, while all others keep to it.

The best response is found without the solver's equations, by gradient descent on the household's own cost at the
prices that the others set. Those of the planner include each household's effect on all bills, so that no saving at
them means that the plan is optimal. The saving is measured on fresh paths, and can only understate the true one.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ...core.statistics import margin, spread
from ...networks.perceptron import Architecture, Perceptron
from ...optim.soap import Soap, schedule
from .play import Play, own_cost
from .policies import MANY, Policy

if TYPE_CHECKING:
    from ..model import SmartGrid

# Above this share of the cost, a run is not taken for an equilibrium.
GAP_TOLERANCE = 1e-3
_SCENARIOS, _KEPT, _BATCH, _FRESH_BATCHES = 256, 8, 128, 8
_STEPS, _RATE = 200, 0.01
# Each round of drawing holds so many scenarios.
_AT_ONCE = 32


class Household(NamedTuple):
    """Fields lead with (steps, batch)."""

    seen: Tensor
    demand: Tensor
    effort: Tensor
    signal: Tensor

    @classmethod
    def of(cls, play: Play, chosen: slice) -> "Household":
        x, signal = play.x[:-1, chosen], play.signal()[:, chosen]
        t = x.new_tensor(play.hours / 24).view(-1, 1, 1).expand(-1, x.shape[1], 1)
        features = play.model.features(t.flatten(0, 1), x.flatten(0, 1)).unflatten(0, x.shape[:2])
        seen = torch.cat([t, features, play.effort[:, chosen, None], signal.asinh()[..., None]], 2)
        return cls(seen, play.demand[:, chosen], play.effort[:, chosen], signal)

    def cost(self, model: "SmartGrid", effort: Tensor) -> Tensor:
        """(batch,), without the terms that the household cannot change."""
        return own_cost(model, self.demand, effort) + (effort * self.signal).double().sum(0) * model.dt


class _Response(nn.Module):
    """The policy's effort, plus a learned change, less a learned share of the energy that the changes have shifted."""

    def __init__(self, model: "SmartGrid", sample: Household) -> None:
        super().__init__()
        self._model, seen = model, sample.seen.flatten(0, 1)
        self._centre, self._spread, self._size = seen.mean(0), spread(seen), sample.demand.std() / 4
        self.network = Perceptron(seen.shape[1], 2, Architecture(32, 2, "silu", False)).to(seen)

    def forward(self, household: Household) -> Tensor:
        outputs = self.network(((household.seen - self._centre) / self._spread).flatten(0, 1))
        change, pull = outputs.unflatten(0, household.effort.shape).unbind(2)
        bound, dt = self._model.max_effort or torch.inf, self._model.dt
        shifted, efforts = torch.zeros_like(change[0]), []
        for wanted, usual, share in zip(
            household.effort + change * self._size, household.effort, (1 + pull).clamp(0, 1 / dt), strict=True
        ):
            efforts.append(torch.addcmul(wanted, share, shifted, value=-1).clamp(-bound, bound))
            shifted = shifted.add(efforts[-1] - usual, alpha=dt)
        return torch.stack(efforts)


def nash_gap(policy: Policy, seed: int) -> dict[str, float]:
    """The saving, half the width of its 95% interval, and the household's cost under the policy."""
    model, size = policy.model, MANY if policy.equation.mean_field else _KEPT

    def draw(stream: int, index: int) -> tuple[Household, float]:
        play = policy.groups(_AT_ONCE, size, seed, stream, index)
        return Household.of(play, slice(None, None, size // _KEPT)), float(play.cost().mean())

    pieces = [draw(3, index)[0] for index in range(_SCENARIOS // _AT_ONCE)]
    response = _best_response(model, Household(*(torch.cat(field, 1) for field in zip(*pieces, strict=True))), seed)
    savings, costs = [], []
    with torch.no_grad():
        for household, cost in (draw(4, index) for index in range(_FRESH_BATCHES)):
            savings.append(
                float((household.cost(model, household.effort) - household.cost(model, response(household))).mean())
            )
            costs.append(cost)
    # Keeping to the policy is always open to the household, so the gap is never negative.
    return {
        "saving": max(float(np.mean(savings)), 0.0),
        "margin": float(margin(np.array(savings))),
        "cost": float(np.mean(costs)),
    }


@torch.enable_grad()
def _best_response(model: "SmartGrid", sample: Household, seed: int) -> _Response:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        response = _Response(model, sample)
        batches = torch.randint(sample.effort.shape[1], (_STEPS, _BATCH))
    optimizer = Soap(response.parameters(), _RATE, 0.9)
    for step, chosen in enumerate(batches):
        household = Household(*(field[:, chosen] for field in sample))
        optimizer.param_groups[0].update(schedule(_RATE, step, 0, _STEPS))
        optimizer.zero_grad()
        household.cost(model, response(household)).mean().backward()
        optimizer.step()
    return response


def gap_share(gap: dict[str, float]) -> float:
    return gap["saving"] / max(abs(gap["cost"]), 1e-30)
