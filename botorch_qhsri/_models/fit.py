"""One call from raw runs to a fitted model that suits them."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from botorch.models import ModelListGP
from botorch.models.model import Model

from botorch_qhsri._checks import as_count, as_flag
from botorch_qhsri._models.data import read_runs
from botorch_qhsri._models.estimate import estimate_outputs
from botorch_qhsri._models.local import LocalGP
from botorch_qhsri._models.replicated import ReplicatedGP
from botorch_qhsri._models.stock import exact_jitter, single_task_gp
from botorch_qhsri._models.warp import WarpedGP
from botorch_qhsri._models.warp_choice import fit_warped, read_warp, units_of

_LARGEST = 1e150


def fit_gp(
    X: Any,
    Y: Any,
    bounds: Any,
    noisy: bool = False,
    *,
    Yvar: Any = None,
    kernel: str = "auto",
    cat_dims: Iterable[int] | None = None,
    warm_start: Model | None = None,
    seed: int | None = None,
    max_exact_designs: int = 3000,
    warp: str | bool = False,
) -> Model:
    """Fit a Gaussian process to raw runs, repeats included.

    Inputs and outcomes are scaled internally. The same arguments give the same model, and the
    global random state is left alone.

    Args:
        X: `N x d` designs, one row for each run. The model takes their dtype and device.
        Y: `N x m` outcomes, or `N` for one output. NaN marks a missing outcome.
        bounds: `2 x d` lower and upper bounds. They set each variable's scale, and designs may lie
            outside them.
        noisy: True if a design's outcome varies from run to run. The noise is then learnt as a
            function of the design. If False, the runs of a design are averaged.
        Yvar: `N x m` known variances of the runs, NaN where the noise is to be learnt. Giving
            them implies `noisy=True`.
        kernel: "matern52", "rbf", or "auto" for whichever makes each output more probable.
        cat_dims: The columns whose values are unordered categories.
        warm_start: An earlier result of `fit_gp`. Its hyperparameters compete with fresh starting
            points, so a poor earlier fit is not inherited.
        seed: Picks the designs that set the hyperparameters when there are more than 400.
        max_exact_designs: With more distinct designs than this, the result is a `LocalGP`.
            An exact GP takes at most 20,000.
        warp: "auto" for outcomes that may be skewed or hold penalties. Runs far below all the
            others are then set aside as penalised, and each output gets whichever increasing
            transform, or none, predicts its order best. Higher is better. Under noise, only values
            below all the runs of the leading designs are transformed.

    Returns:
        A fitted model in eval mode. Up to `max_exact_designs` it is a `ReplicatedGP` for noisy
        data, and otherwise a `SingleTaskGP`, or a `ModelListGP` of them for several outputs.
        If anything was warped or set aside, that model is the result's attribute `latent`.
        So it is for outcomes below 1e-50 or above 1e100 (in float32, 1e-15 and 1e17), which are
        modelled in a unit of their own size.

    Example:
        >>> import torch
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64).repeat(20).unsqueeze(-1)
        >>> noise = torch.randn(160, 1, generator=torch.Generator().manual_seed(0))
        >>> model = fit_gp(X, 4 * X + 0.1 * noise, bounds=[[0], [1]], noisy=True)
        >>> type(model).__name__, len(model.designs)
        ('ReplicatedGP', 8)
        >>> round(model.posterior(X.new_tensor([[0.5]])).mean.item(), 1)
        2.0
    """
    noisy = as_flag("noisy", noisy) or Yvar is not None
    max_exact_designs = as_count("max_exact_designs", max_exact_designs, minimum=0)
    runs = read_runs(X, Y, Yvar, bounds, cat_dims)
    warm_start = warm_start.latent if isinstance(warm_start, WarpedGP) else warm_start
    options: dict[str, Any] = {"kernel": kernel, "warm_start": warm_start, "seed": seed}
    if (warps := read_warp(warp)) or (units_of(runs.Y, runs.designs.dtype) != 1).any():
        fit = partial(fit_gp, noisy=noisy, max_exact_designs=max_exact_designs, **options)
        return fit_warped(fit, runs, noisy, [int(warps)] * runs.Y.shape[1])
    if (largest := float(runs.Y.nan_to_num().abs().max())) > _LARGEST:
        raise ValueError(
            f"Y holds a value of size {largest:g}, whose square overflows. Use NaN for a failed "
            "run, or warp='auto' if it is a penalty."
        )
    options |= {"bounds": runs.bounds, "cat_dims": runs.cat_dims}
    if len(runs.designs) > max_exact_designs:
        return LocalGP(runs.designs[runs.group], runs.Y, runs.Yvar, noisy=noisy, **options)
    if noisy:
        return ReplicatedGP(runs.designs[runs.group], runs.Y, runs.Yvar, **options)
    estimates = estimate_outputs(runs, False, kernel, warm_start, seed, exact_jitter(runs))
    members = [single_task_gp(runs, estimate, fixed_noise=False) for estimate in estimates]
    model: Any = members[0] if len(members) == 1 else ModelListGP(*members).eval()
    model._fitted_priors = [estimate.prior for estimate in estimates]
    return model
