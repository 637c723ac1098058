"""From a user's model, posterior transform and outcome constraints to a `MarginalPosterior`."""

from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from scipy.linalg import block_diag
from torch import Tensor

from botorch_qhsri._models import LocalGP, ReplicatedGP
from botorch_qhsri._models.misfit import MisfitGP
from botorch_qhsri._models.posterior.exact import ExactOutputs
from botorch_qhsri._models.posterior.general import GeneralOutputs
from botorch_qhsri._models.posterior.local import LocalOutput
from botorch_qhsri._models.posterior.marginal import MarginalPosterior
from botorch_qhsri._models.posterior.misfit import MisfitOutput
from botorch_qhsri._models.posterior.models import (
    LinearOutputs,
    evaluating,
    members,
    model_tensor,
    task_column,
    training_runs,
    unwrap,
)
from botorch_qhsri._models.posterior.predictor import Predictor
from botorch_qhsri._models.posterior.sampled import Sampled, SampledObjectives
from botorch_qhsri._models.posterior.training import Training, is_plain
from botorch_qhsri._problem.outcomes import OutcomeConstraints, Outcomes

_MAX_LANDMARKS = 4096


def read_posterior(
    model: Any,
    example: Tensor,
    designs: Tensor,
    scale: Tensor,
    posterior_transform: Any = None,
    outcome_constraints: OutcomeConstraints | None = None,
) -> tuple[MarginalPosterior, Tensor]:
    """The posterior about the objectives and the `c` constrained outputs, and their `2 x c` limits.

    The model is in eval mode. `example` holds a valid design twice, `designs` the evaluated ones,
    and `scale` each column's range.
    """
    reader = _Reader(unwrap(model), example, designs, scale)
    outputs = model.weights if isinstance(model, LinearOutputs) else reader.count
    outcomes = Outcomes.read(outputs, example, posterior_transform, outcome_constraints)
    parts, matrix = reader.combine(outcomes.weights)
    offset = outcomes.offset
    if outcomes.transform is not None:
        part = reader.transformed(outcomes.transform)
        parts, matrix = [part, *parts], block_diag(np.eye(part.num_outputs), matrix)
    is_identity = len(parts) == 1 and parts[0].is_exact and not offset
    is_identity = is_identity and np.array_equal(matrix, np.eye(len(matrix)))
    weights, offsets = (
        example.new_tensor(values, dtype=torch.float64)
        for values in (matrix, offset * np.eye(matrix.shape[1])[0])
    )
    posterior = MarginalPosterior(tuple(parts), weights, offsets, is_identity)
    return posterior, outcomes.limits


def marginal_moments(model: Any, X: Tensor) -> tuple[Tensor, Tensor]:
    """The latent mean and variance (each `n x m`) of any model at `X` (`n x d`), in chunks."""
    with evaluating(unwrap(model)):
        points = X.detach().double()
        runs = training_runs(unwrap(model), X.shape[1], "X")
        designs = torch.cat([points[:0], *(rows for rows, _ in runs)])
        example = torch.cat([points[:1], designs[:1]])[:1].expand(2, -1)
        posterior, _ = read_posterior(model, example, designs, points.new_ones(X.shape[1]))
        mean, variance = posterior.moments(points)
    return mean.to(X.dtype), variance.to(X.dtype)


class _Reader:
    """Builds predictors for the outputs that matter, each by the fastest path that is safe."""

    def __init__(self, model: Any, example: Tensor, designs: Tensor, scale: Tensor) -> None:
        self.model, self._scale = model, scale
        self._landmarks = designs[:: len(designs) // _MAX_LANDMARKS + 1]
        like = model_tensor(model)
        self._example = example if like is None else example.to(like.dtype)
        self._members = [(member, self._count(member)) for member in members(model)]
        self.count = sum(count for _, count in self._members)

    def general(self, model: Any, transform: Any = None) -> GeneralOutputs:
        return GeneralOutputs(model, transform, self._example, self._landmarks, self._scale)

    def transformed(self, transform: Any) -> Predictor:
        """The objectives that a user's transform, or Monte Carlo objective, gives."""
        if not isinstance(transform, Sampled):
            return self.general(self.model, transform)
        outputs = self.general(self.model, transform.transform)
        return SampledObjectives(outputs, transform, self._example)

    def combine(self, rows: np.ndarray) -> tuple[list[Predictor], np.ndarray]:
        """Independent predictors, and the weights (`m x k`) that give `rows` (`k x count`)."""
        parts: list[Predictor] = []
        blocks = [rows.T[:0]]
        plain: dict[int, Training] = {}
        stop = 0
        for member, count in self._members:
            start, stop = stop, stop + count
            block = rows.T[start:stop]
            used = np.flatnonzero(block.any(-1)).tolist()
            if isinstance(member, ReplicatedGP):
                for group in _alike({i: Training.of(member.latent_models[i], 0) for i in used}):
                    noise = partial(_noise_of, member, self._example.dtype, list(group))
                    parts.append(ExactOutputs(Training.stack(list(group.values())), noise))
                    blocks.append(block[list(group)])
            elif isinstance(member, LocalGP):
                parts += [LocalOutput(member, i) for i in used]
                blocks.append(block[used])
            elif isinstance(member, MisfitGP):
                parts.append(MisfitOutput(member))
                blocks.append(block)
            elif is_plain(member, self._example):
                plain |= {start + i: Training.of(member, i) for i in used}
            elif used:
                # A sum of outputs that may be correlated is left to the model's joint posterior.
                summed = (block != 0).sum(0) > 1
                for column in np.flatnonzero(summed):
                    weights = self._example.new_tensor(block[:, column])
                    parts.append(self.general(member, ScalarizedPosteriorTransform(weights)))
                    blocks.append(np.eye(len(rows))[column, None])
                if (block * ~summed).any():
                    parts.append(self.general(member))
                    blocks.append(block * ~summed)
                    if parts[-1].num_outputs != count:
                        raise ValueError(
                            f"model.num_outputs is {count}, but its posterior has "
                            f"{parts[-1].num_outputs} outputs."
                        )
        for group in _alike(plain):
            parts.append(ExactOutputs(Training.stack(list(group.values()))))
            blocks.append(rows.T[list(group)])
        if len(rows) and not parts:
            raise ValueError("posterior_transform has no weight other than 0.")
        return parts, np.concatenate(blocks)

    def _count(self, member: Any) -> int:
        if task_column(member) is not None:
            with_task = self._example.shape[1] > member.num_non_task_features
            return 1 if with_task else member.num_outputs
        try:
            return member.num_outputs
        except (AttributeError, NotImplementedError):  # a model need not declare it
            return self.general(member).num_outputs


def _alike(outputs: dict[int, Training]) -> list[dict[int, Training]]:
    """`outputs` in groups that can be computed together."""
    groups: dict[int, dict[int, Training]] = {}
    for index, data in outputs.items():
        first = next((i for i in groups if outputs[i].is_like(data)), index)
        groups.setdefault(first, {})[index] = data
    return list(groups.values())


def _noise_of(model: Any, dtype: torch.dtype, outputs: list[int], X: Tensor) -> Tensor:
    return model.noise_variance(X.to(dtype))[:, outputs].double()
