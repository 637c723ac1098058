import pytest
import torch
from botorch.optim import optimize_acqf

from botorch_qhsri import qHypervolumeSharpeRatio
from tests.support import F64, assert_valid, bowl_model, unit_box


def test_equals_the_papers_formula(device):
    model = bowl_model(device=device)
    acquisition = qHypervolumeSharpeRatio(model, unit_box(3, device=device))
    X = torch.rand(5, 3, dtype=F64, device=device)
    posterior = model.posterior(X)
    assets = torch.cat([posterior.mean, posterior.variance.sqrt()], -1).detach()
    whole = (acquisition.ideal_point - acquisition.ref_point).prod()
    P = (torch.minimum(assets[:, None], assets) - acquisition.ref_point).prod(-1) / whole
    r = P.diagonal()
    expected = r.sum() / (P - r[:, None] * r).sum().sqrt()
    with torch.device("meta"):
        assert float(acquisition(X)) == pytest.approx(float(expected), rel=1e-6)


@pytest.mark.parametrize("m", [1, 2])
def test_gradcheck(m):
    acquisition = qHypervolumeSharpeRatio(bowl_model(m=m))
    assert torch.autograd.gradcheck(acquisition, torch.rand(2, 3, 3, dtype=F64, requires_grad=True))


def test_pending_designs_join_the_batch(dtype):
    model, X = bowl_model(dtype=dtype), torch.rand(4, 3, dtype=dtype)
    value = qHypervolumeSharpeRatio(model, X_pending=X[2:])(X[:2])
    torch.testing.assert_close(value, qHypervolumeSharpeRatio(model)(X))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_optimize_acqf_raises_it():
    acquisition = qHypervolumeSharpeRatio(bowl_model(), unit_box(3))
    X, value = optimize_acqf(acquisition, unit_box(3), 3, 2, 32, options={"maxiter": 30})
    assert_valid(X, unit_box(3), 3, distinct=False)
    assert value > acquisition(torch.rand(200, 3, 3, dtype=F64)).max()
