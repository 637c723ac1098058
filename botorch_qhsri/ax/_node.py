"""The generation node: when to fit, when to build a portfolio, and when to go on with one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from ax.adapter.base import Adapter
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.experiment_status import ExperimentStatus
from ax.core.generator_run import GeneratorRun
from ax.core.observation import ObservationFeatures
from ax.exceptions.core import DataRequiredError, SearchSpaceExhausted
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_node_input_constructors import (
    InputConstructorPurpose,
    NodeInputConstructors,
)
from ax.generation_strategy.transition_criterion import PausingCriterion, TransitionCriterion

from botorch_qhsri._checks import as_count, show
from botorch_qhsri._models.warp_choice import read_warp
from botorch_qhsri._options import QHSRIOptions, read_options
from botorch_qhsri._problem.replication import read_replication
from botorch_qhsri.ax._adapter import PortfolioAdapter
from botorch_qhsri.ax._census import lost_runs, ruled_out, running, runs_left, tighter_limit
from botorch_qhsri.ax._problem import fixed_values
from botorch_qhsri.ax._queue import GENERATOR_KEY, Queue
from botorch_qhsri.ax._surrogate import LazySurrogate
from botorch_qhsri.ax._transient import Transient


class _Evidence:
    """All that a fit depends on."""

    def __init__(self, experiment: Experiment, data: Data) -> None:
        self.experiment, self.data = experiment, data
        trials = (experiment.trials[index] for index in data.trial_indices)
        self.usable = {
            trial.index: [arm.name for arm in trial.abandoned_arms]
            for trial in trials
            if trial.status.expecting_data
        }
        config, status_quo = experiment.optimization_config, experiment.status_quo
        self.problem = (
            experiment.search_space.clone(),
            None if config is None else config.clone(),
            None if status_quo is None else status_quo.signature,
            sorted(experiment.metrics),
        )

    def equals(self, other: "_Evidence | None") -> bool:
        return (
            other is not None
            and self.experiment is other.experiment
            and (self.usable, self.problem) == (other.usable, other.problem)
            and (self.data is other.data or self.data.full_df.equals(other.data.full_df))
        )


class _Work(Transient):
    def __init__(self) -> None:
        self.given_data: Data | None = None
        self.evidence: _Evidence | None = None
        self.adapter: PortfolioAdapter | None = None
        self.queue: Queue | None = None
        self.new_request = True


class QHSRINode(GenerationNode):
    """An Ax generation node that proposes arms from a qHSRI portfolio.

    A request costs one fit and one portfolio, however many trials it asks for. Later requests
    continue that portfolio until the data or the problem changes. A request for `n` arms in
    one `BatchTrial` gets distinct arms whose weights are their numbers of runs and sum to `n`.

    Args:
        name: The node's name in its strategy.
        replicate: False proposes only new arms. True may propose an arm many times, and fits a
            model of the noise whose cost follows the number of distinct arms.
        max_replicates: The most unfinished runs that one arm may have.
        warp: "auto" or False, as in `fit_gp`. Predictions stay in the metrics' own units.
        options: Settings of the portfolio search.
        torch_device: Where the model and the search run. The default is the CPU.
        seed: Makes the proposals repeatable. None follows `Client(random_seed=...)`, or else
            `torch.manual_seed`.
        transition_criteria: When to move to another node, as for any `GenerationNode`.
        pausing_criteria: When to wait, as for any `GenerationNode`.
        input_constructors: Rules for `n` and fixed features, as for any `GenerationNode`.

    Example:
        >>> from ax.generation_strategy.generation_strategy import GenerationStrategy
        >>> GenerationStrategy(nodes=[QHSRINode(replicate=True, max_replicates=20)]).name
        'qHSRI'
    """

    def __init__(
        self,
        name: str = "qHSRI",
        *,
        replicate: bool = False,
        max_replicates: int | None = None,
        warp: str | bool = "auto",
        options: QHSRIOptions | None = None,
        torch_device: torch.device | str | None = None,
        seed: int | None = None,
        transition_criteria: Sequence[TransitionCriterion] | None = None,
        pausing_criteria: Sequence[PausingCriterion] | None = None,
        input_constructors: Mapping[InputConstructorPurpose, NodeInputConstructors] | None = None,
    ) -> None:
        if not isinstance(name, str):
            raise TypeError(f"name must be a string, got name={show(name)}.")
        read_options(options)
        self.warp = "auto" if read_warp(warp) else False
        replication = read_replication(replicate, 1, max_replicates)
        self.replicate, self.options = replication.allowed, options
        self.max_replicates = None if replication.most is None else int(replication.most)
        self.torch_device = _as_device(torch_device)
        self.seed = None if seed is None else as_count("seed", seed, minimum=0)
        self._work = _Work()
        super().__init__(
            name=name,
            generator_specs=[],
            transition_criteria=transition_criteria,
            pausing_criteria=pausing_criteria,
            input_constructors=dict(input_constructors or {}),
            suggested_experiment_status=ExperimentStatus.OPTIMIZATION,
            should_deduplicate=False,  # Ax would answer a replicate with a Sobol point
            fallback_specs={},
        )

    @property
    def generator_to_gen_from_name(self) -> str:
        return GENERATOR_KEY

    @property
    def _fitted_adapter(self) -> Adapter | None:
        # Kept up to date, or `get_best_parameterization` would miss the whole of the last batch.
        strategy = self._generation_strategy
        if strategy is None or strategy._experiment is None:
            return self._work.adapter
        return self._refresh(strategy._experiment)

    def new_trial_limit(self, raise_generation_errors: bool = False) -> int:
        left = runs_left(
            self.experiment, replicate=self.replicate, max_replicates=self.max_replicates
        )
        return tighter_limit(super().new_trial_limit(raise_generation_errors), left)

    def _fit(self, experiment: Experiment, data: Data | None = None) -> None:  # type: ignore[override]
        self._work.given_data, self._work.new_request = data, True
        if self._refresh(experiment) is None:
            raise DataRequiredError(f"Node {self.name} needs a trial with results to start from.")

    def _refresh(self, experiment: Experiment) -> PortfolioAdapter | None:
        work = self._work
        data = experiment.lookup_data() if work.given_data is None else work.given_data
        evidence = _Evidence(experiment, data)
        if not evidence.equals(work.evidence):
            surrogate = LazySurrogate(
                noisy=self.replicate,
                seed=self.seed or 0,
                config=evidence.problem[1] if self.warp else None,
                previous=None if work.adapter is None else work.adapter.surrogate,
            )
            work.adapter = (
                PortfolioAdapter(experiment, data, surrogate, self.torch_device)
                if evidence.usable
                else None
            )
            work.evidence, work.queue = evidence, None
        return work.adapter

    def _gen(
        self,
        experiment: Experiment,
        pending_observations: dict[str, list[ObservationFeatures]] | None,
        data: Data | None,
        n: int | None,
        **generator_gen_kwargs: Any,
    ) -> GeneratorRun:
        n = 1 if n is None else as_count("n", n)
        work = self._work
        if work.adapter is None:
            self._fit(experiment, data)
        assert work.adapter is not None
        # Out of reach until the run is made: after an error, the next request starts afresh.
        queue, work.queue = work.queue, None

        def request() -> tuple[Any, ...]:
            return (
                fixed_values(experiment.search_space, generator_gen_kwargs.get("fixed_features")),
                running(experiment, pending_observations),
                ruled_out(experiment, replicate=self.replicate),
                lost_runs(experiment),
            )

        run = None
        if queue is not None and (not work.new_request or queue.allows_for(*request())):
            try:
                run = queue.take(n)
            except SearchSpaceExhausted:
                run = None  # arms that have failed since are free again in a new portfolio
        if run is None:
            fixed, unfinished, barred, lost = request()
            settings = self._settings(len(experiment.trials), len(unfinished))
            queue = Queue(work.adapter, fixed, unfinished, barred, lost, settings)
            run = queue.take(n)
        work.queue, work.new_request = queue, False
        return run

    def _settings(self, *progress: int) -> dict[str, Any]:
        # `Client(random_seed=...)` resets the global generator on every call, so mix in progress.
        seed = int(torch.randint(2**62, (), device="cpu")) if self.seed is None else self.seed
        return {
            "replicate": self.replicate,
            "max_replicates": self.max_replicates,
            "options": self.options,
            "seed": int(np.random.SeedSequence([seed, *progress]).generate_state(1)[0]),
        }


def _as_device(value: Any) -> torch.device | None:
    try:
        return None if value is None else torch.device(value)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"torch_device must name a device, got {show(value)}.") from error
