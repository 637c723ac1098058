"""Whole optimisations, beside Sobol search with the same budget."""

import moocore
import pytest
import torch
from botorch.test_functions import Ackley, BraninCurrin, Hartmann
from torch.quasirandom import SobolEngine

from botorch_qhsri import HSRISampling, fit_gp, optimize_qhsri
from tests.support import F64, SEED, unit_box

pytestmark = pytest.mark.closed_loop


def loop(f, d, q, batches, choose, seed=SEED):
    """The outcomes of a campaign, and of Sobol search."""
    sobol = SobolEngine(d, scramble=True, seed=seed).draw(5 * d + q * batches, dtype=F64)
    X = sobol[: 5 * d]
    for _ in range(batches):
        X = torch.cat([X, choose(fit_gp(X, f(X), unit_box(d)), X)])
    return f(X), f(sobol)


def test_hartmann6():
    problem = Hartmann(negate=True)

    def choose(model, _):
        return optimize_qhsri(model, unit_box(6), 25)[0]

    runs = [loop(lambda X: problem(X)[:, None], 6, 25, 6, choose, SEED + i) for i in range(3)]
    ours, sobol = (
        problem.optimal_value - torch.stack(Y).amax((1, 2)) for Y in zip(*runs, strict=True)
    )
    assert ours.mean() < sobol.mean() / 4


@pytest.mark.parametrize("given", [True, False])
def test_branin_currin(given):
    problem = BraninCurrin(negate=True)
    ref_point = problem.ref_point if given else None
    results = loop(
        problem, 2, 20, 4, lambda m, _: optimize_qhsri(m, unit_box(2), 20, ref_point=ref_point)[0]
    )
    ours, sobol = (
        problem.max_hv
        - moocore.hypervolume(Y.numpy(), ref=problem.ref_point.numpy(), maximise=True)
        for Y in results
    )
    assert ours < sobol / 5


def test_sampling_in_a_trust_region_loop():
    problem = Ackley(6, negate=True)
    region = {"length": 0.8, "best": -torch.inf}

    def f(X):
        return problem(15 * X - 5)[:, None]

    def choose(model, X):
        Y = f(X)
        if Y.max() <= region["best"] + 0.2:
            region["length"] /= 2
        region["best"] = Y.max()
        offsets = region["length"] * (torch.rand(2000, 6, dtype=F64) - 0.5)
        candidates = (X[Y.argmax()] + offsets).clamp(0, 1)
        chosen = HSRISampling(model, replacement=False)(candidates, num_samples=15)
        beaten.append((f(chosen) > f(candidates).T).double().mean())
        return chosen

    # The region alone beats Sobol search, so the choices are judged among its own candidates.
    beaten = []
    loop(f, 6, 15, 6, choose)
    assert torch.stack(beaten).mean() > 0.75  # 0.5 at random
