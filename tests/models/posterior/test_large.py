"""The paths that only many designs take: panels, float32 and shared neighbourhoods."""

import pytest
import torch
from botorch.models import MixedSingleTaskGP, SingleTaskGP
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from botorch.utils.multi_objective import is_non_dominated
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from botorch_qhsri import LocalGP, build_portfolio, fit_gp
from botorch_qhsri import _tuning as tuning
from botorch_qhsri._models.posterior import marginal_moments, read_posterior
from botorch_qhsri._models.posterior.cache import RowCache
from botorch_qhsri._models.posterior.factor import Factor
from botorch_qhsri._models.posterior.predictor import RESIDUAL
from botorch_qhsri._models.posterior.training import Training
from tests.support import F64, QUICK, bowls, shared_rows, unit_box

# BoTorch's and GPyTorch's advice on models that are badly scaled on purpose.
pytestmark = pytest.mark.filterwarnings(
    r"ignore:Data \(outcome observations\) is not standardized",
    "ignore:Very small noise values detected",
)


def read(model, X):
    return read_posterior(model.eval(), X[[0, 0]], X, X.new_ones(X.shape[1]))[0]


@pytest.mark.parametrize("merge_up_to", [0, 1000])
@pytest.mark.parametrize(("old", "n"), [(1, 2), (30, 41), (321, 330), (385, 600)])
def test_a_factor_solves_as_a_triangular_matrix_does(old, n, merge_up_to):
    X, K = torch.rand(n, 4, dtype=F64), torch.randn(1, 4, n, dtype=F64)
    model = SingleTaskGP(X, bowls(X), torch.rand(n, 1, dtype=F64) + 0.01).eval()
    data = Training.of(model, 0)
    covariance = (model.covar_module(X).to_dense() + model.likelihood.noise.diag()).detach()[None]
    L, Z = torch.linalg.cholesky(covariance), data.Z[:, :old]
    factor, failed = Factor.of(data.prior, Z, data.prior.keys(Z), data.noise[:, :old])
    factor = factor.extended(L[:, old:, :old], L[:, old:, old:], merge_up_to)
    V = K @ L.inverse().mT
    assert_close(factor.whiten(K), V)
    assert_close(factor.weights(V.clone()), K @ covariance.inverse())
    assert_close(K @ factor.last_columns(n - old), V[..., old:])
    assert not failed and Factor.of(data.prior, Z, data.prior.keys(Z), -2 - data.noise[:, :old])[1]


@given(st.integers(1, 12), st.lists(st.lists(st.integers(0, 15), max_size=20), max_size=8))
def test_a_cache_gives_the_functions_own_results(capacity, requests):
    table, cache = torch.rand(16, 3, dtype=F64), RowCache(capacity)
    table[1] = table[0].nextafter(table[0] + 1)  # as good as the same, and yet another design
    for rows in requests:
        X = table[rows]
        copies, tripled = cache.get(X, lambda X: (X.clone(), 3 * X[:, 0]))
        assert torch.equal(copies, X) and torch.equal(tripled, 3 * X[:, 0])
        copies.zero_()


def test_a_cache_computes_only_what_it_lacks(device):
    X, cache, sizes = torch.rand(12, 3, dtype=F64).to(device), RowCache(8), []
    for rows in (X[:5], X[2:7], X[:7].flip(0), X[7:], X[:6]):
        cache.get(rows, lambda X: sizes.append(len(X)) or (X,))
    assert sizes == [5, 2, 5, 4]


