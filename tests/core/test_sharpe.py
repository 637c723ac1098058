import importlib.util
import json
import os
from pathlib import Path
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_qhsri import QHSRIOptions, hsri_weights, optimize_qhsri
from botorch_qhsri._core import qp as _qp
from botorch_qhsri._core import sharpe as _sharpe
from botorch_qhsri._core.sharpe import shared_volume, sharpe_ratio, unit_gains
from tests.support import F64, assert_valid, bowl_model, unit_box

# The file names its source: the R package of the method's authors.
CASES = json.loads(Path(__file__).with_name("hsri_reference.json").read_text())["cases"]
HAS_QPTH = importlib.util.find_spec("qpth") is not None
needs_qpth = pytest.mark.skipif(
    not (HAS_QPTH or os.environ.get("QHSRI_REQUIRE_QPTH")), reason="needs the extra qpth"
)
SOLVERS = ["auto", pytest.param("qpth", marks=needs_qpth)]


def front(*shape, seed=0):
    points = torch.rand(shape, dtype=F64, generator=torch.Generator().manual_seed(seed)) + 0.1
    return points / points.norm(dim=-1, keepdim=True)


def assert_optimal(u, z):
    P = torch.minimum(u[:, None], u).prod(-1)
    r = P.diagonal()
    slack = (P @ z) * (r @ z) / (z @ P @ z) - r
    assert z.min() >= 0
    assert float(z.sum()) == pytest.approx(1)
    assert slack.min() > -1e-8 * r.max()
    assert (slack * z).abs().max() < 1e-8 * r.max()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("solver", SOLVERS)
def test_matches_the_reference(case, solver, device):
    assets = torch.tensor(case["assets"], dtype=F64, device=device)
    expected = assets.new_tensor(case["weights"])
    for ref_point in (None, case["ref_point"]):
        z = hsri_weights(assets, ref_point, solver)
        torch.testing.assert_close(z, expected, atol=1e-6, rtol=0)
    ratio = sharpe_ratio(shared_volume(unit_gains(assets)), z)
    assert float(ratio) == pytest.approx(case["sharpe_ratio"])


@given(
    size=st.integers(1, 60),
    s=st.integers(1, 5),
    grid=st.sampled_from([3, 20, 10**12]),
    roughness=st.sampled_from([0, 0.01, 1]),
    seed=st.integers(0, 999),
)
def test_optimality_conditions(size, s, grid, roughness, seed):
    u = front(size, s, seed=seed) * (1 + roughness * front(size, 2, seed=seed + 1)[:, :1])
    u = (u * grid).ceil() / grid  # coarse grids give ties and duplicates
    assert_optimal(u, hsri_weights(u, [0.0] * s))
    assert_optimal(u, hsri_weights(torch.stack([u.flip(0), u]), [0.0] * s)[1])
    with (
        mock.patch.multiple(_sharpe, _MOST_PAIRWISE=0, MOST_ON_HOST=0),
        mock.patch.object(_qp, "MOST_ON_HOST", 0),
    ):
        assert_optimal(u, hsri_weights(u, [0.0] * s))


@pytest.mark.parametrize("s", [2, 3])
def test_assets_that_nearly_coincide(s):
    u = front(30, s).repeat(4, 1) + 1e-14 * torch.randn(120, s, dtype=F64)
    assert_optimal(u, hsri_weights(u, [0.0] * s))


@pytest.mark.parametrize("on_host", [0, 80])
def test_the_safeguard_finishes_what_pivoting_does_not(on_host, monkeypatch):
    u = front(80, 3) * (1 + 0.05 * torch.rand(80, 1, dtype=F64))
    calls = []
    nnls = _qp.nnls
    monkeypatch.setattr(_qp, "_PATIENCE", 1)
    monkeypatch.setattr(_qp, "MOST_ON_HOST", on_host)
    monkeypatch.setattr(_qp, "nnls", lambda *a, **k: calls.append(1) or nnls(*a, **k))
    monkeypatch.setattr(_qp, "_TOLERANCE", -1.0)  # no step is ever accepted
    assert_optimal(u, hsri_weights(u, [0.0] * 3))
    assert calls


@needs_qpth
@pytest.mark.parametrize("s", [2, 3, 4])
def test_qpth_gives_the_same_weights_and_gradients(s):
    results = []
    for solver in ("auto", "qpth"):
        assets = front(3, 15, s).requires_grad_()
        z = hsri_weights(assets, solver=solver)
        results.append((z, *torch.autograd.grad(z.square().sum(), assets)))
    weights, gradients = zip(*results, strict=True)
    torch.testing.assert_close(*weights, atol=1e-6, rtol=0)
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-2)  # qpth's are smoothed


