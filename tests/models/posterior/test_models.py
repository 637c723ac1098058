"""Every kind of model gives `model.posterior`'s moments, and a valid batch."""

import copy

import pytest
import torch
from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.models import (
    KroneckerMultiTaskGP,
    MixedSingleTaskGP,
    ModelList,
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
    SingleTaskVariationalGP,
)
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.ensemble import EnsembleModel
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import ChainedOutcomeTransform, Log, Normalize, Standardize, Warp
from botorch.models.transforms.input import AppendFeatures, ChainedInputTransform, InputPerturbation
from botorch.models.transforms.outcome import Bilog
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel, ScaleKernel
from gpytorch.means import LinearMean

from botorch_qhsri import build_portfolio, fit_gp, optimize_qhsri, optimize_qhsri_discrete
from botorch_qhsri._models.posterior import LinearOutputs, marginal_moments, read_posterior
from tests.support import F64, QUICK, assert_valid, bowl_data, bowls, shared_rows, unit_box

# BoTorch's advice on models that are unusual on purpose.
pytestmark = pytest.mark.filterwarnings(
    r"ignore:Data \(outcome observations\) is not standardized",
    "ignore:Using an input transform with `SingleTaskVariationalGP`",
)

X, Y2 = bowl_data(m=2, n=30)
Y = Y2[:, :1]
BOX = unit_box(3)
TWO = torch.Size([2])
WITH_TASK = torch.cat([X, (torch.arange(30) % 2)[:, None]], -1)


class Shifted(SingleTaskGP):
    def posterior(self, X, **keywords):
        return super().posterior(X - 0.2, **keywords)


class Committee(EnsembleModel):
    """An ensemble that autograd cannot trace."""

    _num_outputs = 1

    def forward(self, X):
        X = torch.from_numpy(X.numpy())
        return torch.stack([bowls(X + shift) for shift in (-0.1, 0, 0.1)], -3)


def saas():
    model = SaasFullyBayesianSingleTaskGP(X, Y)
    shapes = {"lengthscale": (3, 1, 3), "outputscale": (3,), "mean": (3,), "noise": (3, 1)}
    model.load_mcmc_samples({k: 0.2 + torch.rand(s, dtype=F64) for k, s in shapes.items()})
    return model


def conditioned():
    model = SingleTaskGP(X[:20], Y[:20], input_transform=Normalize(3))
    model.posterior(X)
    return model.condition_on_observations(X[20:], Y[20:])


FAST = {
    "default": lambda: SingleTaskGP(X, Y),
    "known noise": lambda: SingleTaskGP(X, Y2, 0.01 * torch.rand_like(Y2)),
    "two outputs": lambda: SingleTaskGP(X, Y2, input_transform=Normalize(3)),
    "untransformed": lambda: SingleTaskGP(X, Y, outcome_transform=None),
    "matern": lambda: SingleTaskGP(
        X,
        Y2,
        covar_module=ScaleKernel(MaternKernel(ard_num_dims=3, batch_shape=TWO), batch_shape=TWO),
    ),
    "shared kernel": lambda: SingleTaskGP(X, Y2, covar_module=ScaleKernel(RBFKernel())),
    "other kernel": lambda: SingleTaskGP(
        X,
        Y,
        covar_module=RQKernel(active_dims=[0, 2]) + MaternKernel(1.5),
        mean_module=LinearMean(3),
    ),
    "warp": lambda: SingleTaskGP(
        X, Y, input_transform=ChainedInputTransform(a=Normalize(3, bounds=BOX), b=Warp(3, [0, 1]))
    ),
    "some normalised": lambda: SingleTaskGP(X, Y, input_transform=Normalize(3, indices=[1])),
    "mixed": lambda: MixedSingleTaskGP(torch.cat([X[:, :2], X[:, 2:].round()], -1), Y2, [2]),
    "list of 30 and 18 rows": lambda: ModelListGP(
        SingleTaskGP(X, Y), SingleTaskGP(X[:18], Y2[:18, 1:])
    ),
    "conditioned": conditioned,
}
GENERAL = {
    "subclass": lambda: Shifted(X, Y),
    "log": lambda: SingleTaskGP(
        X, Y.exp(), outcome_transform=ChainedOutcomeTransform(a=Log(), b=Standardize(1))
    ),
    "variational": lambda: SingleTaskVariationalGP(X, Y2, input_transform=Normalize(3)),
    "one output task": lambda: MultiTaskGP(WITH_TASK, Y, -1, output_tasks=[1]),
    "kronecker": lambda: KroneckerMultiTaskGP(X, Y2),
    "saas": saas,
    "map saas": lambda: EnsembleMapSaasSingleTaskGP(X, Y, num_taus=2),
    "committee": Committee,
    "with a known cost": lambda: ModelList(
        SingleTaskGP(X, Y), GenericDeterministicModel(lambda x: x[..., :1])
    ),
}


