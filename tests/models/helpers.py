"""Data sets, and an independent GP to compare with."""

import torch
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern


def unit_bounds(d, device="cpu"):
    return torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64, device=device)


def uniform(n, d, device="cpu"):
    return torch.rand(n, d, dtype=torch.float64).to(device)


def wave(X):
    return torch.sin(5 * X[..., :1]) + X[..., -1:]


def ramp(X):
    return 0.05 + 0.5 * X[..., :1]


def noisy_runs(n=30, d=2, runs=(1, 8), device="cpu"):
    """Shuffled runs of `wave`, with `ramp` as the noise's deviation."""
    X = uniform(n, d).repeat_interleave(torch.randint(runs[0], runs[1] + 1, (n,)), 0)
    X = X[torch.randperm(len(X))]
    return X.to(device), (wave(X) + ramp(X) * torch.randn(len(X), 1)).to(device)


def rms(error):
    return float(error.detach().square().mean().sqrt())


def reference_posterior(model, X, y, variance, points, output=0):
    """scikit-learn's mean and covariance from every raw row, at `model`'s hyperparameters."""
    prior, scale = model._fitted_priors[output], model._scales[output]
    latent = model._latent[output]
    offset = latent.offset if hasattr(latent, "offset") else float(latent.outcome_transform.means)
    shape = RBF(prior.lengthscale) if prior.kernel == "rbf" else Matern(prior.lengthscale, nu=2.5)
    level = offset + scale * prior.mean
    gp = GaussianProcessRegressor(
        ConstantKernel(prior.variance * scale**2) * shape,
        alpha=variance.cpu().numpy(),
        optimizer=None,
    ).fit(X.cpu().numpy(), y.cpu().numpy() - level)
    mean, covariance = gp.predict(points.cpu().numpy(), return_cov=True)
    return points.new_tensor(mean + level).reshape(-1), points.new_tensor(covariance)
