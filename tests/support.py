"""Small models and checks that the generator's tests share."""

import os

import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize

from botorch_qhsri import QHSRIOptions
from botorch_qhsri._loop import proposal, regions, surrogate

QUICK = QHSRIOptions(raw_samples=128, population=8, generations=3)
F64 = torch.float64
SEED = int(os.environ.get("QHSRI_TEST_SEED", "0"))  # the base seed of the `closed_loop` tests


def unit_box(d, **like):
    return torch.tensor([[0.0] * d, [1.0] * d], **{"dtype": F64, **like})


def bowls(U, m=1):
    """`m` concave outputs on the unit cube, with peaks from 0.3 to 0.8 along the diagonal."""
    centres = torch.linspace(0.3, 0.8, m, dtype=U.dtype, device=U.device)
    return -(U[..., None] - centres).square().sum(-2)


def bowl_data(d=3, n=20, m=1, **like):
    U = torch.quasirandom.SobolEngine(d, scramble=True, seed=1).draw(n, dtype=F64).to(**like)
    return U, bowls(U, m)


def bowl_model(d=3, n=20, m=1, bounds=None, **like):
    """A GP of `bowls`, with its initial hyperparameters, on `bounds` or the unit cube."""
    U, Y = bowl_data(d, n, m, **like)
    if bounds is None:
        return SingleTaskGP(U, Y).eval()
    width = torch.where(bounds[1] > bounds[0], bounds[1] - bounds[0], 1.0)
    transform = Normalize(d, bounds=torch.stack([bounds[0], bounds[0] + width]))
    X = bounds[0] + U * (bounds[1] - bounds[0])
    return SingleTaskGP(X, Y, input_transform=transform).eval()


def assert_valid(X, bounds, q, distinct=True):
    assert X.shape == (q, bounds.shape[1])
    assert (X.dtype, X.device, X.requires_grad) == (bounds.dtype, bounds.device, False)
    assert ((bounds[0] <= X) & (bounds[1] >= X)).all()
    if distinct:
        assert len(X.unique(dim=0)) == q


def shared_rows(A, B):
    """How many rows of `A` are in `B`."""
    return int((A[:, None] == B).all(-1).any(-1).sum())


def terms(indices, coefficients, rhs):
    return torch.tensor(indices), torch.tensor(coefficients, dtype=F64), rhs


def spy_on_the_loop(monkeypatch, record):
    """Call `record(name, keywords, result)` for each fit and portfolio of the whole space."""
    in_region = []

    def spy(owner, name, keywords):
        real = getattr(owner, name)

        def wrapper(*args, **kwargs):
            in_region.append(keywords is None)
            try:
                result = real(*args, **kwargs)
            finally:
                in_region.pop()
            if keywords and not any(in_region):
                record(name, keywords(*args, **kwargs), result)
            return result

        monkeypatch.setattr(owner, name, wrapper)

    def request(model, bounds, choices, request, failed):
        return {"model": model, "bounds": bounds, "choices": choices, **vars(request)}

    spy(surrogate, "fit_gp", lambda *_, **keywords: keywords)
    spy(proposal, "Cursor", request)
    spy(proposal, "_portfolio_within", None)
    spy(regions.Local, "estimate", None)
    spy(regions.Regions, "_rank_under_noise", None)
    rank = regions.Regions._rank_under_noise
    monkeypatch.setattr(  # the first ranking is what fits the whole space's model
        regions.Regions, "_rank_under_noise", lambda s, *a: s.whole.fit_all() and rank(s, *a)
    )
