"""The Sharpe problem as a quadratic programme.

For a Gram matrix P with diagonal r, the weights are y / sum(y), where y minimises
y'Py / 2 - r'y over y >= 0. All tensors here are float64.
"""

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from botorch_qhsri._extras import require

SOLVERS = ("auto", "qpth")
_PATIENCE = 6  # pivoting steps without progress before the safeguard takes over
_TOLERANCE = 1e-11


def solve_qp(P: Tensor, solver: str = "auto", ridge: float = 1e-13) -> Tensor:
    """The minimiser y (`b x l`) for each `P` (`b x l x l`), differentiable in `P`.

    An asset whose row of `P` is zero gets zero. `ridge`, relative to the diagonal, keeps
    the problem definite when assets nearly coincide, and grows if rounding calls for more.
    """
    r = P.diagonal(dim1=-2, dim2=-1)
    live = r > 0
    root = torch.where(live, r, 1.0).sqrt()
    # Scaled to a unit diagonal and a largest return of one, so that tolerances are relative.
    C = P / root.unsqueeze(-1) / root.unsqueeze(-2)
    top = (root * live).amax(-1, keepdim=True).detach()
    b = torch.where(live, root / top, -1.0)
    if not (C + r[..., None]).isfinite().all():
        raise ValueError("The assets' shared volumes hold NaN or infinity.")
    x = _solve(C, b, live, solver, ridge)
    return x.clamp_min(0) * live * top / root


def _solve(C: Tensor, b: Tensor, live: Tensor, solver: str, ridge: float) -> Tensor:
    definite = C + torch.diag_embed(torch.where(live, ridge, torch.ones_like(b)))
    try:
        if solver == "qpth":
            torch.linalg.cholesky(definite.detach())  # qpth would go on with any matrix
            return _solve_with_qpth(definite, b)
        x, support = _pivot(definite.detach(), b.detach())
        return _solve_on(support, definite, b) if C.requires_grad else x
    except torch.linalg.LinAlgError:
        return _solve(C, b, live, solver, max(100 * ridge, 1e-13))


def _solve_on(support: Tensor, C: Tensor, b: Tensor) -> Tensor:
    """Solve C x = b on `support`, with x = 0 elsewhere."""
    index = support.argsort(dim=-1, descending=True, stable=True)[:, : int(support.sum(-1).max())]
    inside = support.gather(-1, index)
    size = index.shape[1]
    block = C.gather(1, index[..., None].expand(-1, -1, C.shape[-1]))
    block = block.gather(2, index[:, None].expand(-1, size, -1))
    if len(C) > 1:  # smaller supports are padded with the identity
        identity = torch.eye(size, dtype=C.dtype, device=C.device)
        block = torch.where(inside[..., None] & inside[:, None], block, identity)
    factor = torch.linalg.cholesky(block)
    x = torch.linalg.solve_triangular(
        factor, (b.gather(-1, index) * inside)[..., None], upper=False
    )
    x = torch.linalg.solve_triangular(factor.mT, x, upper=True)
    return torch.zeros_like(b).scatter(-1, index, x[..., 0])


def _pivot(C: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Block principal pivoting: swap every asset that breaks its optimality condition."""
    support = b > 0
    fewest, patience = b.numel() + 1, _PATIENCE
    while patience:
        x = _solve_on(support, C, b)
        slack = (C @ x[..., None])[..., 0] - b
        wrong = torch.where(support, x, slack) < -_TOLERANCE
        count = int(wrong.sum())
        if count == 0:
            return x, support
        fewest, patience = (count, _PATIENCE) if count < fewest else (fewest, patience - 1)
        support = support ^ wrong
    # Block pivoting can cycle. Lawson and Hanson's method cannot, so it finishes those problems.
    for i in wrong.any(-1).nonzero()[:, 0].tolist():
        factor = torch.linalg.cholesky(C[i])
        target = torch.linalg.solve_triangular(factor, b[i, :, None], upper=False)[:, 0]
        solution, _ = nnls(factor.T.cpu().numpy(), target.cpu().numpy(), maxiter=30 * len(target))
        x[i] = torch.from_numpy(np.asarray(solution)).to(x)
        support[i] = x[i] > 0
    return x, support


def _solve_with_qpth(C: Tensor, b: Tensor) -> Tensor:
    qp = require("qpth.qp", extra="qpth")
    size = b.shape[-1]
    with torch.device(C.device):  # qpth makes tensors without naming a device
        G = -torch.eye(size, dtype=C.dtype)
        none = C.new_empty(0)
        solve = qp.QPFunction(verbose=-1, maxIter=50, notImprovedLim=10, check_Q_spd=False)
        return solve(C, -b, G, C.new_zeros(size), none, none)
