"""From three grids to the limit, on made-up values whose limit is known."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from fbsde_lightning.core.ranks import ALONE, Ranks
from fbsde_lightning.equation.dates.calendar import Calendar
from fbsde_lightning.estimation.sampling.continuous_exercise import shows_root_term
from fbsde_lightning.estimation.sampling.multilevel import MultilevelMean
from fbsde_lightning.estimation.sampling.richardson import to_continuous_time
from fbsde_lightning.estimation.sampling.running_mean import RunningMean

SIZES = st.floats(-1, 1).map(lambda size: round(size, 3))


@given(SIZES, SIZES, st.sampled_from([2, 4]))
def test_terms_in_the_step_and_in_its_root_are_removed(of_root, of_step, ratio):
    steps = torch.tensor([1, 1 / ratio, 1 / ratio**2], dtype=torch.float64)
    values = of_root * steps.sqrt() + of_step * steps
    grids = RunningMean(lambda number: (values[None, :, None].expand(32, -1, -1), 1.0), 3).filled(1)
    limit = to_continuous_time(grids, "half", ratio)
    assert values[0].item() + grids.mean(*limit.weights).value + limit.extra == pytest.approx([0], abs=1e-9)


@pytest.mark.parametrize("power", [0.5, 1.0])
def test_noise_is_not_taken_for_a_term_in_the_root_and_hides_none(power):
    def shows(seed):
        random, losses = np.random.default_rng(seed), np.array([1, 2, 4]) ** power

        def draw(number):
            return torch.from_numpy(random.normal(size=(256, 3, 1)) - losses[:, None]), 1.0

        return shows_root_term(RunningMean(draw, 3).filled(1))

    assert np.mean([shows(seed) == (power == 0.5) for seed in range(50)]) >= 0.85


def made_up(seed, rare=0.0):
    """The limit is 1. The noise shrinks with the step, as a hedge's error does, and the grids share none of it."""
    random, steps = np.random.default_rng(seed), np.array([1, 0.5, 0.25])

    def on_trained_grid(number):
        values = 1.1 + random.normal(size=(256, 1, 1)).repeat(3, 1)
        values[0] += rare * (number == 0)
        return torch.from_numpy(values), 1.0

    def on_three_grids(number, ratio):
        return torch.from_numpy(1 + steps * (0.1 + random.normal(size=(256, 3))))[..., None], 7.0

    equation = SimpleNamespace(
        calendar=Calendar([]), mean_field=None, sources=[], value_dim=1, steps=8, start=torch.zeros(1)
    )
    batches = SimpleNamespace(
        equation=equation, ordered_batches=0, on_trained_grid=on_trained_grid, on_three_grids=on_three_grids
    )
    return MultilevelMean(batches, True, "one", False, ALONE)


def test_pooling_the_trained_grids_value_halves_the_noise_and_keeps_the_coverage():
    totals = [made_up(seed).total() for seed in range(200)]
    errors = np.array([value[0] - 1 for value, _ in totals])
    widths = np.array([sum(parts.values())[0] for _, parts in totals])
    apart = (1 / 2048 + (4 / 3) ** 2 * (1 + 1 / 16) / 1536) ** 0.5
    assert errors.std() < apart / 2
    assert (np.abs(errors) <= widths).mean() >= 0.93
    assert np.median(widths) < 3.5 * errors.std()


def test_a_rare_path_that_one_tally_has_met_stays_in_the_interval():
    value, parts = made_up(0, rare=2048.0).total()
    assert value[0] > 1.3
    assert parts["sampling"][0] > 0.5


def test_ranks_send_each_other_no_tensor_that_is_on_a_device(monkeypatch):
    class OnADevice:
        def cpu(self):
            return torch.zeros(32, 3, 1)

    sent = []
    monkeypatch.setattr(Ranks, "gather", lambda ranks, value: sent.append(value) or [value, value])
    monkeypatch.setattr(Ranks, "agree", lambda ranks, value: value)
    equation = SimpleNamespace(
        calendar=Calendar([]), mean_field=None, sources=[], value_dim=1, steps=8, start=torch.zeros(1)
    )
    batches = SimpleNamespace(equation=equation, ordered_batches=0, on_trained_grid=lambda number: (OnADevice(), 1.0))
    MultilevelMean(batches, False, "one", True, Ranks(2, 0)).confirm()
    assert {type(values) for share in sent for values, _ in share} == {torch.Tensor}
