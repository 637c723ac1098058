"""Turn an estimate into one of BoTorch's own `SingleTaskGP`s."""

import warnings

import torch
from botorch.exceptions import InputDataWarning
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from gpytorch.constraints import Positive
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.settings import min_fixed_noise

from botorch_qhsri._models.data import Runs
from botorch_qhsri._models.estimate import Estimate
from botorch_qhsri._models.likelihood import JITTER

_MAX_DESIGNS = 20_000  # one covariance matrix then takes 3.2 GB, and a prediction holds several


def exact_jitter(runs: Runs) -> float:
    """The jitter of an exact GP of `runs`, which is refused if they are too many."""
    if len(runs.designs) > _MAX_DESIGNS:
        raise ValueError(
            f"An exact GP takes at most {_MAX_DESIGNS:,} distinct designs, got "
            f"{len(runs.designs):,}. Use LocalGP, or fit_gp with a lower max_exact_designs."
        )
    return JITTER[runs.designs.dtype]


def single_task_gp(runs: Runs, estimate: Estimate, fixed_noise: bool) -> SingleTaskGP:
    """The exact GP of one output, in eval mode, with a variance for each design or one for all."""
    X = runs.designs[estimate.design]
    y, variance = (values.to(X).unsqueeze(-1) for values in (estimate.y, estimate.y_variance))
    # The estimate has its own noise floor, and its own jitter for float32.
    with torch.device(X.device), min_fixed_noise(0.0, 0.0), warnings.catch_warnings():
        warnings.simplefilter("ignore", InputDataWarning)
        likelihood = None
        if not fixed_noise:
            likelihood = GaussianLikelihood(noise_constraint=Positive()).to(X)
            likelihood.noise = variance[0]
        model = SingleTaskGP(
            X,
            y,
            variance if fixed_noise else None,
            likelihood=likelihood,
            covar_module=estimate.prior.covar_module(X),
            outcome_transform=None,
            input_transform=Normalize(X.shape[1], bounds=runs.bounds),
        )
        model.mean_module.constant = X.new_tensor(estimate.prior.mean)
        # Left to train itself, Standardize would not scale tiny or constant outcomes.
        scaling = Standardize(1).to(X)
        scaling.means.fill_(estimate.offset)
        scaling.stdvs.fill_(estimate.scale)
        scaling._stdvs_sq.fill_(estimate.scale**2)
        scaling._is_trained.fill_(True)
        model.outcome_transform = scaling
    return model.eval()
