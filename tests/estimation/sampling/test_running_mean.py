"""Control variates in a running mean, and the sizes of its batches."""

import torch
from hypothesis import given
from hypothesis import strategies as st

from fbsde_lightning.estimation.sampling.running_mean import RunningMean, relative_size


def mean_of(values, control):
    batch = torch.stack([values, control], 1).unsqueeze(2)
    return RunningMean(lambda number: (batch, 1.0), 1).filled(1).mean(1)


def test_a_control_takes_out_its_noise():
    noise = torch.randn(512, generator=torch.Generator().manual_seed(0)).double()
    assert abs(mean_of(2 + 3 * noise, noise).value - 2) < 1e-9


def test_a_control_is_not_fitted_if_the_sample_lacks_its_rare_jumps():
    chance = 1e-3 * (1 + torch.rand(512, generator=torch.Generator().manual_seed(0)).double())
    # No path has jumped, so the hedged count of jumps is the chance of one, and a fit would bring it back to zero.
    found = mean_of(chance, -chance)
    assert abs(found.value - 1.5e-3) < found.margin < 1e-4


@given(st.lists(st.integers(1, 200), min_size=1, max_size=5))
def test_many_batches_are_drawn_as_a_few_large_ones_that_still_count_as_many(counts):
    def draw(number):
        return torch.randn(16 * relative_size(number), 1, 1), relative_size(number)

    samples = RunningMean(draw, 1).filled(1)
    for count in counts:
        wanted, numbers = count * samples.latest_cost, samples.numbers_for(count)
        assert sum(map(relative_size, numbers)) <= 2 * wanted <= 4 * sum(map(relative_size, numbers))
        assert len(numbers) <= max(4, wanted / 16 + 1)
        for number in numbers:
            samples.record(number, *draw(number))
    assert len(set(samples.numbers)) == len(samples.numbers)
    assert len(samples) >= min(samples.paths / 32, 8)
