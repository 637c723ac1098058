"""One portfolio, handed out as generator runs."""

import time
from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from ax.core.arm import Arm
from ax.core.generator_run import GeneratorRun
from ax.core.observation import ObservationFeatures
from ax.core.types import TParameterization
from ax.exceptions.core import SearchSpaceExhausted
from torch import Tensor

from botorch_qhsri._loop.proposal import Proposal
from botorch_qhsri._loop.regions import Regions
from botorch_qhsri.ax._adapter import PortfolioAdapter
from botorch_qhsri.ax._census import RUNS_KEY
from botorch_qhsri.ax._problem import read_problem

GENERATOR_KEY = "qHSRI"
_FIRST_BLOCK = 16


@dataclass(frozen=True)
class _Run:
    arm: Arm
    signature: str
    metadata: dict[str, Any]
    mean: list[float]
    variance: list[float]


class Queue:
    """The runs of one portfolio, in order.

    Ax asks for one trial at a time and does not say how many will follow, so runs are turned
    into arms in doubling blocks. The portfolio's batches are prefixes of each other, and the
    order is the same however it is split into requests.

    Args:
        adapter: Holds the data.
        fixed: The value of each fixed parameter.
        running: One point per unfinished run.
        barred: The arms never to propose, by signature.
        lost: One arm per run that failed or was abandoned.
        settings: `replicate`, `max_replicates`, `options` and `seed` of `build_portfolio`.
    """

    def __init__(
        self,
        adapter: PortfolioAdapter,
        fixed: TParameterization,
        running: list[ObservationFeatures],
        barred: Mapping[str, Arm],
        lost: list[Arm],
        settings: dict[str, Any],
    ) -> None:
        started = time.monotonic()
        request, bounds, weights = read_problem(adapter, fixed)
        adapter.surrogate.fits.fit_all()
        self._fit_time = adapter.fit_time_since_gen + time.monotonic() - started
        adapter.fit_time_since_gen = 0.0

        started = time.monotonic()
        self._adapter, self._fixed, self._replicate = adapter, fixed, settings["replicate"]
        self._arms = adapter.arms_in_space()
        self._designs = adapter.to_designs([ObservationFeatures(a.parameters) for a in self._arms])
        avoid = [i for i, arm in enumerate(self._arms) if arm.signature in barred]
        self._expected = _count(running)
        self._barred = set(barred) if self._replicate else {*barred, *self._expected}
        pending = adapter.to_designs(running) if running else None
        request = replace(
            request,
            **settings,
            X_pending=pending,
            X_avoid=self._designs[avoid],
        )
        rows = {arm.signature: i for i, arm in enumerate(self._arms)}
        failed = self._designs[[rows[arm.signature] for arm in lost if arm.signature in rows]]
        self._lost = len(lost)
        regions = Regions(adapter.surrogate.fits, bounds, None, request, weights)
        self._proposal = Proposal(regions, request, failed)
        self._ready: deque[_Run] = deque()
        self._drawn = self.served = 0
        self._gen_time = time.monotonic() - started

    def allows_for(
        self,
        fixed: TParameterization,
        running: list[ObservationFeatures],
        barred: Mapping[str, Arm],
        lost: list[Arm],
    ) -> bool:
        """Whether a request asks for the same, and no arm was added or barred meanwhile.

        Lost runs bring no data, so they end a portfolio once they are most of what it has served.
        """
        return (
            fixed == self._fixed
            and _count(running) <= self._expected
            and barred.keys() <= self._barred
            and 2 * (len(lost) - self._lost) <= self.served
        )

    def take(self, n: int) -> GeneratorRun:
        """The next `n` runs: one arm per design, weighted by its number of runs."""
        started = time.monotonic()
        taken: list[_Run] = []
        while len(taken) < n:
            if not self._ready:
                self._refill(n - len(taken))
            elif (proposal := self._ready.popleft()).signature not in self._barred:
                taken.append(proposal)
                if not self._replicate:
                    self._barred.add(proposal.signature)
        counts = Counter(proposal.signature for proposal in taken)
        self._expected.update(counts)
        self._gen_time += time.monotonic() - started
        run = self._as_run(list({p.signature: p for p in taken}.values()), counts)
        self.served += n
        self._fit_time = self._gen_time = 0.0
        return run

    def _refill(self, needed: int) -> None:
        X = self._proposal.take(max(needed, self._drawn, _FIRST_BLOCK))
        if len(X) == 0:
            raise SearchSpaceExhausted(
                f"qHSRI has no arm left to propose for this request, after {self._drawn} runs."
            )
        self._drawn += len(X)
        designs, index = X.unique(dim=0, return_inverse=True)
        proposals = self._propose(designs)
        # Nothing further on in Ax checks an arm, and its tolerance for equalities is the tighter.
        space = self._adapter._search_space
        constraints = space.parameter_constraints
        valid = [not constraints or space.check_membership(p.arm.parameters) for p in proposals]
        if not any(valid):
            space.check_membership(proposals[0].arm.parameters, raise_error=True)
        self._ready.extend(proposals[i] for i in index.tolist() if valid[i])

    def _propose(self, X: Tensor) -> list[_Run]:
        adapter = self._adapter
        mean, covariance = adapter.surrogate.predict(X)
        proposals = []
        for point, known, means, variances in zip(
            adapter.to_features(X, self._fixed),
            adapter.match(X, self._designs),
            mean.tolist(),
            torch.diagonal(covariance, dim1=-2, dim2=-1).tolist(),
            strict=True,
        ):
            arm = Arm(point.parameters) if known is None else self._arms[known]
            proposals.append(_Run(arm, arm.signature, point.metadata or {}, means, variances))
        return proposals

    def _as_run(self, proposals: list[_Run], counts: Counter[str]) -> GeneratorRun:
        outcomes = list(enumerate(self._adapter.outcomes))
        means = {name: [p.mean[i] for p in proposals] for i, name in outcomes}
        covariances = {
            name: {other: [p.variance[i] * (i == j) for p in proposals] for j, other in outcomes}
            for i, name in outcomes
        }
        metadata = {p.signature: dict(p.metadata) for p in proposals}
        for signature, count in counts.items():
            if count > 1:
                metadata[signature][RUNS_KEY] = count
        # The problem is recorded once per portfolio: SQL storage needs a copy for each run.
        experiment = self._adapter._experiment
        config = experiment.optimization_config
        record = self.served == 0 and not experiment.immutable_search_space_and_opt_config
        return GeneratorRun(
            arms=[p.arm.clone() for p in proposals],
            weights=[float(counts[p.signature]) for p in proposals],
            optimization_config=config.clone() if config and record else None,
            search_space=experiment.search_space.clone() if record else None,
            model_predictions=(means, covariances),
            fit_time=self._fit_time,
            gen_time=self._gen_time,
            generator_key=GENERATOR_KEY,
            gen_metadata={"portfolio_position": self.served},
            candidate_metadata_by_arm_signature={k: v for k, v in metadata.items() if v} or None,
        )


def _count(running: list[ObservationFeatures]) -> Counter[str]:
    return Counter(Arm.md5hash(point.parameters) for point in running)