@needs_qpth
@pytest.mark.parametrize("m", [1, 2])
def test_a_generator_runs_on_qpth(m):
    options = QHSRIOptions(solver="qpth", generations=3)
    X, _ = optimize_qhsri(bowl_model(m=m), unit_box(3), 8, options=options)
    assert_valid(X, unit_box(3), 8)


@pytest.mark.skipif(HAS_QPTH, reason="qpth is installed")
def test_missing_qpth_names_the_extra():
    with pytest.raises(ImportError, match=r"botorch_qhsri\[qpth\]"):
        hsri_weights(front(4, 2), solver="qpth")


@pytest.mark.parametrize("s", [2, 3])
def test_gradcheck(s):
    assets = (front(2, 7, s) * (1 + 0.1 * torch.rand(2, 7, 1, dtype=F64))).requires_grad_()
    assert torch.autograd.gradcheck(hsri_weights, assets)
    ref_point = torch.full((s,), -0.1, dtype=F64, requires_grad=True)
    assert torch.autograd.gradcheck(hsri_weights, (assets, ref_point))


@pytest.mark.parametrize("s", [2, 3])
def test_a_batch_equals_its_members(s, device, dtype):
    assets = torch.rand(2, 3, 25, s, device=device, dtype=dtype)
    with torch.device("meta"):
        z = hsri_weights(assets)
    assert (z.dtype, z.device) == (assets.dtype, assets.device)
    torch.testing.assert_close(
        z.flatten(0, 1), torch.stack([*map(hsri_weights, assets.flatten(0, 1))])
    )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("s", [2, 3])
def test_degenerate_assets(s, solver):
    assets, ref_point = front(6, s), [0.0] * s
    z = hsri_weights(assets, ref_point, solver)
    padded = hsri_weights(torch.cat([assets, assets, assets / 2, -assets]), ref_point, solver)
    torch.testing.assert_close(padded, torch.cat([z, z.new_zeros(18)]))
    assert hsri_weights(assets[:1], solver=solver).tolist() == [1]
    assert hsri_weights(torch.ones(3, s), solver=solver).tolist() == [1, 0, 0]
    flat = torch.cat([assets, assets.new_full((6, 1), 7.0)], -1)
    torch.testing.assert_close(hsri_weights(flat, solver=solver), hsri_weights(assets))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.ones(3),), r"assets must have shape.*\(3,\)"),
        ((torch.ones(0, 2),), r"assets must have shape.*\(0, 2\)"),
        ((torch.tensor([[1, torch.nan]]),), r"assets\[0, 1\] is nan"),
        ((torch.ones(3, 2), [0, 0, 0]), r"ref_point.*\(3,\)"),
        ((torch.ones(3, 2), [0, 1]), r"No asset beats ref_point=\[0.0, 1.0\]"),
        ((torch.ones(3, 2), None, "osqp"), "solver='osqp'"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        hsri_weights(*arguments)


def test_the_dense_limit_is_refused(monkeypatch):
    monkeypatch.setattr(_sharpe, "MAX_DENSE_ASSETS", 5)
    with pytest.raises(ValueError, match=r"6 non-dominated rows.*at most 5"):
        hsri_weights(front(2, 6, 3))


@pytest.mark.parametrize("error", [1e-15, 1e-10, 1e-3])
@pytest.mark.parametrize("problems", [1, 2])
def test_a_gram_matrix_that_rounding_left_indefinite_is_solved(error, problems):
    exact = shared_volume(1 + 1e-9 * torch.rand(problems, 60, 3, dtype=F64))
    noise = error * torch.randn_like(exact)
    y = _qp.solve_qp(exact + noise + noise.mT, ridge=0.0)
    assert y.min() >= 0
    assert float(y[0].sum()) == pytest.approx(1, abs=0.02)  # as for copies of one asset


@pytest.mark.parametrize("where", [(0, 0, 0), (0, 1, 2)])
@pytest.mark.parametrize("problems", [1, 2])
def test_nan_in_the_gram_matrix_is_an_error(where, problems):
    P = shared_volume(torch.rand(problems, 4, 3, dtype=F64))
    P[where] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        _qp.solve_qp(P)
