"""Predictions, best points and cross-validation."""

from functools import partial

import numpy as np
import pytest
import torch
from ax.adapter.cross_validation import cross_validate
from ax.core.observation import ObservationFeatures
from ax.utils.sensitivity.sobol_measures import ax_parameter_sens

from botorch_qhsri._loop import surrogate
from botorch_qhsri._models import fit_gp
from botorch_qhsri._models.warp import WarpedGP
from tests.ax.helpers import bowl, complete, loss, make_client, run, started

POINT = {"x": 2.0, "y": 180.0}


@pytest.mark.slow
def test_predict_works_straight_after_sobol_and_covers_tracking_metrics():
    client = started(lambda point: loss(point) | {"other": 1000 + point["y"]})
    (predicted,) = client.predict([POINT])
    assert predicted["loss"][0] == pytest.approx(bowl(POINT), abs=0.02)
    assert predicted["other"][0] == pytest.approx(1180, abs=2)
    assert 0 < predicted["loss"][1] < 0.05


@pytest.mark.slow
def test_best_point_sees_the_last_batch_and_its_fit_is_reused(calls):
    client = started()
    run(client, loss, 10)
    optimum = {"x": 5.5, "y": 140.0}
    index = client.attach_trial(optimum)
    client.complete_trial(index, loss(optimum))
    best, _, found, _ = client.get_best_parameterization()
    assert found >= 12 and bowl(best) < 1e-3
    assert len(calls.models[-1].train_targets) == 23
    client.get_next_trials(1)
    assert [len(model.train_targets) for model in calls.models].count(23) == 1


@pytest.mark.slow
@pytest.mark.parametrize("replicate", [False, True])
def test_given_sems_set_the_weight_of_each_result(replicate):
    def prediction_with(sem):
        client = started(lambda point: {"loss": (bowl(point), 0.001)}, replicate=replicate)
        client.complete_trial(client.attach_trial(POINT), {"loss": (bowl(POINT) + 0.5, sem)})
        return client.predict([POINT])[0]["loss"][0] - bowl(POINT)

    assert prediction_with(0.001) == pytest.approx(0.5, abs=0.02)
    assert prediction_with(5.0) == pytest.approx(0.0, abs=0.05)


@pytest.mark.slow
def test_sems_of_zero_or_for_some_trials_only():
    for sem_of in (lambda point: 0.0, lambda point: 0.01 if point["x"] > 2 else None):
        client = make_client()
        for index, point in client.get_next_trials(12).items():
            sem = sem_of(point)
            client.complete_trial(
                index, {"loss": bowl(point) if sem is None else (bowl(point), sem)}
            )
        assert len(client.get_next_trials(10)) == 10
        assert client.predict([POINT])[0]["loss"][0] == pytest.approx(bowl(POINT), abs=0.1)


def replicated_client():
    random = np.random.default_rng(0)

    def f(point):
        return {"loss": bowl(point) + 0.05 * random.normal(), "other": point["x"]}

    client = make_client(replicate=True)
    trials = client.get_next_trials(12)
    complete(client, trials, f)
    for point in 2 * list(trials.values()):
        client.complete_trial(client.attach_trial(point), f(point))
    return client


@pytest.mark.slow
def test_leaving_one_arm_out_needs_no_refit_and_matches_direct_conditioning(calls):
    adapter = replicated_client()._generation_strategy.adapter
    results = cross_validate(adapter)
    assert len(results) == 36 and len(calls.fits) == 2

    gp = calls.models[0].latent_models[0]
    with torch.no_grad():
        (U,), y = gp.train_inputs, gp.train_targets - gp.mean_module.constant
        K, noise = gp.covar_module(U).to_dense(), gp.likelihood.noise
        for result in results:
            x = torch.tensor([result.observed.features.parameters[name] for name in "xy"])
            i = int((calls.models[0].designs - x).norm(dim=-1).argmin())
            rest = torch.arange(12) != i
            solved = torch.linalg.solve(K[rest][:, rest] + noise[rest].diag(), K[rest, i])
            mean, variance = gp.outcome_transform.untransform(
                (gp.mean_module.constant + solved @ y[rest]).reshape(1, 1),
                (K[i, i] - solved @ K[rest, i]).reshape(1, 1),
            )
            if isinstance(fitted := adapter.surrogate.fits.fit_all()[0], WarpedGP):
                mean, variance = fitted.outcome_transform.moments(mean, variance)
            assert result.predicted.means[0] == pytest.approx(mean.item(), abs=1e-6)
            assert result.predicted.covariance[0, 0] == pytest.approx(variance.item(), rel=1e-4)


@pytest.mark.slow
def test_k_fold_validation_noise_prediction_and_sensitivity():
    client = replicated_client()
    adapter = client._generation_strategy.adapter
    errors = [r.predicted.means[1] - r.observed.data.means[1] for r in cross_validate(adapter, 3)]
    assert 1e-6 < np.median(np.abs(errors)) < 2
    latent, run_ = (
        adapter.predict([ObservationFeatures(POINT)], flag)[1]["loss"]["loss"][0]
        for flag in (False, True)
    )
    assert (run_ - latent) ** 0.5 == pytest.approx(0.05, rel=0.5)
    shares = ax_parameter_sens(adapter, ["other"], "first", signed=False, num_mc_samples=200)
    assert shares["other"]["x"] > 0.5 > shares["other"]["y"]


@pytest.mark.slow
def test_loop_and_best_point_with_the_model_for_many_arms(monkeypatch):
    monkeypatch.setattr(surrogate, "fit_gp", partial(fit_gp, max_exact_designs=5))
    client = started(initialization_budget=20)
    run(client, loss, 10)
    assert type(client._generation_strategy.adapter.botorch_model).__name__ == "LocalGP"
    assert bowl(client.get_best_parameterization()[0]) < 0.01