def build(name):
    """The model, with hyperparameters that differ from their defaults and between outputs."""
    model = {**FAST, **GENERAL}[name]()
    if name != "conditioned":
        with torch.no_grad():
            for key, parameter in model.named_parameters():
                if "noise" not in key:
                    parameter.add_(0.3 * torch.rand_like(parameter))
    return model


def read(model, **keywords):
    return read_posterior(model.eval(), X[[0, 0]], X, BOX[1], **keywords)[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FAST, *GENERAL])
def test_moments_match_the_posterior(name):
    model, points = build(name), torch.rand(600 if name in FAST else 40, 3, dtype=F64)
    mean, variance = marginal_moments(model, points)
    with torch.no_grad():
        posterior = model.posterior(points)
        expected = posterior.mean, posterior.variance
        if "saas" in name:
            expected = posterior.mixture_mean, posterior.mixture_variance
        torch.testing.assert_close((mean, variance), expected, atol=1e-8, rtol=1e-6)
        assert read(model).is_exact == (name in FAST)


@pytest.mark.slow
@pytest.mark.parametrize("replicate", [False, True])
@pytest.mark.parametrize("name", [*FAST, *GENERAL])
def test_a_valid_batch(name, replicate):
    batch, ratio = optimize_qhsri(build(name), BOX, 12, replicate=replicate, options=QUICK)
    assert_valid(batch, BOX, 12, distinct=not replicate)
    assert ratio > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FAST, "subclass", "variational", "one output task"])
@torch.no_grad()
def test_conditioning_matches_the_joint_posterior(name):
    model, points = build(name), torch.rand(11, 3, dtype=F64)
    posterior = read(model)
    once = posterior.condition(points[:2])
    twice = once.condition(points[2:5])
    joint = model.posterior(points).distribution
    for output, variance in enumerate(twice.moments(points[5:])[1].T):
        single = joint[..., output] if len(joint.event_shape) == 2 else joint
        C = single.covariance_matrix
        expected = C[5:, 5:] - C[5:, :5] @ torch.linalg.solve(C[:5, :5], C[:5, 5:])
        tolerance = {"atol": 2e-3 * float(C.max()), "rtol": 0}
        torch.testing.assert_close(variance, expected.diagonal(), **tolerance)
        torch.testing.assert_close(twice.covariance(points[5:])[output], expected, **tolerance)
    drop = once.moments(points[5:])[1] - twice.moments(points[5:])[1]
    torch.testing.assert_close(twice.variance_drop(points[5:]), drop, atol=1e-5, rtol=1e-2)
    torch.testing.assert_close(twice.moments(points)[0], posterior.moments(points)[0])


