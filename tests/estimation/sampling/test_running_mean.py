"""Control variates in a running mean."""

import torch

from fbsde_lightning.estimation.sampling.running_mean import RunningMean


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
