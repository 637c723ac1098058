import copy

import pytest
import torch
from botorch.acquisition import qKnowledgeGradient
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from torch.testing import assert_close

from botorch_qhsri._models import LocalGP, ReplicatedGP
from tests.models.helpers import noisy_runs, ramp, reference_posterior, uniform, unit_bounds

both_classes = pytest.mark.parametrize("cls", [ReplicatedGP, LocalGP])


def two_outputs(cls, n=15):
    X, Y = noisy_runs(n)
    Y = torch.cat([Y, 10 * X[:, 1:] + torch.randn_like(Y)], -1)
    return cls(X, Y, bounds=unit_bounds(2))


def assert_matches(posterior, mean, covariance):
    assert_close(posterior.mean[:, 0], mean, atol=1e-8, rtol=0)
    assert_close(posterior.variance[:, 0], covariance.diagonal(), atol=1e-8, rtol=0)
    assert_close(posterior.distribution.covariance_matrix, covariance, atol=1e-8, rtol=0)


@pytest.mark.slow
@both_classes
@pytest.mark.parametrize("kernel", ["rbf", "matern52"])
@pytest.mark.parametrize("known", [0.0, 0.5, 1.0])
def test_posterior_equals_that_of_a_gp_on_all_raw_rows(cls, kernel, known, device):
    X, Y = noisy_runs(20, device=device)  # as many designs as LocalGP has neighbours
    Y = torch.cat([Y, (3 - 2 * Y).masked_fill(X[:, 1:] > 0.7, torch.nan)], -1)
    Y[::5, 0] = torch.nan
    Yvar = (ramp(X) ** 2 * (1 + uniform(len(X), 2, device))).masked_fill(
        uniform(len(X), 2, device) >= known, torch.nan
    )
    model = cls(X, Y, Yvar if known else None, bounds=unit_bounds(2, device), kernel=kernel)
    variance = torch.where(Yvar.isnan(), model.noise_variance(X), Yvar)
    points = torch.cat([uniform(12, 2, device), X[:3]])
    for i in range(2):
        seen = ~Y[:, i].isnan()
        expected = reference_posterior(model, X[seen], Y[seen, i], variance[seen, i], points, i)
        assert_matches(model.posterior(points, output_indices=[i]), *expected)


def test_latent_models_are_stock_and_give_the_same_joint_posterior():
    model, X = two_outputs(ReplicatedGP), uniform(12, 2).reshape(4, 3, 2)
    assert [type(latent) for latent in model.latent_models] == [SingleTaskGP] * 2
    ours, stock = model.posterior(X), ModelListGP(*model.latent_models).posterior(X)
    assert_close(ours.mean, stock.mean)
    assert_close(ours.variance, stock.variance)
    assert_close(ours.distribution.covariance_matrix, stock.distribution.covariance_matrix)


@both_classes
def test_observation_noise_is_added_in_the_outcomes_units(cls):
    model, X = two_outputs(cls), uniform(12, 2).reshape(4, 3, 2)
    latent = model.posterior(X).variance
    given = X.new_tensor([[0.5, 2.0]])
    for argument, noise in ((True, model.noise_variance(X)), (given, given)):
        posterior = model.posterior(X, observation_noise=argument)
        assert_close(posterior.variance, latent + noise)
        assert_close(posterior.distribution.variance, latent + noise)
    second = model.posterior(X, output_indices=[1], observation_noise=given)
    assert_close(second.variance, latent[..., 1:] + 2)


@both_classes
def test_outputs_can_be_picked_and_scalarised(cls):
    model, X = two_outputs(cls), uniform(5, 2)
    full = model.posterior(X, observation_noise=True)
    for picked in ([1], [1, 0], [-1]):
        for posterior in (
            model.posterior(X, output_indices=picked, observation_noise=True),
            model.subset_output(picked).posterior(X, observation_noise=True),
        ):
            assert_close(posterior.mean, full.mean[:, picked])
            assert_close(posterior.variance, full.variance[:, picked])
    assert model.num_outputs == 2
    weights = X.new_tensor([2.0, -0.5])
    transform = ScalarizedPosteriorTransform(weights)
    scalar = model.posterior(X, observation_noise=True, posterior_transform=transform)
    assert_close(scalar.mean[:, 0], full.mean @ weights)
    assert_close(scalar.variance[:, 0], full.variance @ weights**2)


