import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_qhsri._models import data as _data
from botorch_qhsri._models.blocks import fitting_blocks, partition
from tests.models.helpers import uniform

values = st.sampled_from([0.0, -0.0, 1.0, -1.0, 2.0, 0.1, 0.1 + 2e-17, 1e300, 5e-324])


@given(st.lists(st.tuples(values, values, values), min_size=1, max_size=40))
def test_rows_are_grouped_as_a_dict_groups_them(rows):
    designs, group = _data.group_rows(torch.tensor(rows, dtype=torch.float64))
    expected = list(dict.fromkeys(rows))
    assert [tuple(row) for row in designs.tolist()] == expected
    assert group.tolist() == [expected.index(row) for row in rows]


def test_a_hash_collision_does_not_merge_designs(monkeypatch):
    monkeypatch.setattr(_data, "_hash_rows", lambda X: torch.zeros(len(X), dtype=torch.long))
    designs, group = _data.group_rows(torch.tensor([[3.0], [1.0], [3.0], [2.0]]))
    assert (designs.flatten().tolist(), group.tolist()) == ([3, 1, 2], [0, 1, 0, 2])


def test_lattices_do_not_collide():
    X = torch.cartesian_prod(*[torch.arange(-3.0, 4.0)] * 6)
    assert len(_data._hash_rows(X).unique()) == len(X)


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(-50, 50)), min_size=1, max_size=30))
def test_summaries_match_numpy_at_a_large_offset(rows):
    x, y = np.array(rows, dtype=float).T
    runs = _data.read_runs(x[:, None], y + 1e12, None, None, None)
    summary = _data.summarise(runs, 0)
    groups = [y[x == design] for design in runs.designs[summary.design, 0].tolist()]
    assert summary.count.tolist() == [len(g) for g in groups]
    assert (summary.mean - 1e12).tolist() == pytest.approx([g.mean() for g in groups], abs=1e-3)
    assert summary.squares.tolist() == pytest.approx([len(g) * g.var() for g in groups])


@pytest.mark.parametrize("n", [1, 400, 401, 1025, 5003])
def test_blocks_hold_each_design_once_and_fits_use_few(n, device):
    U = uniform(n, 3, device)
    blocks = partition(U)
    assert blocks[blocks >= 0].sort().values.tolist() == list(range(n))
    assert blocks.shape[1] <= 400
    assert fitting_blocks(U, seed=0).numel() <= 9 * 256


def test_blocks_are_neighbourhoods():
    U = uniform(1024, 1)
    blocks = U[partition(U), 0]
    assert (blocks.amax(1)[:-1] < blocks.amin(1)[1:]).all()


@pytest.mark.parametrize("n", [300, 900, 2000, 20_000])
def test_in_many_variables_blocks_are_larger_at_a_bounded_cost(n):
    blocks = fitting_blocks(torch.rand(n, 40, dtype=torch.float64), seed=0, thorough=True)
    assert blocks.shape[1] >= min(n, 500) and len(blocks) * blocks.shape[1] ** 3 <= 3e9
    assert len(blocks[-1].unique()) == blocks.shape[1] and blocks.max() < n
