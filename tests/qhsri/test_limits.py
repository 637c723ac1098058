"""The ascent along outcome limits, against SciPy's solvers."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize

from botorch_qhsri import fit_gp, optimize_qhsri
from botorch_qhsri._qhsri.steps.search.limits import _nearest
from tests.support import F64, unit_box


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10_000))
def test_the_projection_is_the_nearest_point_of_a_polytope(seed):
    rng = np.random.default_rng(seed)
    A, b, wish = rng.normal(size=(5, 4)), rng.uniform(0.05, 0.5, 5), rng.normal(size=4)
    A /= np.linalg.norm(A, axis=1, keepdims=True)
    inside = {"type": "ineq", "fun": lambda s: b - A @ s}
    expected = minimize(
        lambda s: np.square(s - wish).sum(),
        0 * wish,
        bounds=[(-0.5, 0.5)] * 4,
        constraints=inside,
        tol=1e-12,
    )
    edge = torch.full((1, 4), 0.5, dtype=F64)
    found = _nearest(*(torch.tensor(each)[None] for each in (wish, A, b)), -edge, edge)
    np.testing.assert_allclose(found[0], expected.x, atol=2e-3)


@pytest.mark.slow
def test_a_batch_finds_the_vertex_at_which_many_limits_meet(device):
    rng = np.random.default_rng(0)
    A, X = np.eye(6) + 0.3 * rng.random((6, 6)), rng.random((120, 6))
    b, c = A @ np.full(6, 0.5), rng.uniform(0.5, 1, 6) @ A
    best = -linprog(-c, A, b, bounds=(0, 1)).fun
    Y = torch.tensor(X @ np.vstack([c, A]).T)
    model = fit_gp(torch.tensor(X).to(device), Y.to(device), unit_box(6, device=device))
    limits = {i + 1: (None, b[i]) for i in range(6)}
    batch, _ = optimize_qhsri(
        model, unit_box(6, device=device), 20, outcome_constraints=limits, seed=0
    )
    batch = batch.cpu().numpy()
    assert (batch @ c)[(batch @ A.T <= b).all(1)].max() > 0.999 * best
