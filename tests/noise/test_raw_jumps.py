"""Jumps with `compensated=False`."""

import math

import pytest
import torch
from helpers import LAST, covers, solve
from torch.distributions import Exponential

import fbsde_lightning as fl


class ShotNoise(fl.Problem):
    def __init__(self, compensated=False, decay=2.0, price_of_risk=0.0):
        jumps = fl.CompoundPoisson(3.0, Exponential(2.0), compensated=compensated)
        super().__init__(initial_state=1.0, time_steps=10, jumps=jumps)
        self.decay, self.price_of_risk = decay, price_of_risk

    def drift(self, t, x, y):
        return -self.decay * x

    def driver(self, t, x, y, z, jump_term):
        return self.price_of_risk * jump_term

    def terminal(self, x):
        return x


def mean_of(rate, decay):
    return math.exp(-decay) + rate * -math.expm1(-decay) / decay


@pytest.mark.parametrize(
    ("options", "rate"),
    [({}, 1.5), ({"compensated": True}, 0.0), ({"decay": 0.5}, 1.5), ({"decay": 0.5, "price_of_risk": 0.3}, 1.95)],
)
def test_raw_jumps_add_their_mean_and_the_jump_term_stays_the_integral_of_u(options, rate):
    result = solve(ShotNoise(**options), None, 100, tolerance=0.01).result
    assert result["converged"]
    assert covers(result["estimate"], [mean_of(rate, options.get("decay", 2.0))], within=0.01)


class Hawkes(fl.Problem):
    """The intensity, and the count. A compensated source beside them moves a third component."""

    def __init__(self):
        jumps = [fl.Cox(compensated=False), fl.CompoundPoisson(2.0, 1.0)]
        super().__init__(initial_state=[1.0, 0.0, 0.0], time_steps=20, jumps=jumps)

    def intensity(self, t, x):
        return x[:, :1]

    def drift(self, t, x, y):
        return torch.nn.functional.pad(2 * (1 - x[:, :1]), (0, 2))

    def jump(self, t, x, mark, source):
        return mark * x.new_tensor([[1.0, 1.0, 0.0], [0.0, 0.0, 1.0]])[source]

    def terminal(self, x):
        return x[:, 1:].sum(1, keepdim=True)


def test_raw_cox_jumps_beside_compensated_ones_keep_their_count_whole():
    solution = solve(Hawkes(), None, 60, tolerance=0.01)
    assert covers(solution.result["estimate"], [1 + math.exp(-1)], within=0.01)
    counts = fl.load(LAST).simulate(200).x[..., 1]
    assert torch.equal(counts, counts.round()) and counts.max() > 3


def test_compensated_must_be_true_or_false():
    with pytest.raises(fl.InputError, match="compensated must be true or false"):
        fl.Cox(compensated="no")
