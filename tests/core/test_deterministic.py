import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from fbsde_lightning.core import deterministic


@given(st.integers(1, 40), st.integers(0, 99))
def test_the_stand_ins_for_cuda_give_what_torch_does(rows, seed):
    values = torch.randn(rows, 3, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(deterministic, "_is_refused", lambda values: True)
        assert torch.allclose(deterministic.running_sums(values), values.cumsum(0))
        assert torch.equal(deterministic.median(values), values.median(0).values)
