"""Whether another device fits and chooses as the CPU does. See `experiments.speed`."""

from collections.abc import Iterator

import torch
from torch import Tensor

from benchmarks.experiments.timing import Bench, relative_error
from botorch_qhsri import fit_gp, optimize_qhsri, optimize_qhsri_discrete
from botorch_qhsri._models.posterior import marginal_moments

# In deviations of the outcomes. Rounding may end a fit a step earlier, and seeds differ by device.
MOST_IN_MEANS, MOST_IN_BATCH = 0.02, 0.1
# Each has its outputs, and keywords of `fit_gp` and of `optimize_qhsri`.
CASES: dict[str, tuple[int, dict, dict]] = {
    "one objective": (1, {}, {}),
    "two objectives": (2, {}, {}),
    "an outcome constraint": (2, {}, {"outcome_constraints": {1: (-0.5, None)}}),
    "noise and replicates": (1, {"noisy": True}, {"replicate": True}),
    "LocalGP": (1, {"max_exact_designs": 0}, {}),
    "a pool": (1, {}, {}),
}
_D = 4


def agreement(bench: Bench) -> Iterator[dict]:
    for name in CASES:
        ours, theirs = (_step(bench, name, device) for device in ("cpu", bench.device))
        yield {"case": name} | compared(ours, theirs)


def compared(ours: tuple[Tensor, Tensor], theirs: tuple[Tensor, Tensor]) -> dict:
    """Of the CPU's and the device's means (`n x m`), and true outcomes of their batches."""
    means = relative_error(theirs[0], ours[0])
    batch = float(((ours[1].amax(0) - theirs[1].amax(0)) / ours[0].std(0))[0])
    agrees = means <= MOST_IN_MEANS and batch <= MOST_IN_BATCH
    return {"means": means, "batch": batch, "agrees": agrees}


def _bowls(X: Tensor) -> Tensor:
    return -torch.stack([(X - centre).square().sum(-1) for centre in (0.3, 0.7)], -1)


def _step(bench: Bench, name: str, device: str | torch.device) -> tuple[Tensor, Tensor]:
    outputs, fitting, choosing = CASES[name]
    generator, n = torch.Generator().manual_seed(0), 60 if bench.small else 800
    X, points = torch.rand(2, n, _D, generator=generator, dtype=torch.float64)
    noise = 0.05 * torch.randn(n, 1, generator=generator) * fitting.get("noisy", False)
    Y, bounds = _bowls(X)[:, :outputs] + noise, X.new_tensor([[0.0] * _D, [1.0] * _D]).to(device)
    model = fit_gp(X.to(device), Y.to(device), bounds, **fitting)
    if name == "a pool":
        batch, _ = optimize_qhsri_discrete(model, points.to(device), 20, seed=0)
    else:
        batch, _ = optimize_qhsri(model, bounds, 20, seed=0, **choosing)
    return marginal_moments(model, points.to(device))[0].cpu(), _bowls(batch.cpu())
