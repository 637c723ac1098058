"""Ordering designs by their variances given those before them."""

import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_qhsri._qhsri.batch.ordering import greedy_order
from botorch_qhsri._qhsri.batch.spacing import greedy_subset
from tests.support import F64


@given(n=st.integers(1, 12), k=st.integers(1, 3), seed=st.integers(0, 99))
def test_each_design_gets_its_variance_given_those_in_earlier_places(n, k, seed):
    torch.manual_seed(seed)
    root, seen = torch.randn(k, n, 2 * n + 4, dtype=F64), []
    covariance = root @ root.mT

    def priority(variance, place):
        for row in range(n):
            known = torch.cat([(place < place[row]).nonzero()[:, 0], torch.tensor([row])])
            expected = 1 / covariance[:, known][:, :, known].inverse()[:, -1, -1]
            torch.testing.assert_close(variance[row], expected, rtol=1e-2, atol=0)
        seen.append(variance.sum(-1))
        return seen[-1]

    order = greedy_order(covariance, priority)
    assert torch.equal(order, seen[-1].argsort(descending=True))


def test_a_near_copy_goes_last():
    x = torch.tensor([0.0, 0.01, 1.0, 2.0], dtype=F64)
    order = greedy_order((-(x[:, None] - x).square()).exp()[None], lambda v, _: v[:, 0])
    assert order[0] == 0 and order[-1] == 1


@given(st.integers(0, 40), st.floats(0, 0.5), st.integers(0, 100))
def test_a_greedy_subset_is_that_of_a_pass_over_the_rows(n, density, seed):
    close, kept = torch.rand(n, n, generator=torch.Generator().manual_seed(seed)) < density, []
    for row in range(n):
        if not close[row, kept].any():
            kept.append(row)
    assert greedy_subset(close).tolist() == kept