@pytest.mark.slow
@both_classes
@pytest.mark.parametrize("m", [1, 2])
def test_botorch_acquisition_functions_can_be_optimised(cls, m):
    model = two_outputs(cls, n=24).subset_output(list(range(m)))
    common = {"X_baseline": model.designs[:8], "sampler": SobolQMCNormalSampler(torch.Size([16]))}
    if m == 1:
        acquisition = qLogNoisyExpectedImprovement(model, **common)
    else:
        acquisition = qLogNoisyExpectedHypervolumeImprovement(model, [-2.0, -2.0], **common)
    X, value = optimize_acqf(acquisition, unit_bounds(2), 2, 2, 16, options={"maxiter": 15})
    assert X.shape == (2, 2)
    assert value >= acquisition(uniform(40, 2).reshape(20, 2, 2)).quantile(0.9)


def test_conditioning_equals_a_gp_on_the_old_and_new_rows():
    X, Y = noisy_runs(15)
    model = ReplicatedGP(X, Y, bounds=unit_bounds(2))
    new_X, new_Y, points = torch.cat([X[:1], uniform(2, 2)]), uniform(3, 1), uniform(6, 2)
    updated = model.condition_on_observations(new_X, new_Y)
    rows = torch.cat([X, new_X])
    data = rows, torch.cat([Y, new_Y])[:, 0], model.noise_variance(rows)[:, 0]
    assert_matches(updated.posterior(points), *reference_posterior(model, *data, points))
    assert updated.counts.tolist() == [model.counts[0] + 1, *model.counts[1:], 1, 1]
    assert (len(model.designs), len(updated.designs)) == (15, 17)


def test_fantasies_average_to_the_posterior_and_serve_the_knowledge_gradient():
    model, X = two_outputs(ReplicatedGP), uniform(2, 2)
    fantasies = model.fantasize(X, SobolQMCNormalSampler(torch.Size([256])))
    before, after = model.posterior(X), fantasies.posterior(X)
    assert fantasies.batch_shape == (256,)
    assert_close(after.mean.mean(0), before.mean, atol=0.02, rtol=0)
    assert_close(after.mean.var(0) + after.variance[0], before.variance, atol=0, rtol=0.1)
    points = uniform(15, 2).reshape(3, 5, 2).requires_grad_()
    qKnowledgeGradient(model.subset_output([0]), num_fantasies=4)(points).sum().backward()
    assert points.grad[:, 0].abs().min() > 0


@both_classes
def test_a_copy_in_train_mode_or_another_dtype_predicts_the_same(cls):
    model, X = two_outputs(cls, n=30), uniform(5, 2)
    expected = model.posterior(X, observation_noise=True)
    for dtype in (torch.float64, torch.float32):
        other = copy.deepcopy(model).train().to(dtype)
        posterior = other.posterior(X.to(dtype), observation_noise=True)
        assert_close(posterior.mean, expected.mean.to(dtype), atol=1e-3, rtol=0)
        assert_close(posterior.variance, expected.variance.to(dtype), atol=0, rtol=1e-3)


@both_classes
def test_bad_queries_are_named(cls):
    model, X = two_outputs(cls), uniform(5, 2)
    for arguments, message in [
        ({"X": uniform(5, 3)}, r"X must have shape \.\.\. x q x 2, got shape \(5, 3\)"),
        ({"X": X.to("meta")}, "X is on device meta"),
        ({"X": X, "output_indices": [2]}, "output_indices has the index 2"),
        ({"X": X, "output_indices": []}, "output_indices must name"),
        ({"X": X, "observation_noise": uniform(4, 2)}, r"observation_noise .* \(4, 2\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.posterior(**arguments)
    with pytest.raises(ValueError, match=r"train_Y must have shape 5 x m"):
        cls(X, X[:3])


def test_what_an_exact_gp_cannot_take_is_refused():
    X = uniform(20_001, 1)
    with pytest.raises(ValueError, match="at most 20,000 distinct designs, got 20,001"):
        ReplicatedGP(X, X)
    model = ReplicatedGP(X[:5], X[:5])
    with pytest.raises(TypeError, match=r"X has dtype torch\.float32"):
        model.posterior(X[:2].float())
    with pytest.raises(ValueError, match="1 values not finite"):
        model.condition_on_observations(X[:1], X[:1] * torch.nan)