@pytest.mark.parametrize("noise", [1e-2, 1e-6])
@torch.no_grad()
def test_many_designs_give_the_posterior_and_its_gradient(noise, device):
    X, points = (torch.rand(n, 5, dtype=F64).to(device) for n in (650, 40))
    Y = bowls(X, 2)
    model = SingleTaskGP(X, Y, torch.full_like(Y, noise), outcome_transform=None)
    points[:10] = X[:10] + 1e-4
    posterior, expected = read(model, X), model.posterior(points)
    assert_close(posterior.moments(points), (expected.mean, expected.variance), atol=0, rtol=1e-6)
    for rows in (points[10:], points):
        quick = posterior.with_tolerance(0.01)
        assert_close(quick.moments(rows)[1], posterior.moments(rows)[1], atol=0, rtol=0.01)
        assert torch.equal(quick.moments(rows)[0], posterior.moments(rows)[0])
    a, b = torch.randn(2, 40, 2, dtype=F64).to(device)
    with torch.enable_grad():
        traced = model.posterior(leaf := points.clone().requires_grad_())
        (gradient,) = torch.autograd.grad((a * traced.mean + b * traced.variance).sum(), leaf)
    for tolerance in (0, 0.01):
        vjp = posterior.with_tolerance(tolerance).moments_and_gradient(points)[2]
        assert_close(vjp(a, b), gradient, atol=1e-6 + tolerance / 10, rtol=0)


@torch.no_grad()
def test_float32_serves_where_it_is_accurate():
    X, points = torch.rand(650, 12, dtype=F64), torch.rand(40, 12, dtype=F64)
    model = SingleTaskGP(X, bowls(X))
    model.covar_module.lengthscale = 0.4
    precise, quick = (read(model, X).with_tolerance(t).moments(points)[1] for t in (0, 0.01))
    assert 1e-10 < (quick / precise - 1).abs().max() < 1e-4


@torch.no_grad()
def test_float32_serves_a_smooth_function_whose_variances_it_could_not_resolve():
    X, points = torch.rand(650, 12, dtype=F64), torch.rand(40, 12, dtype=F64)
    model = SingleTaskGP(X, bowls(X), torch.full((650, 1), 1e-8).double(), outcome_transform=None)
    model.covar_module.lengthscale = 8.0
    precise, quick = (read(model, X).with_tolerance(t).moments(points)[1] for t in (0, 0.002))
    assert precise.median() < 1e-6
    assert 1e-7 < (quick / precise - 1).abs().median() < (quick / precise - 1).abs().max() < 0.002


@pytest.mark.parametrize("lengthscale", [0.3, 2.0])
@torch.no_grad()
def test_cached_candidates_are_conditioned_as_the_textbook_has_it(lengthscale, device):
    X, points = (torch.rand(n, 6, dtype=F64).to(device) for n in (650, 300))
    points[1:60:2] = points[:60:2] + 0.01
    model = SingleTaskGP(X, bowls(X, 2))
    model.covar_module.lengthscale = X.new_full((2, 1, 6), lengthscale)
    posterior, seen = read(model, X).with_tolerance(tuning.VARIANCE_TOLERANCE), 0
    C = model.posterior(points).distribution.covariance_matrix[:300, :300]
    variance = posterior.moments(points[:200])[1][100:, 0]  # the others are not cached
    for size in (3, 17, 40):
        posterior = posterior.condition(points[seen : (seen := seen + size)])
        block = C[seen - size : seen]
        corner = block[:, seen - size : seen]
        C = C - block.T @ torch.linalg.solve(corner + RESIDUAL * corner.diag().diag(), block)
        variance = variance - posterior.variance_drop(points[100:200])[:, 0]
        assert_close(variance, C.diagonal()[100:200], atol=0, rtol=0.01)
        assert_close(posterior.moments(points[100:])[1][:, 0], C.diag()[100:], atol=0, rtol=0.01)
    error = posterior.covariance(points[100:])[0] - C[100:, 100:]
    assert error.abs().max() < 0.01 * C.diagonal()[100:].median()


