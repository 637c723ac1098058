"""Columns that describe one factor."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_qhsri import fit_gp
from botorch_qhsri._models.factors import describe_one_factor
from tests.support import F64, unit_box


def described(levels, descriptors):
    """A table of random descriptors for each column of `levels`."""
    tables = (torch.rand(int(levels.max()) + 1, k, dtype=F64) for k in descriptors)
    return torch.cat([table[each] for table, each in zip(tables, levels.T, strict=True)], -1)


@given(sizes=st.lists(st.integers(1, 6), min_size=2, max_size=3), seed=st.integers(0, 99))
def test_descriptors_are_grouped_by_their_factor(sizes, seed):
    torch.manual_seed(seed)
    U = described(torch.cartesian_prod(*[torch.arange(4)] * len(sizes)), sizes)
    U = U[torch.randperm(len(U))]
    factor = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    assert (describe_one_factor(U) == (factor[:, None] == factor).numpy()).all()


def test_a_coarser_descriptor_joins_its_factor_and_free_variables_stay_alone():
    level = torch.arange(6.0).repeat(8)[:, None]
    U = torch.cat([level > 2, level, torch.rand(48, 2), torch.rand(48, 20).round()], -1)
    together = describe_one_factor(U.double())
    assert together[0, 1] and together.sum() == 24 + 2


@pytest.mark.slow
def test_a_factor_with_one_descriptor_is_learnt_beside_one_with_a_hundred():
    levels = torch.cartesian_prod(torch.arange(6), torch.arange(20))[torch.randperm(120)]
    X = described(levels, [100, 1])
    effects = 0.3 * torch.randn(6, 1, dtype=F64)[levels[:, 0]]
    Y = 2 * (3 * X[:, -1:]).sin() + effects + 0.1 * torch.randn(120, 1, dtype=F64)
    model = fit_gp(X[:14], Y[:14], unit_box(101))
    assert (model.posterior(X[14:]).mean - Y[14:]).std() < 0.65 * Y.std()
