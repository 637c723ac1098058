import copy
import pickle
import warnings

import pytest
import torch

from botorch_qhsri import JournalError, Optimizer, QHSRIWarning
from tests.campaign.simulators import SQUARE, bowl

WIDE = [[0.0], [200_000.0]]


@pytest.mark.slow
@pytest.mark.parametrize(
    "space",
    [
        {"discrete_dims": {0: range(200_001)}},
        {"choices": torch.arange(200_001.0).double()[:, None]},
        {"post_processing_func": torch.round},
    ],
    ids=lambda space: next(iter(space)),
)
def test_a_neighbouring_level_is_a_design_of_its_own(space):
    opt = Optimizer(WIDE, seed=0, **space)
    x = opt.ask(1)
    opt.tell(x + 1, 1.0)
    assert torch.equal(opt.X, x + 1) and torch.equal(opt.X_pending, x)
    opt.tell(x + 0.01, 1.0)
    assert torch.equal(opt.X[1:], x) and len(opt.X_pending) == 0


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_rounded_designs_draw_a_warning_or_are_matched_by_id(dtype):
    bounds = torch.tensor([[0.0] * 4, [1.0] * 4], dtype=dtype)
    opt = Optimizer(bounds, seed=0)
    X = opt.ask(96).round(decimals=2)
    with pytest.warns(QHSRIWarning, match="roundings of pending designs.*ids="):
        opt.tell(X, bowl(X))
    with warnings.catch_warnings(action="error"):
        opt.tell(torch.rand(20, 4), torch.rand(20))
        opt = Optimizer(bounds, seed=0)
        X = opt.ask(96).round(decimals=2).flip(0)
        opt.tell(X, bowl(X), ids=opt.pending_ids[::-1])
    assert torch.equal(opt.X, X) and opt.pending_ids == []
    with pytest.raises(ValueError, match=r"ids=\[1\]"):
        opt.tell(X[0], 1.0, ids=[1])


def test_an_unknown_category_draws_a_warning():
    opt = Optimizer([[0, 0], [1, 2]], cat_dims={-1: [0, 1, 2]})
    with pytest.warns(QHSRIWarning, match=r"X\[1, -1\] is 0.3, which is not in cat_dims"):
        opt.tell([[0.5, 2], [1, 0.3]], [1, 2])


@pytest.mark.slow
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda opt: pickle.loads(pickle.dumps(opt))])
def test_a_copy_goes_on_by_itself(clone, journal):
    opt = Optimizer(SQUARE, seed=0)
    X = opt.ask(14)
    opt.tell(X[:10], bowl(X[:10]))
    opt.ask(2)
    other = clone(opt)
    other.tell(X[10:], bowl(X[10:]))
    assert (len(opt.X), len(opt.X_pending), len(other.X), len(other.X_pending)) == (10, 6, 14, 2)
    other.run(bowl, 30, 7, progress=False)
    assert other.best()[1] > -1e-2
    with Optimizer(SQUARE, journal=journal) as opt:
        opt.tell([0.5, 0.5], 1.0)
        other = clone(opt)
        opt.tell([0.6, 0.5], 1.0)
    with pytest.raises(JournalError, match="not possible on the copy"):
        other.ask()
    assert len(other.X) == 1
