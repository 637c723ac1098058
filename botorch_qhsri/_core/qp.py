"""The Sharpe problem as a quadratic programme.

For a Gram matrix P with diagonal r, the weights are y / sum(y), where y minimises
y'Py / 2 - r'y over y >= 0. All tensors here are float64.
"""

import numpy as np
import torch
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.optimize import nnls
from torch import Tensor

from botorch_qhsri._extras import require

SOLVERS = ("auto", "qpth")
_PATIENCE = 6  # pivoting steps without progress before the safeguard takes over
_TOLERANCE = 1e-11
MOST_ON_HOST = 512  # assets of a single problem: one transfer then beats a sync for each step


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
    x = _solve(C, b, solver, ridge)
    return x.clamp_min(0) * live * top / root


def _solve(C: Tensor, b: Tensor, solver: str, ridge: float) -> Tensor:
    definite = C + torch.diag_embed(torch.where(b > 0, ridge, torch.ones_like(b)))
    try:
        if solver == "qpth":
            _require_finite(bool(definite.isfinite().all()))
            torch.linalg.cholesky(definite.detach())  # qpth would go on with any matrix
            return _solve_with_qpth(definite, b)
        if len(C) == 1 and b.shape[1] <= MOST_ON_HOST:
            x = _solve_on_host(definite[0].detach(), b[0].detach())[None]
        else:
            x = _pivot(definite.detach(), b.detach())
        if C.requires_grad:
            x = _solve_on(x > 0, int((x > 0).sum(-1).max()), definite, b)[0]
        return x
    except (torch.linalg.LinAlgError, np.linalg.LinAlgError):
        return _solve(C, b, solver, max(100 * ridge, 1e-13))


def _require_finite(is_finite: bool) -> None:
    if not is_finite:
        raise ValueError("The assets' shared volumes hold NaN or infinity.")


def _solve_on(support: Tensor, size: int, C: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Solve C x = b on supports of at most `size`, with x = 0 elsewhere; and flag failures."""
    index = support.byte().argsort(dim=-1, descending=True, stable=True)[:, :size]
    inside = support.gather(-1, index)
    block = C.gather(1, index[..., None].expand(-1, -1, C.shape[-1]))
    block = block.gather(2, index[:, None].expand(-1, size, -1))
    if len(C) > 1:  # smaller supports are padded with the identity
        identity = torch.eye(size, dtype=C.dtype, device=C.device)
        block = torch.where(inside[..., None] & inside[:, None], block, identity)
    factor, failed = torch.linalg.cholesky_ex(block)
    right = (b.gather(-1, index) * inside)[..., None]
    x = torch.linalg.solve_triangular(factor, right, upper=False)
    x = torch.linalg.solve_triangular(factor.mT, x, upper=True)
    return torch.zeros_like(b).scatter(-1, index, x[..., 0]), failed


def _pivot(C: Tensor, b: Tensor) -> Tensor:
    """Block principal pivoting: swap every asset that breaks its optimality condition."""
    _require_finite(bool(C.isfinite().all()))
    support = b > 0
    size = b.shape[1] if len(C) > 1 else int(support.sum())
    fewest, patience = b.numel() + 1, _PATIENCE
    while patience:
        x, failed = _solve_on(support, size, C, b)
        slack = (C @ x[..., None])[..., 0] - b
        wrong = torch.where(support, x, slack) < -_TOLERANCE
        support = support ^ wrong
        count, size, failures = torch.stack(
            [wrong.sum(), support.sum(-1).max(), failed.sum()]
        ).tolist()
        if failures:
            raise torch.linalg.LinAlgError("The Gram matrix is not positive definite.")
        if count == 0:
            return x
        fewest, patience = (count, _PATIENCE) if count < fewest else (fewest, patience - 1)
    # Block pivoting can cycle. The host finishes those problems.
    for i in wrong.any(-1).nonzero()[:, 0].tolist():
        x[i] = _solve_on_host(C[i], b[i])
    return x


def _solve_on_host(C: Tensor, b: Tensor) -> Tensor:
    """One problem, for one transfer whatever the number of steps."""
    both = torch.cat([C, b[None]]).cpu().numpy()
    _require_finite(np.isfinite(both).all())
    return torch.from_numpy(_pivot_one(both[:-1], both[-1])).to(C)


def _pivot_one(C: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`_pivot` in NumPy. If it cycles, Lawson and Hanson's method, which cannot."""
    support, fewest, patience = b > 0, len(b) + 1, _PATIENCE
    while patience:
        x, held = np.zeros_like(b), np.flatnonzero(support)
        if len(held):
            factor = cho_factor(C[held][:, held], overwrite_a=True, check_finite=False)
            x[held] = cho_solve(factor, b[held], check_finite=False)
        wrong = np.where(support, x, C @ x - b) < -_TOLERANCE
        if (count := int(wrong.sum())) == 0:
            return x
        support ^= wrong
        fewest, patience = (count, _PATIENCE) if count < fewest else (fewest, patience - 1)
    root = np.linalg.cholesky(C)
    target = solve_triangular(root, b, lower=True, check_finite=False)
    return nnls(root.T, target, maxiter=100 * len(b))[0]


def _solve_with_qpth(C: Tensor, b: Tensor) -> Tensor:
    qp = require("qpth.qp", extra="qpth")
    size = b.shape[-1]
    with torch.device(C.device):  # qpth makes tensors without naming a device
        G = -torch.eye(size, dtype=C.dtype)
        none = C.new_empty(0)
        solve = qp.QPFunction(verbose=-1, maxIter=50, notImprovedLim=10, check_Q_spd=False)
        return solve(C, -b, G, C.new_zeros(size), none, none)
