"""The stand-alone benchmarks, at their smallest."""

import pytest
import torch

from benchmarks import profile_call
from botorch_qhsri import optimize_qhsri
from tests.support import bowl_model, unit_box


def test_operations_and_syncs_are_counted():
    x = torch.ones(3)
    counts = profile_call.count(lambda: ((x + x)[None].sum().item(), x[x > 0], x.tolist()))
    assert counts == {"operations": 5, "syncs": 3}


@pytest.mark.parametrize("m", [1, 2])
def test_neither_count_grows_with_q_when_replicating(m):
    model = bowl_model(m=m).eval()

    def count(q):
        return profile_call.count(
            lambda: optimize_qhsri(model, unit_box(3), q, replicate=True, seed=0)
        )

    count(1)  # fills caches
    few, many = count(100), count(100_000)
    assert 0 < many["syncs"] <= few["syncs"]
    assert many["operations"] <= few["operations"]
