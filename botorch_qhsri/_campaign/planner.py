"""From a campaign's data to its model, and from the model to a plan."""

import threading
from collections import Counter
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_qhsri._campaign.domain import Domain
from botorch_qhsri._campaign.goal import Goal
from botorch_qhsri._campaign.ledger import Snapshot
from botorch_qhsri._campaign.plans import InitialPlan, Plan, PortfolioPlan
from botorch_qhsri._campaign.strategy import Strategy
from botorch_qhsri._errors import TooFewDesignsError
from botorch_qhsri._generators import build_portfolio
from botorch_qhsri._loop.failures import success_margin
from botorch_qhsri._models import fit_gp
from botorch_qhsri._posterior import marginal_moments

_INITIAL, _FIT, _PORTFOLIO, _EVALUATION = range(4)  # independent random streams


class Planner:
    """Does the slow work. Its methods may be called from several threads, and take turns.

    Every seed is a function of the campaign's seed and of how far the campaign has come, so
    a resumed campaign goes on to new random numbers without storing a generator's state.
    """

    def __init__(self, domain: Domain, goal: Goal, strategy: Strategy, seed: int) -> None:
        self.domain, self.goal, self.strategy, self.seed = domain, goal, strategy, seed
        self.plan: Plan | None = None
        self._initial: InitialPlan | None = None
        self._fitted: tuple[int, Model] | None = None
        self._warm_start: Model | None = None
        self._lock = threading.RLock()

    def replan(self, state: Snapshot, count: int) -> bool:
        """Make `plan` current for `state`, with about `count` evaluations queued.

        False means that nothing is left to propose.
        """
        with self._lock, torch.inference_mode(False):
            plan = self.plan
            if plan is None or plan.revision != state.revision:
                plan = self._new_plan(state)
            more = plan is not None and (len(plan) >= count or plan.extend(count - len(plan)))
            if plan is not None:
                plan.handed_out = 0
            self.plan = plan
            return more or bool(plan)

    def forget(self) -> None:
        """Drop the plans, after designs were taken from them and not used."""
        self.plan = self._initial = None

    def predict(self, state: Snapshot, X: Tensor) -> tuple[Tensor, Tensor]:
        """The latent mean and variance (each `n x m`) at `X`, with the user's signs."""
        with self._lock, torch.inference_mode(False):
            mean, variance = marginal_moments(self._model(state), X)
        return mean * self.goal.signs, variance

    def evaluation_seeds(self, position: tuple[int, int], count: int) -> list[int]:
        """32-bit seeds for `count` evaluations that start at this point of the campaign."""
        return self._seeds(_EVALUATION, position, count)

    def _seeds(self, stream: int, position: tuple[int, ...], count: int = 1) -> list[int]:
        sequence = np.random.SeedSequence(self.seed, spawn_key=(stream, *position))
        return sequence.generate_state(count).tolist()

    def _new_plan(self, state: Snapshot) -> Plan | None:
        strategy = self.strategy
        if self._initial is None:
            (seed,) = self._seeds(_INITIAL, ())
            self._initial = InitialPlan(
                self.domain, seed, strategy.initial_replicates, strategy.replicate
            )
        if not self._is_ready(state, self._initial):
            self._initial.revision = state.revision
            return self._initial
        self._warm_start = model = self._model(state)
        try:
            portfolio = build_portfolio(model, **self._keywords(state))
        except TooFewDesignsError:
            return None
        return PortfolioPlan(self.domain, state.revision, portfolio, strategy.replicate)

    def _is_ready(self, state: Snapshot, initial: InitialPlan) -> bool:
        """Is there enough data for a model? Failed designs may make up half of it."""
        if len(state.X) == 0:
            return False
        good = len(np.unique(state.X, axis=0))
        if good >= self.strategy.num_initial:
            return True
        tried = len(np.unique(np.concatenate([state.X, state.failed]), axis=0))
        needed = initial.size(self.strategy.num_initial)
        return tried >= needed and (2 * good >= needed or needed < self.strategy.num_initial)

    def _model(self, state: Snapshot) -> Model:
        if self._fitted is None or self._fitted[0] != state.revision:
            domain = self.domain
            model = fit_gp(
                domain.tensor(state.X),
                domain.tensor(state.Y) * self.goal.signs,
                domain.bounds,
                noisy=self.strategy.noisy,
                kernel=self.strategy.kernel,
                cat_dims=domain.rules["cat_dims"],
                warm_start=self._warm_start,
                seed=self._seeds(_FIT, (len(state.X),))[0],
            )
            self._fitted = state.revision, model
        return self._fitted[1]

    def _keywords(self, state: Snapshot) -> dict[str, Any]:
        domain, strategy = self.domain, self.strategy
        keywords = {
            **domain.rules,
            **self.goal.keywords,
            "replicate": strategy.replicate,
            "min_replicates": strategy.min_replicates,
            "max_replicates": domain.max_replicates,
            "X_pending": domain.tensor(state.pending),
            "X_avoid": torch.cat([domain.avoid, domain.tensor(self._spent(state))]),
            "allow_fewer": True,
            "seed": self._seeds(_PORTFOLIO, state.position)[0],
            "options": strategy.options,
        }
        if domain.choices is None:
            keywords["bounds"] = domain.bounds
        else:
            keywords["choices"] = domain.choices
        margin = success_margin(domain.tensor(state.X), domain.tensor(state.failed), domain.bounds)
        if margin is not None:
            own = domain.rules["nonlinear_inequality_constraints"] or ()
            keywords["nonlinear_inequality_constraints"] = [*own, (margin, True)]
        return keywords

    def _spent(self, state: Snapshot) -> np.ndarray:
        """Designs that have only ever failed, or that have had all their replicates."""
        capped = self.domain.max_replicates is not None
        if not capped and not len(state.failed):
            return state.failed
        good, bad = (Counter(map(tuple, X.tolist())) for X in (state.X, state.failed))
        spent = [
            design
            for design, runs in (good + bad).items()
            if design not in good or runs >= self.domain.cap(design)
        ]
        return np.array(spent).reshape(-1, self.domain.d)
