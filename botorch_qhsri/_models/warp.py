"""Outcome warps, and the model that is Gaussian under them."""

from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import Posterior, TransformedPosterior
from torch import Tensor

from botorch_qhsri._models.data import to_unit_cube
from botorch_qhsri._problem.space.rows import nearest

_HUGE = 1e150  # its square is still finite


class OutcomeWarp(OutcomeTransform):
    """For each output, an increasing map that is linear on one side of `knot` and logarithmic on
    the other. With u = (y - knot) / unit, it is u or else -side * log(1 + |u|).

    Args:
        knot, unit: `m` each.
        side: `m`; 1 compresses low values, -1 high ones, and 0 none.
    """

    knot: Tensor
    unit: Tensor
    side: Tensor

    def __init__(self, knot: Tensor, unit: Tensor, side: Tensor) -> None:
        super().__init__()
        for name, values in (("knot", knot), ("unit", unit), ("side", side)):
            self.register_buffer(name, values)

    def warp(self, Y: Tensor) -> Tensor:
        """`... x m` outcomes in the warped space."""
        u = ((Y - self.knot) / self.unit).clamp(-1e300, 1e300)
        u = torch.where(u * self.side < 0, u.sign() * u.abs().log1p(), u)
        return torch.where(Y.isinf(), Y, u)

    def unwarp(self, Z: Tensor) -> Tensor:
        """`... x m` warped values in the outcomes' units."""
        u = torch.where(Z * self.side < 0, Z.sign() * Z.abs().clamp_max(345).expm1(), Z)
        return self.knot + self.unit * u

    def log_slope(self, Z: Tensor) -> Tensor:
        """The logarithm (`... x m`) of the derivative of `unwarp`."""
        return self.unit.log() + (-Z * self.side).clamp(0, 345)

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The median, and the square of `spread`, in the outcomes' units.

        The true moments would be ruled by a far tail, about which the data say nothing.
        """
        return self.unwarp(mean), self.spread(mean, variance).clamp_max(_HUGE).square()

    def spread(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Half the central 68% interval. A float holds it even where none holds its square."""
        deviation = variance.sqrt()
        spread = (self.unwarp(mean + deviation) - self.unwarp(mean - deviation)) / 2
        return torch.where(self.side == 0, deviation * self.unit, spread)

    def forward(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        Z = self.warp(Y)
        return Z, None if Yvar is None else (Yvar.sqrt() * (-self.log_slope(Z)).exp()).square()

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        return self.unwarp(Y), None if Yvar is None else Yvar * (2 * self.log_slope(Y)).exp()

    def subset_output(self, idcs: list[int]) -> "OutcomeWarp":
        return OutcomeWarp(self.knot[idcs], self.unit[idcs], self.side[idcs])

    def untransform_posterior(self, posterior: Posterior, X: Tensor | None = None) -> Posterior:
        return TransformedPosterior(
            posterior,
            self.unwarp,
            lambda mean, _: self.unwarp(mean),
            lambda mean, variance: self.moments(mean, variance)[1],
        )


class WarpedGP(Model):
    """What `fit_gp(warp="auto")` returns when it has warped an output or found penalties.

    Its posterior is in the outcomes' units; see `OutcomeWarp.moments` for its mean and variance.
    Where the nearest design was penalised, the posterior is that design's outcomes.

    Attributes:
        latent: the Gaussian model of the warped outcomes, without the penalised runs.
        outcome_transform: the warp.
        designs, outcomes: the `n x d` and `n x m` runs, if any of them was penalised.
        penalised: `n` flags for those runs.
    """

    designs: Tensor
    outcomes: Tensor
    penalised: Tensor
    bounds: Tensor

    def __init__(
        self, latent: Model, warp: OutcomeWarp, X: Tensor, Y: Tensor, penalised: Tensor, box: Tensor
    ) -> None:
        super().__init__()
        self.latent, self.outcome_transform = latent, warp
        kept = slice(None) if penalised.any() else slice(0)
        self.register_buffer("designs", X[kept])
        self.register_buffer("outcomes", Y[kept])
        self.register_buffer("penalised", penalised[kept])
        self.register_buffer("bounds", box)
        self.eval()

    @property
    def num_outputs(self) -> int:
        return self.latent.num_outputs

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def moments(self, X: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior's moments (`n x m`) at `X` (`n x d`), from those of `latent`."""
        mean, variance = self.outcome_transform.moments(mean, variance)
        penalties = self._penalties(X)
        return torch.where(penalties.isnan(), mean, penalties), variance

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The posterior at `X` (`... x q x d`). A tensor of noise is in the warped space."""
        outputs = list(range(self.num_outputs)) if output_indices is None else output_indices
        warp, penalties = self.outcome_transform.subset_output(outputs), self._penalties(X)
        latent: Any = self.latent.posterior(X, output_indices, observation_noise)

        def unwarp(Z: Tensor, *_: Tensor) -> Tensor:
            known = penalties[..., outputs]
            return torch.where(known.isnan(), warp.unwarp(Z), known).to(Z)

        posterior = TransformedPosterior(
            latent, unwarp, unwarp, lambda *moments: warp.moments(*moments)[1].to(X)
        )
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def _penalties(self, X: Tensor) -> Tensor:
        """`... x m` outcomes of the nearest design where that was penalised, and NaN elsewhere."""
        if len(self.designs) == 0 or X.numel() == 0:
            return X.new_full((*X.shape[:-1], self.num_outputs), torch.nan)
        points = to_unit_cube(X.detach(), self.bounds).reshape(-1, X.shape[-1])
        index = nearest(points, to_unit_cube(self.designs, self.bounds))[1].view(X.shape[:-1])
        return self.outcomes[index].masked_fill(~self.penalised[index, None], torch.nan)


def warp_of(model: Model | None, Y: Tensor) -> OutcomeWarp:
    """The warp of a `model` of outcomes like `Y` (`n x m`), which may be the identity."""
    if isinstance(model, WarpedGP):
        return model.outcome_transform
    zeros = torch.zeros_like(Y[0], dtype=torch.float64)
    return OutcomeWarp(zeros, zeros + 1, zeros)
