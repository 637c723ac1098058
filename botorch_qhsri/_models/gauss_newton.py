"""Least squares on a model of the residuals, for many starts at once."""

import torch
from torch import Tensor

from botorch_qhsri._models.shared import SharedGP
from botorch_qhsri._problem.space import Space


def least_squares(gp: SharedGP, X: Tensor, errors: Tensor, space: Space, steps: int) -> Tensor:
    """Levenberg-Marquardt steps from `X` (`k x d`), within the bounds and towards the constraints.

    Each row has its own residuals: the mean, plus its `errors` (`k x r`) times the deviation. The
    variance counts against a step, which keeps it to where the model knows something.
    """

    def evaluate(X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = gp.moments(X)
        residuals = mean + errors * variance.sqrt()
        return residuals, (residuals.square() + variance).sum(-1, keepdim=True)

    (residuals, loss), reach = evaluate(X), space.width * space.ordered
    damping = torch.full_like(loss, 1e-3)
    for _ in range(steps):
        J = gp.jacobian(X) * reach[:, None]
        downhill = -(J @ residuals[..., None])
        is_free = torch.where(downhill[..., 0] > 0, space.upper > X, space.lower < X)[..., None]
        H = (J * is_free) @ (J * is_free).mT
        diagonal = H.diagonal(dim1=1, dim2=2)
        diagonal += damping * diagonal.mean(-1, keepdim=True) + 1e-200
        move = torch.linalg.solve_ex(H, downhill * is_free).result[..., 0].nan_to_num(0, 0, 0)
        trial = space.project(X + move * reach)
        tried, new_loss = evaluate(trial)
        better = new_loss < loss
        X, residuals = torch.where(better, trial, X), torch.where(better, tried, residuals)
        loss = torch.where(better, new_loss, loss)
        damping = (damping * torch.where(better, 0.1, 5.0)).clamp_min(1e-14)
    return X
