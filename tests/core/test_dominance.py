from unittest import mock

import pytest
import torch
from botorch.utils.multi_objective import is_non_dominated
from hypothesis import given
from hypothesis import strategies as st

from botorch_qhsri._core import dominance as _dominance
from botorch_qhsri._core.dominance import (
    non_dominated,
    non_dominated_torch,
    pareto_rank,
    pareto_rank_torch,
)


def brute_force(Y):
    return ~((Y[:, None] >= Y).all(-1) & (Y[:, None] > Y).any(-1)).any(0)


@given(n=st.integers(0, 60), s=st.integers(1, 6), levels=st.integers(1, 9), seed=st.integers(0, 99))
def test_both_filters_and_rankings_agree_with_brute_force(n, s, levels, seed):
    Y = torch.randint(levels, (n, s), generator=torch.Generator().manual_seed(seed)).double()
    assert torch.equal(non_dominated(Y), brute_force(Y))
    assert torch.equal(non_dominated_torch(Y), brute_force(Y))
    with mock.patch.object(_dominance, "_BLOCK", 4):
        assert torch.equal(non_dominated_torch(Y), brute_force(Y))
    rank = pareto_rank(Y)
    assert torch.equal(rank, pareto_rank_torch(Y))
    for layer in rank.unique():
        assert torch.equal(brute_force(Y[rank >= layer]), rank[rank >= layer] == layer)


@pytest.mark.slow
@pytest.mark.parametrize("s", [2, 3, 11, 40])
def test_blocks_agree_with_botorch(s, device, dtype, monkeypatch):
    monkeypatch.setattr(_dominance, "_BLOCK", 32)
    Y = torch.randn(700, s, device=device, dtype=dtype)
    expected = is_non_dominated(Y, deduplicate=False)
    assert torch.equal(non_dominated_torch(Y), expected)
    assert torch.equal(non_dominated(Y), expected)


def test_ranking_may_stop_early():
    Y = torch.arange(10.0).flip(0)[:, None].expand(-1, 2)
    assert pareto_rank_torch(Y, enough=3).tolist() == [0, 1, 2] + [3] * 7
