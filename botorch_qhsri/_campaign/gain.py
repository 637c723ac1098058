"""How much the next batch can be expected to improve the answer."""

import math

import moocore
import numpy as np
import torch
from torch import Tensor

from botorch_qhsri._campaign.held_out import unpredicted_outputs
from botorch_qhsri._campaign.leaders import Standings
from botorch_qhsri._core.random import make_generator, normal
from botorch_qhsri._errors import NoResultError
from botorch_qhsri._loop.initial import are_all_equal
from botorch_qhsri._loop.planner import Planner
from botorch_qhsri._loop.state import Snapshot
from botorch_qhsri._loop.surrogate import Surrogate
from botorch_qhsri._problem.named import NamedSpace
from botorch_qhsri._problem.objectives import Objectives
from botorch_qhsri._problem.outcomes import infer_ref_point
from botorch_qhsri._problem.targets import Indifferent

MOST_FOR_VOLUME = 4  # objectives; with more, the hypervolume takes too long
MOST_DESIGNS = 1000  # of a batch, in one joint draw. The first ones promise most
_DRAWS, _FRONT_DRAWS = 1024, 64
_RIVALS = 128  # evaluated designs whose estimates a noisy batch may change


def refusal(objectives: Objectives) -> str:
    """Why a problem has no gain to speak of, or else ""."""
    if isinstance(objectives.keywords.get("posterior_transform"), Indifferent):
        return "a study with limits alone has no objective"
    if (count := len(objectives.maximize)) > MOST_FOR_VOLUME:
        return f"a hypervolume is computed for up to {MOST_FOR_VOLUME} objectives, not {count}"
    return ""


def expected_gain(
    planner: Planner, state: Snapshot, q: int, named: NamedSpace | None
) -> float | None:
    """`Optimizer.expected_gain`: the mean over joint draws of what the batch would reveal."""
    objectives, domain = planner.objectives, planner.domain
    if len(state.X) == 0 or are_all_equal(state.Y):
        return None
    with planner._lock, torch.inference_mode(False):
        if (planned := planner.preview(state, q)) is None or _is_guessing(planner, state):
            return None
        try:
            standings = Standings(planner, state, named)
        except NoResultError:
            return None
        if not len(runs := np.vstack([np.reshape(planned, (-1, domain.d)), state.pending])):
            return 0.0
        designs, first, repeats = np.unique(runs, axis=0, return_index=True, return_counts=True)
        kept = first.argsort()[:MOST_DESIGNS]
        X, counts = (domain.tensor(values[kept]).double() for values in (designs, repeats))

        is_front = len(objectives.maximize) > 1
        rows, _ = standings.best(1 if is_front else _RIVALS)
        before, draws = standings.Y[rows].double(), _FRONT_DRAWS if is_front else _DRAWS
        if planner.settings.noisy:
            rivals = standings.X[rows[:: math.ceil(len(rows) / _RIVALS)]].double()
            X, counts = torch.cat([X, rivals]), torch.cat([counts, counts.new_zeros(len(rivals))])
            after = _outcomes(planner, state, X, counts, draws)
            before, after = after[0, -len(rivals) :], after[1:]
        else:
            after = _outcomes(planner, state, X, counts, draws)[1:]
            after = torch.cat([after, before.expand(draws, -1, -1)], 1)
    return _improvement(objectives, before, after, standings.Y.double())


def _is_guessing(planner: Planner, state: Snapshot) -> bool:
    if planner.objectives.observations is not None:
        return False
    unpredicted = unpredicted_outputs(planner._surrogate(state))
    return bool(set(unpredicted) & set(planner.objectives.outcomes.objective_outputs))


def _outcomes(planner: Planner, state: Snapshot, X: Tensor, runs: Tensor, draws: int) -> Tensor:
    """`_revealed` with the user's signs, from the region's model where that reaches."""
    regions, generator = planner.regions(state), make_generator(0, X.device)
    errors = normal(generator, regions.whole.num_outputs, len(X), draws // 2)
    errors = torch.cat([torch.zeros_like(errors[..., :1]), errors, -errors], -1)
    parts = [(regions.whole, X, torch.ones_like(runs, dtype=torch.bool))]
    if (local := regions.local) is not None:
        near = local.reaches(X)
        parts = [(regions.whole, X, ~near), (local.surrogate, local.region.to_local(X), near)]
    Y = X.new_empty(errors.shape[::-1])
    for surrogate, U, own in parts:
        if own.any():
            Y[:, own] = _revealed(surrogate, U[own], runs[own], errors[:, own])
    return Y * planner.objectives.signs


@torch.no_grad()
def _revealed(surrogate: Surrogate, X: Tensor, runs: Tensor, errors: Tensor) -> Tensor:
    """Draws (`s x n x m`) of the estimates at `X` (`n x d`), once each has had its `runs` (`n`).

    Without noise, these are the results themselves, with the detail that the model takes for
    noise. `errors` (`m x n x s`) are standard normal.
    """
    posterior = surrogate.latent_posterior
    covariance, noise = posterior.covariance(X).double(), posterior.noise(X).T.double()
    run = runs > 0
    values, vectors = torch.linalg.eigh(
        covariance[:, run][..., run] + (noise[:, run] / runs[run]).diag_embed()
    )
    if surrogate.is_noisy:
        is_resolved = values > 1e-10 * values[:, -1:]
        root = covariance[..., run] @ (vectors * values.rsqrt().where(is_resolved, 0)[:, None])
    else:
        root = vectors * values.clamp_min(0).sqrt()[:, None]
    Z = posterior.mean(X).double() + (root @ errors[:, run]).permute(2, 1, 0)
    return surrogate.in_own_units(X, Z, torch.zeros_like(Z))[0]


def _improvement(objectives: Objectives, before: Tensor, after: Tensor, Y: Tensor) -> float | None:
    """From outputs `before` (`k x m`) to draws `after` (`s x n x m`). `Y` has all the results."""
    if not (is_feasible := objectives.feasible(before)).any():
        return None
    gains, rows = objectives.gains(before[is_feasible]), after.flatten(0, 1)
    drawn = objectives.gains(rows).masked_fill(~objectives.feasible(rows)[:, None], -torch.inf)
    drawn = drawn.unflatten(0, after.shape[:2])
    if gains.shape[1] == 1:  # under noise, a draw may leave nothing feasible
        best = drawn.amax(1).clamp_min(gains.min())
        return max(float((best - gains.max()).mean()), 0.0)
    if (reference := objectives.keywords.get("ref_point")) is None:
        reference = infer_ref_point(objectives.gains(Y), objectives.feasible(Y))
    corner = reference.double().cpu().numpy()
    now, *later = (
        moocore.hypervolume(np.maximum(front, corner), ref=corner, maximise=True)
        for front in (gains.cpu().numpy(), *drawn.cpu().numpy())
    )
    return max(float(np.mean(later)) / now - 1, 0.0) if now > 0 else None
