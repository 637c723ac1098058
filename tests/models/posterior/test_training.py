"""Which models take the fast path."""

import pytest
import torch
from gpytorch.settings import observation_nan_policy

from botorch_qhsri._models.posterior import marginal_moments
from tests.support import F64, bowl_model


@torch.no_grad()
def test_a_missing_outcome_is_an_error_unless_gpytorch_is_told_to_mask_it():
    model, points = bowl_model().eval(), torch.rand(5, 3, dtype=F64)
    model.train_targets[3] = torch.nan
    with pytest.raises(ValueError, match="its outcomes, mean or scaling are not finite"):
        marginal_moments(model, points)
    with observation_nan_policy("mask"):
        expected = model.posterior(points).mean
        torch.testing.assert_close(marginal_moments(model, points)[0], expected)
