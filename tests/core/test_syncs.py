import pytest
import torch

from benchmarks.experiments.profile_call import count
from botorch_qhsri import _tuning
from botorch_qhsri._core.sharpe import solve_weights
from tests.support import F64


@pytest.mark.parametrize("s", [2, 3, 4])
@pytest.mark.parametrize("size", [5, 200, _tuning.MAX_ASSETS])
def test_the_weights_of_a_round_take_one_sync_on_any_data(size, s):
    for roughness in (0, 0.05, 1):
        u = torch.nn.functional.normalize(torch.rand(1, size, s, dtype=F64) + 0.1, dim=-1)
        u = u * (1 + roughness * torch.rand(1, size, 1))
        assert count(lambda u=u: solve_weights(u, "auto"))["syncs"] == 1
