import pytest
import torch

from benchmarks.experiments import scale
from botorch_qhsri import fit_gp, optimize_qhsri
from tests.models.helpers import rms, uniform, unit_bounds


@pytest.mark.slow
@pytest.mark.parametrize("max_exact_designs", [3000, 0])
def test_many_noisy_runs_give_a_model_and_a_batch_that_beat_the_data(max_exact_designs):
    (X, Y), points = scale.make_runs(8000, 300), uniform(500, 9)
    assert (X.shape, Y.shape, len(X.unique(dim=0))) == ((8000, 9), (8000, 2), 300)
    model = fit_gp(X, Y, unit_bounds(9), noisy=True, max_exact_designs=max_exact_designs)
    truth = scale.objectives(points)
    linear = torch.linalg.lstsq(torch.nn.functional.pad(X, (1, 0), value=1.0), Y).solution
    error = rms(model.posterior(points).mean - truth)
    assert error < 0.6 * rms(linear[0] + points @ linear[1:] - truth)
    batch, _ = optimize_qhsri(model, unit_bounds(9), 2500, replicate=True, seed=0)
    # The sum of the objectives is high all along their front.
    assert scale.objectives(batch).sum(-1).median() > scale.objectives(X).sum(-1).quantile(0.8)
