"""The paper's batch criterion as a BoTorch acquisition function."""

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.utils.transforms import concatenate_pending_points, t_batch_mode_transform
from torch import Tensor

from botorch_qhsri._checks import as_bounds, as_designs
from botorch_qhsri._core.random import make_generator, sobol
from botorch_qhsri._core.sharpe import shared_volume, sharpe_ratio
from botorch_qhsri._models.posterior import read_posterior
from botorch_qhsri._models.posterior.models import evaluating, model_tensor, training_runs, unwrap
from botorch_qhsri._qhsri.steps.front import trade_off

_PROBES = 1024
_MARGIN = 0.2
_SOFTNESS = 100.0  # sharpness of the bends that keep gains between 0 and 1


class qHypervolumeSharpeRatio(AcquisitionFunction):
    """The hypervolume Sharpe ratio of `q` designs that are held in equal parts.

    Each design is an asset whose coordinates are its posterior means and deviation. This scores
    or polishes a small batch; `optimize_qhsri` is far faster at finding one.

    Args:
        model: a fitted BoTorch model. It is read now, so build a new function after a refit.
        bounds: `2 x d`. The reference and ideal points lie 20% beyond the range of the assets
            over this box, which by default is the one around the training inputs.
        posterior_transform: defines the objectives; by default they are the model's outputs.
        X_pending: `n x d` running designs, which join every batch.

    Attributes:
        ref_point, ideal_point: the `p + 1` corners of the assets' space.

    Example:
        >>> from botorch.models import SingleTaskGP
        >>> X = torch.rand(12, 2, dtype=torch.float64)
        >>> acquisition = qHypervolumeSharpeRatio(SingleTaskGP(X, X.sum(-1, keepdim=True)))
        >>> acquisition(torch.rand(7, 4, 2, dtype=torch.float64)).shape
        torch.Size([7])
    """

    def __init__(
        self,
        model: Model,
        bounds: Tensor | None = None,
        *,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(unwrap(model))
        with evaluating(model):
            box = None if bounds is None else as_bounds(bounds, model_tensor(model)).double()
            runs = training_runs(model, None if box is None else box.shape[1], "bounds")
            designs = [rows for rows, _ in runs]
            if box is None and not designs:
                raise ValueError("bounds=None needs a model that keeps its training inputs.")
            box = torch.stack(torch.cat(designs).aminmax(dim=0)) if box is None else box
            unit = sobol(make_generator(0, box.device), _PROBES, box.shape[1])
            probes = torch.cat([box[0] + unit * (box[1] - box[0]), *designs])
            width = torch.where(box[1] > box[0], box[1] - box[0], 1.0)
            self._posterior, _ = read_posterior(
                model, probes[:1].expand(2, -1), probes[_PROBES:], width, posterior_transform
            )
            mean, variance = self._posterior.moments(probes)
        self._scale = self._posterior.prior_variance(variance).sqrt()
        low, high = trade_off(mean, variance, self._scale).aminmax(dim=0)
        margin = torch.where(high > low, _MARGIN * (high - low), 1.0)
        self.ref_point, self.ideal_point = low - margin, high + margin
        self._d = box.shape[1]
        if X_pending is not None:
            X_pending = as_designs("X_pending", X_pending, self._d, model_tensor(model))
        self.set_X_pending(X_pending)

    @concatenate_pending_points
    @t_batch_mode_transform(assert_output_shape=False)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """The Sharpe ratio (`batch_shape`) of each batch in `X` (`batch_shape x q x d`)."""
        if X.shape[-1] != self._d:
            raise ValueError(f"X must have d={self._d} columns, got shape {tuple(X.shape)}.")
        mean, variance = self._posterior.moments(X.reshape(-1, self._d).double())
        assets = trade_off(mean, variance, self._scale).view(*X.shape[:-1], -1)
        unit = (assets - self.ref_point) / (self.ideal_point - self.ref_point)
        softplus = torch.nn.functional.softplus
        gains = softplus(unit, _SOFTNESS) - softplus(unit - 1, _SOFTNESS)
        equal_parts = gains.new_full(X.shape[:-1], 1 / X.shape[-2])
        return sharpe_ratio(shared_volume(gains), equal_parts).to(X.dtype)
