import pytest

import fbsde_lightning as fl


@pytest.mark.parametrize(
    ("problem", "lags"),
    [
        (fl.Merton(coupling=0.1, time_steps=10), True),
        (fl.PriceImpact(dim=1, time_steps=10), False),
        # Its feedback cancels when all banks move alike.
        (fl.SystemicRisk(penalty=30, lending=1, time_steps=20), False),
    ],
)
def test_paths_are_rolled_out_ahead_only_under_weak_feedback(problem, lags):
    assert (fl.Global(problem).batches_together(256) > 1) == lags