@torch.no_grad()
def test_tiny_variances_keep_their_precision():
    X = torch.cat([torch.rand(350, 2, dtype=F64), 0.3 + 1e-3 * torch.rand(300, 2, dtype=F64)])
    model, points = fit_gp(X, bowls(X), unit_box(2)), X[-20:] + 1e-5
    K = model.covar_module(torch.cat([X, points])).to_dense()
    L = torch.linalg.cholesky(K[:650, :650] + model.likelihood.noise * torch.eye(650))
    V = torch.linalg.solve_triangular(L, K[:650, 650:], upper=False)
    expected = (K.diagonal()[650:] - V.square().sum(0)) * model.outcome_transform.stdvs[0] ** 2
    posterior = read(model, X).with_tolerance(0.01)
    assert expected.max() < 1e-9 * posterior.parts[0].prior_variance
    assert_close(posterior.moments(points)[1][:, 0], expected, atol=0, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("d", [2, 6, 30])
@pytest.mark.parametrize("kernel", ["rbf", "matern52"])
@pytest.mark.parametrize("noise", [0.1, 1e-3, 1e-9])
@torch.no_grad()
def test_a_rough_mean_is_within_its_error(d, kernel, noise, device):
    X, points = (torch.rand(n, d, dtype=F64).to(device) for n in (200, 500))
    Y = (5 * X).sin().sum(-1, keepdim=True) + noise**0.5 * torch.randn(200, 1).to(X)
    module = get_covar_module_with_dim_scaled_prior(d, use_rbf_kernel=kernel == "rbf")
    model = SingleTaskGP(X, Y, torch.full_like(Y, noise), covar_module=module)
    posterior = read(model, X)
    mean, error, _ = posterior.rough_moments(points)
    largest = (mean - model.posterior(points).mean).abs().max()
    assert largest <= error / 2 + 1e-7
    assert error <= 0.02 * Y.std()
    assert noise < 0.1 or (error > 0 and largest > 1e-9)


@pytest.mark.parametrize("unit", [1e-48, 1e60])
@torch.no_grad()
def test_a_rough_mean_takes_outcomes_beyond_the_range_of_float32(unit):
    X, points = torch.rand(30, 6, dtype=F64), torch.rand(50, 6, dtype=F64)
    model = fit_gp(X, unit * (9 * X).sin().sum(-1), unit_box(6))
    mean, error, _ = read(model, X).rough_moments(points)
    assert (mean - model.posterior(points).mean).abs().max() < error < 0.01 * unit


@pytest.mark.parametrize("autocast", [False, True])
@torch.no_grad()
def test_float32_with_fewer_digits_is_not_relied_on(autocast, device):
    X, points = (torch.rand(n, 12, dtype=F64).to(device) for n in (650, 200))
    model = SingleTaskGP(X, bowls(X), torch.full_like(X[:, :1], 0.01))
    posterior, before = read(model, X), torch.get_float32_matmul_precision()
    mean, variance = posterior.moments(points)
    torch.set_float32_matmul_precision("highest" if autocast else "medium")
    try:
        with torch.autocast("cpu", enabled=autocast):
            rough, error, _ = posterior.rough_moments(points)
            quick = posterior.with_tolerance(0.002).moments(points)[1]
    finally:
        torch.set_float32_matmul_precision(before)
    assert (rough - mean).abs().max() <= error + 1e-10
    assert_close(quick, variance, atol=0, rtol=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("mixed", [False, True])
@torch.no_grad()
def test_more_designs_give_a_tighter_bound_on_the_variance(mixed, device):
    X, points = (torch.rand(n, 3, dtype=F64).to(device) for n in (200, 1000))
    model = MixedSingleTaskGP(X, bowls(X, 2), [2]) if mixed else SingleTaskGP(X, bowls(X, 2))
    posterior = read(model, X)
    bounds = [posterior.variance_bound(points, designs) for designs in (10, 60, 200)]
    variance = posterior.moments(points)[1]
    assert all((bound >= variance).all() for bound in [*bounds, posterior.rough_moments(points)[2]])
    assert bounds[0].mean() > bounds[1].mean() > bounds[2].mean()
    assert_close(bounds[2], variance, atol=0, rtol=1e-4)


@torch.no_grad()
def test_near_a_few_points_the_mean_is_the_same_and_the_variance_a_close_bound(device):
    X, points = (
        torch.rand(400, 2, dtype=F64).to(device),
        0.2 * torch.rand(9, 2, dtype=F64).to(device),
    )
    model = SingleTaskGP(X, bowls(X, 2))
    model.covar_module.lengthscale = X.new_full((2, 1, 2), 0.1)
    whole = read(model, X).condition(points[:3])
    near, points = whole.near(points, 100), points[3:]
    (mean, variance, vjp), expected = near.moments_and_gradient(points), whole.moments(points)
    assert_close(mean, expected[0])
    assert ((expected[1] < variance) & (variance < 1.2 * expected[1])).all()
    step = X.new_tensor([1e-6, 0])
    change = sum(near.moments(points + step)) - sum(near.moments(points - step))
    assert_close(vjp(*X.new_ones(2, 6, 2))[:, 0], change.sum(-1) / 2e-6, atol=1e-6, rtol=1e-5)


def test_a_categorical_kernels_memory_is_linear_in_the_rows():
    X, sizes = torch.randint(8, (3000, 5)).double(), []

    class Sizes(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    model = MixedSingleTaskGP(X[:10], bowls(X[:10]), list(range(5)))
    with Sizes():
        marginal_moments(model, X)
    assert max(sizes) <= 3000 * 10 * 5


@pytest.mark.parametrize("runs", [None, 4.0])
@torch.no_grad()
def test_a_local_gp_is_conditioned_as_the_exact_gp_is(runs, device):
    X, points = (torch.rand(n, 3, dtype=F64).to(device) for n in (120, 30))
    Y, box = (6 * X).sin().sum(-1) + 0.1 * torch.randn(120).to(X), unit_box(3, device=device)
    local = read(LocalGP(X, Y, bounds=box, num_neighbors=120), X)
    exact = read(fit_gp(X, Y, box, noisy=True), X)
    for seen in points[:8].split(4):
        counts = None if runs is None else seen.new_full((4,), runs)
        local, exact = local.condition(seen, counts), exact.condition(seen, counts)
    for method in ("moments", "covariance", "variance_drop"):
        ours, theirs = (getattr(posterior, method)(points[8:]) for posterior in (local, exact))
        assert_close(ours, theirs, atol=1e-5, rtol=0.01)


@pytest.mark.parametrize("noisy", [False, True])
@torch.no_grad()
def test_a_local_gps_screening_mean_is_near_its_mean_and_equal_to_it_elsewhere(noisy, device):
    X = torch.rand(330, 3, dtype=F64).to(device)
    Y = bowls(X) + 0.2 * noisy * torch.randn(330, 1).to(X)
    posterior = read(LocalGP(X[:300], Y[:300], noisy=noisy), X)
    error = (posterior.screening_mean(X.flip(0)).flip(0) - posterior.moments(X)[0]).abs()
    assert error[:300].max() < (0.02 if noisy else 1e-4)
    assert error[300:].max() < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("replicate", [False, True])
@pytest.mark.parametrize("m", [1, 2])
def test_screening_the_evaluated_designs_keeps_the_incumbent(m, replicate):
    X = torch.rand(tuning.NEAR + 50, 3, dtype=F64)
    model = SingleTaskGP(X, bowls(X, m))
    portfolio = build_portfolio(model, unit_box(3), replicate=replicate, options=QUICK)
    with torch.no_grad():
        mean = model.posterior(X).mean
    front, search = mean[is_non_dominated(mean)], portfolio._search
    assert_close(search.incumbent.front.sort(0).values, front.sort(0).values)
    assert shared_rows(X[is_non_dominated(mean)], search.leading.X) == len(front)
    assert len(search.leading) < len(X)
