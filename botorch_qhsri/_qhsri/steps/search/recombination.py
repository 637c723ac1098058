"""Candidates between the evaluated designs that reach the best value, or one stretch of a front.

Each of those designs misses the optimum in a direction of its own, so their average misses it by
less. Perturbations and ascents of a model that is less accurate than that do not find such points.
"""

import torch
from torch import Generator, Tensor

from botorch_qhsri._core.random import integers, log_uniform, uniform
from botorch_qhsri._models.posterior.candidates import Candidates
from botorch_qhsri._problem.space.rows import nearest_few
from botorch_qhsri._qhsri.steps.incumbent import Incumbent

_MOST_PARENTS = 20


def recombined(evaluated: Candidates, incumbent: Incumbent, n: int, generator: Generator) -> Tensor:
    """`n x d` random averages, each of the designs with outcomes nearest to a front's point."""
    front, count = incumbent.front, min(_MOST_PARENTS, len(evaluated))
    low, high = front.aminmax(dim=0)
    scale = (high - low).maximum(1e-6 * incumbent.scale[: incumbent.p])
    targets = (front[integers(generator, len(front), n)] - low) / scale
    _, parents = nearest_few(targets, (incumbent.attained(evaluated.mean) - low) / scale, count)
    place = torch.arange(count, device=parents.device)
    weights = -uniform(generator, n, count).clamp(1e-12, 1 - 1e-12).log()  # uniform on the simplex
    weights *= place < log_uniform(generator, 3, _MOST_PARENTS, n, 1)
    return (weights[:, None] @ evaluated.X[parents])[:, 0] / weights.sum(-1, keepdim=True)