@pytest.mark.parametrize("name", ["two outputs", "variational", "list of 30 and 18 rows"])
@torch.no_grad()
def test_a_scalarising_transform_is_honoured(name):
    model = build(name)
    transform = ScalarizedPosteriorTransform(torch.tensor([-1.0, 2.0], dtype=F64), offset=3.0)
    portfolio = build_portfolio(model, choices=X[:9] / 2, posterior_transform=transform)
    posterior = transform(model.posterior(portfolio.X[:, None]))
    expected = torch.cat([posterior.mean, posterior.variance.sqrt()], -1)[:, 0]
    torch.testing.assert_close(portfolio.assets, expected, atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize("name", ["two outputs", "matern", "warp", "mixed", "subclass"])
def test_gradients_match_finite_differences(name):
    posterior, points = read(build(name)), 0.1 + 0.8 * torch.rand(4, 3, dtype=F64)
    with torch.no_grad():
        posterior = posterior.condition(X[:2] / 2) if posterior.is_exact else posterior
        mean, _, vjp = posterior.moments_and_gradient(points)
        a, b = torch.randn(2, *mean.shape, dtype=F64)
        gradient = vjp(a, b)
        for column, step in enumerate(1e-6 * torch.eye(3, dtype=F64)[:2]):
            (m1, v1), (m0, v0) = posterior.moments(points + step), posterior.moments(points - step)
            expected = (a * (m1 - m0) + b * (v1 - v0)).sum(-1) / 2e-6
            torch.testing.assert_close(gradient[:, column], expected, atol=1e-6, rtol=1e-4)


@pytest.mark.parametrize("name", ["kronecker", "committee"])
@torch.no_grad()
def test_without_a_joint_posterior_conditioning_still_acts_nearby(name):
    posterior, x = read(build(name)), X[:1] * 0 + 0.1
    points = torch.cat([x + 1e-3, 1 - x])
    kept = posterior.condition(x).moments(points)[1] / posterior.moments(points)[1]
    assert kept[0].max() < 0.01
    assert kept[1].min() > 0.99


def test_linear_outputs():
    model, weights = build("two outputs"), torch.tensor([[0.0, -1.0], [1.0, 1.0]], dtype=F64)
    mean, variance = marginal_moments(model, X)
    combined = marginal_moments(LinearOutputs(model, weights), X)
    torch.testing.assert_close(combined, (mean @ weights.T, variance @ weights.T.square()))


def test_a_transform_without_closed_form_moments():
    model = SingleTaskGP(X, Y, outcome_transform=Bilog())
    mean, variance = marginal_moments(model, X[:4] / 2)
    samples = model.posterior(X[:4] / 2).rsample(torch.Size([200_000])).detach()
    torch.testing.assert_close(
        (mean, variance), (samples.mean(0), samples.var(0)), atol=4e-3, rtol=0.02
    )


def test_one_to_many_inputs_need_a_reducing_transform():
    model = SingleTaskGP(
        X, Y, input_transform=InputPerturbation(0.01 * torch.randn(3, 3, dtype=F64))
    )
    with pytest.raises(ValueError, match="one-to-many"):
        optimize_qhsri(model, BOX, 4)
    transform = ExpectationPosteriorTransform(n_w=3)
    assert_valid(
        optimize_qhsri(model, BOX, 4, posterior_transform=transform, options=QUICK)[0], BOX, 4
    )


def test_multi_task_calls_must_say_which_task():
    model, box = MultiTaskGP(WITH_TASK, Y, -1), unit_box(4)
    batch, _ = optimize_qhsri(model, box, 6, fixed_features={3: 1}, options=QUICK)
    assert_valid(batch, box, 6)
    assert (batch[:, 3] == 1).all()
    assert_valid(optimize_qhsri(model, BOX, 6, ref_point=[-2, -2], options=QUICK)[0], BOX, 6)
    with pytest.raises(ValueError, match="task column 3 is free"):
        optimize_qhsri(model, box, 6)
    with pytest.raises(ValueError, match=r"output tasks \[0, 1\].*ambiguous"):
        optimize_qhsri(model, BOX, 6)


def test_a_batched_model_names_its_batch_shape():
    with pytest.raises(ValueError, match=r"batch shape \(4,\)"):
        optimize_qhsri(SingleTaskGP(X.expand(4, -1, -1), Y.expand(4, -1, -1)), BOX, 3)


def test_nan_predictions_are_named():
    model = GenericDeterministicModel(lambda x: (x[..., :1] - 0.5).log())
    with pytest.raises(ValueError, match=r"model predicts NaN.*at the design"):
        optimize_qhsri(model, BOX, 3)


@pytest.mark.slow
@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("name", ["two outputs", "warp", "log", "list of 30 and 18 rows"])
def test_the_model_comes_back_as_it_went_in(name, training):
    model = build(name).train(training)
    inputs, state = copy.deepcopy((model.train_inputs, model.state_dict()))
    build_portfolio(model, BOX, options=QUICK).batch(5)
    assert all(module.training == training for module in model.modules())
    torch.testing.assert_close(
        (model.train_inputs, model.state_dict()), (inputs, state), atol=0, rtol=0
    )
    assert all(parameter.grad is None for parameter in model.parameters())


@pytest.mark.parametrize("name", ["two outputs", "conditioned", "variational", "one output task"])
def test_evaluated_designs_are_recognised(name):
    fresh = torch.rand(4, 3, dtype=F64)
    batch, _ = optimize_qhsri_discrete(
        build(name), torch.cat([X[1::2], fresh]), 9, allow_fewer=True
    )
    assert len(batch) == shared_rows(batch, fresh) == 4


@torch.no_grad()
def test_the_noise_of_one_run():
    for name in ("two outputs", "subclass", "log"):
        model = build(name)
        noisy, latent = (model.posterior(X, observation_noise=flag) for flag in (True, False))
        torch.testing.assert_close(read(model).noise(X), noisy.variance - latent.variance)
    Yvar = 0.01 + X[:, :1] / 10
    torch.testing.assert_close(read(SingleTaskGP(X, Y, Yvar)).noise(X + 1e-3), Yvar)


def test_replicate_aware_models_take_the_fast_path_with_their_own_noise():
    rows = X.repeat(4, 1)
    model = fit_gp(rows, bowls(rows, 2) + 0.2 * rows[:, :1] * torch.randn(120, 2), BOX, noisy=True)
    with torch.no_grad():
        ours, posterior = read(model), model.posterior(X / 2)
        assert ours.is_exact
        torch.testing.assert_close(ours.moments(X / 2), (posterior.mean, posterior.variance))
        noise = model.posterior(X / 2, observation_noise=True).variance - posterior.variance
        torch.testing.assert_close(ours.noise(X / 2), noise)


@pytest.mark.slow
@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("listed", [False, True])
def test_a_fully_bayesian_model_keeps_its_fit(listed, training):
    member = saas().train(training, reset=False)
    model = ModelListGP(member, saas().eval()) if listed else member
    before = {name: value.clone() for name, value in model.state_dict().items()}
    optimize_qhsri(model, unit_box(3), 4, options=QUICK)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert member.training == training


def test_a_model_is_not_taken_for_ours_by_its_attributes():
    class Annotated(SingleTaskGP):
        noise_variance = marginal_moments = latent_models = 0.1

    assert_valid(optimize_qhsri(Annotated(X, Y), BOX, 4, options=QUICK)[0], BOX, 4)


@pytest.mark.parametrize("by_function", [False, True])
def test_appended_features_are_not_columns_of_a_design(by_function):
    half = torch.full((1, 1), 0.5, dtype=F64)
    append = AppendFeatures(f=lambda x: x[..., None, :1] * 0 + half) if by_function else None
    model = SingleTaskGP(X, Y, input_transform=append or AppendFeatures(half))
    batch, _ = optimize_qhsri(model, unit_box(2), 5, options=QUICK)
    assert_valid(batch, unit_box(2), 5)
    with torch.no_grad():
        expected = model.posterior(batch).mean
    torch.testing.assert_close(marginal_moments(model, batch)[0], expected)


def test_a_variational_model_with_a_trained_warp_knows_its_evaluated_designs():
    warp = Warp(3, [0, 1, 2], bounds=BOX)
    model, fresh = SingleTaskVariationalGP(X, Y, input_transform=warp), torch.rand(4, 3, dtype=F64)
    warp.concentration0.data.fill_(2.0)
    batch, _ = optimize_qhsri_discrete(model, torch.cat([X, fresh]), 30, allow_fewer=True)
    assert len(batch) == shared_rows(batch, fresh) == 4


def test_tiny_outcomes_keep_their_variance_on_the_general_path():
    usual, tiny = (marginal_moments(Shifted(X, unit * Y), X)[1] for unit in (1, 1e-6))
    torch.testing.assert_close(1e12 * tiny, usual)
