"""From a campaign's data to its model, and from the model to a plan."""

import threading
import warnings
from collections import Counter
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from botorch_qhsri._errors import QHSRIWarning
from botorch_qhsri._loop.curves import Curves
from botorch_qhsri._loop.initial import ALL_EQUAL, InitialPlan, are_all_equal, results_needed
from botorch_qhsri._loop.measured import with_all_runs
from botorch_qhsri._loop.plans import Plan, PortfolioPlan
from botorch_qhsri._loop.proposal import Proposal
from botorch_qhsri._loop.regions import Regions
from botorch_qhsri._loop.settings import Settings
from botorch_qhsri._loop.state import Design, Snapshot
from botorch_qhsri._loop.surrogate import Surrogate, Table
from botorch_qhsri._problem.domain import Domain
from botorch_qhsri._problem.objectives import Objectives
from botorch_qhsri._problem.observed import RunCounts

_INITIAL, _FIT, _PORTFOLIO = range(3)  # independent random streams


class Planner:
    """Does the slow work. Its methods may be called from several threads, and take turns.

    Every seed is a function of the campaign's seed and of how far the campaign has come, so
    a resumed campaign goes on to new random numbers without storing a generator's state.
    """

    def __init__(
        self, domain: Domain, objectives: Objectives, settings: Settings, seed: int
    ) -> None:
        self.domain, self.objectives, self.settings, self.seed = domain, objectives, settings, seed
        self.plan: Plan | None = None
        self._initial: InitialPlan | None = None
        self._all_equal = False  # whether that alone keeps the initial design going
        self._fitted: tuple[int, Surrogate] | None = None
        self._curves: tuple[int, Curves] | None = None
        self._regions: Regions | None = None
        self._earlier: Regions | None = None  # the latest that a plan had fitted
        self._lock = threading.RLock()

    def replan(self, state: Snapshot, count: int) -> bool:
        """Make `plan` current for `state`, with about `count` evaluations queued.

        False means that nothing is left to propose.
        """
        with self._lock, torch.inference_mode(False):
            plan = self.plan
            if plan is None or plan.revision != state.revision:
                plan = self._new_plan(state)
            more = len(plan) >= count or plan.extend(count - len(plan))
            plan.handed_out = 0
            self.plan = plan
            return more or bool(plan)

    def preview(self, state: Snapshot, count: int) -> list[Design] | None:
        """What a new plan would start with, or None while it would only fill the space."""
        with self._lock, torch.inference_mode(False):
            earlier, plan = self._earlier, self._new_plan(state)
            self._earlier = earlier  # looking must not change later designs
            if plan is self._initial:
                return None
            plan.extend(count)
            return plan.take(count, Counter(), Counter())

    def may_be_outgrown(self, plan: Plan, revision: int, succeeded: int) -> bool:
        """Whether `plan` fills the space, although the results since may suffice for a model."""
        is_stale = plan is self._initial and plan.revision != revision
        return is_stale and not self._all_equal and succeeded >= self._wanted(stragglers=0)

    def forget(self) -> None:
        """Drop the plans, after designs were taken from them and not used."""
        self.plan = self._initial = None

    def estimate(self, state: Snapshot, X: Tensor) -> tuple[Tensor, Tensor]:
        """The latent mean and deviation (each `n x m`) at `X`, with the user's signs."""
        with self._lock, torch.inference_mode(False):
            source = self.regions(state) if self.settings.noisy else self._surrogate(state)
            mean, deviation = source.estimate(X)
        return mean.to(X.dtype) * self.objectives.signs, deviation.to(X.dtype)

    def predict(self, state: Snapshot, X: Tensor) -> tuple[Tensor, Tensor]:
        """`estimate`, with the outputs that are observed in place of their misfit."""
        if (observations := self.objectives.observations) is None:
            return self.estimate(state, X)
        with self._lock, torch.inference_mode(False):
            if self._curves is None or self._curves[0] != state.revision:
                self._curves = (
                    state.revision,
                    Curves(observations, state, self.domain, self.settings),
                )
            mean, deviation = self._curves[1].estimate(X)
        if self.objectives.num_outputs == len(observations):
            return mean, deviation
        others = self.estimate(state, X)
        return torch.cat([mean, others[0][:, 1:]], 1), torch.cat([deviation, others[1][:, 1:]], 1)

    def regions(self, state: Snapshot) -> Regions:
        with self._lock:
            surrogate, domain = self._surrogate(state), self.domain
            if self._regions is None:
                choices = None if domain.choices is None else domain.choices[domain.in_space]
                request = replace(domain.request, **self.objectives.keywords)
                self._regions = Regions(
                    surrogate, domain.bounds, choices, request, earlier=self._earlier
                )
            return self._regions

    def _seeds(self, stream: int, position: tuple[int, ...], count: int = 1) -> list[int]:
        sequence = np.random.SeedSequence(self.seed, spawn_key=(stream, *position))
        return sequence.generate_state(count).tolist()

    def _new_plan(self, state: Snapshot) -> Plan:
        domain, settings = self.domain, self.settings
        if self._initial is None:
            (seed,) = self._seeds(_INITIAL, ())
            self._initial = InitialPlan(
                domain, seed, settings.initial_replicates, settings.num_initial
            )
        good, bad = (self._run_counts(X) for X in (state.X, state.failed))
        self._initial.told = good.X
        is_ready = self._is_ready(good, bad, self._initial, self._wanted(state.stragglers))
        was_said, self._all_equal = self._all_equal, is_ready and are_all_equal(state.Y)
        if self._all_equal and not was_said:
            warnings.warn(ALL_EQUAL, QHSRIWarning, stacklevel=2)
        if self._all_equal or not is_ready:
            self._initial.revision = state.revision
            return self._initial
        # Out are the designs that have only ever failed, or that have had all their replicates.
        spent = [domain.avoid, bad.X[good.at(bad.X) == 0]]
        if domain.replication.most is not None:
            spent.append(good.X[good.counts + bad.at(good.X) >= domain.caps(good.X)])
        caps = domain.replication.most
        caps = caps[domain.in_space] if isinstance(caps, Tensor) else caps
        request = replace(
            domain.request,
            **self.objectives.keywords,
            max_replicates=caps,
            X_pending=domain.tensor(state.pending),
            X_avoid=torch.cat(spent),
            seed=self._seeds(_PORTFOLIO, state.position)[0],
        )
        regions = self.regions(state)
        proposal = Proposal(regions, request, domain.tensor(state.failed))
        self._earlier = regions.fitted
        return PortfolioPlan(domain, state.revision, proposal)

    def _run_counts(self, X: np.ndarray) -> RunCounts:
        return RunCounts.of(self.domain.tensor(X).double(), self.domain.space.tolerance)

    def _wanted(self, stragglers: int) -> int:
        return self.settings.num_initial or results_needed(self.domain.d, stragglers)

    def _is_ready(self, good: RunCounts, bad: RunCounts, initial: InitialPlan, wanted: int) -> bool:
        """Is there enough data for a model? Failed designs may make up half of it."""
        succeeded = len(good.X)
        if succeeded == 0 or succeeded >= wanted:
            return succeeded > 0
        tried, needed = succeeded + int((good.at(bad.X) == 0).sum()), initial.size(wanted)
        return tried >= needed and (2 * succeeded >= needed or needed < wanted)

    def _surrogate(self, state: Snapshot) -> Surrogate:
        if self._fitted is None or self._fitted[0] != state.revision:
            domain = self.domain
            Y = domain.tensor(self.objectives.scored(state.Y))
            table = Table(domain.tensor(state.X), Y * self.objectives.signs)
            if self.settings.warp:
                outcomes = self.objectives.outcomes
                table = replace(table, directions=outcomes.directions, linear=outcomes.summed)
            tables: dict[Hashable, Table] = {"outputs": table}
            if (observations := self.objectives.observations) is not None:
                residuals = torch.from_numpy(observations.residuals(state.Y)).to(Y.device)
                residuals /= residuals.shape[1] ** 0.5
                tables = {"misfit": replace(table.columns([0]), residuals=residuals)}
                if further := list(range(1, Y.shape[1])):
                    tables["outputs"] = table.columns(further)
            surrogate = Surrogate(
                tables,
                domain.bounds,
                noisy=self.settings.noisy,
                seed=self._seeds(_FIT, (len(state.X),))[0],
                kernel=self.settings.kernel,
                cat_dims=tuple(domain.request.cat_dims or ()),
                warm_starts=self._earlier.whole.warm_starts if self._earlier else {},
            )
            surrogate = with_all_runs(surrogate, state, self.objectives.signs)
            self._fitted, self._regions = (state.revision, surrogate), None
        return self._fitted[1]
