"""The Sobol step, made fit for large requests."""

import warnings
from collections import deque
from collections.abc import Sequence
from typing import Any

from ax.adapter.base import Adapter
from ax.adapter.registry import Generators
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.experiment_status import ExperimentStatus
from ax.core.generator_run import GeneratorRun
from ax.core.observation import ObservationFeatures
from ax.core.trial_status import TrialStatus
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generation_strategy.transition_criterion import MaxTrialsAwaitingData, MinTrials

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._errors import QHSRIWarning
from botorch_qhsri._loop.initial import ALL_EQUAL, are_all_equal, results_needed
from botorch_qhsri.ax._census import is_used_up, runs_left, tighter_limit
from botorch_qhsri.ax._transient import Transient

_FINISHED = [TrialStatus.COMPLETED, TrialStatus.EARLY_STOPPED]
_LARGEST_DRAW = 256  # Ax gives a draw 10,000 attempts at feasible points, whatever its size


class _Drawn(Transient):
    """Points drawn ahead within one request."""

    def __init__(self) -> None:
        self.served = 0
        self.source: GeneratorRun | None = None
        self.arms: deque[Any] = deque()


class SobolNode(GenerationNode):
    """Ax's Sobol generator, drawn in blocks, with a hand-over that keeps the request whole."""

    def __init__(
        self, *, next_node: str, budget: int | None, min_observed: int | None, seed: int | None
    ) -> None:
        self.next_node, self.budget = next_node, budget
        self.min_observed, self.seed = min_observed, seed
        self._drawn = _Drawn()
        trials = tuning.FEWEST_RESULTS if budget is None else budget
        lost = [TrialStatus.FAILED, TrialStatus.ABANDONED]
        observed = MinTrials(
            threshold=min_observed or (trials if budget is None else max(1, budget // 2)),
            transition_to=next_node,
            only_in_statuses=_FINISHED,
            use_all_trials_in_exp=True,
            count_only_trials_with_data=True,
        )
        started = MinTrials(trials, next_node, not_in_statuses=lost, use_all_trials_in_exp=True)
        pause = MaxTrialsAwaitingData(trials, not_in_statuses=lost, use_all_trials_in_exp=True)
        super().__init__(
            name="Sobol",
            generator_specs=[GeneratorSpec(Generators.SOBOL, generator_kwargs={"seed": seed})],
            transition_criteria=[started, observed],
            pausing_criteria=None if budget is None else [pause],
            should_deduplicate=True,
            suggested_experiment_status=ExperimentStatus.INITIALIZATION,
        )

    def should_transition_to_next_node(
        self, raise_data_required_error: bool = True
    ) -> tuple[bool, str]:
        # A finite space may hold fewer arms than the budget.
        if is_used_up(self.experiment) and not self.experiment.lookup_data().empty:
            return True, self.next_node
        due, name = super().should_transition_to_next_node(raise_data_required_error)
        return (True, name) if due and self._has_enough() else (False, self.name)

    def _has_enough(self) -> bool:
        """Without a budget, the step ends as `Optimizer`'s initial design does.

        Even with one, it goes on while all results are equal.
        """
        experiment = self.experiment
        by_status = experiment.trial_indices_by_status
        finished = sum(len(by_status[status]) for status in _FINISHED)
        d, running = len(experiment.search_space.tunable_parameters), by_status[TrialStatus.RUNNING]
        is_default = self.budget is None and self.min_observed is None
        if is_default and finished < results_needed(d, len(running)):
            return False
        table, config = experiment.lookup_data().df, experiment.optimization_config
        if config is not None:
            table = table[table["metric_name"].isin(config.metric_names)]
        metrics = table.dropna(subset="mean").groupby("metric_name")["mean"]
        if all_equal := all(are_all_equal(means.to_numpy()) for _, means in metrics):
            warnings.warn(ALL_EQUAL, QHSRIWarning, stacklevel=2)
        return not all_equal

    def _successor(self) -> GenerationNode | None:
        """The next node, if the strategy will move to it on its next request."""
        strategy = self._generation_strategy
        if strategy is None or strategy._experiment is None:
            return None
        due, name = self.should_transition_to_next_node(raise_data_required_error=False)
        return strategy.nodes_by_name[name] if due else None

    def new_trial_limit(self, raise_generation_errors: bool = False) -> int:
        # The strategy asks its current node for the limit before it moves on.
        if (successor := self._successor()) is not None:
            return successor.new_trial_limit(raise_generation_errors)
        is_spent, _ = super().should_transition_to_next_node(raise_data_required_error=False)
        limit = -1 if is_spent else super().new_trial_limit(raise_generation_errors)
        return tighter_limit(limit, runs_left(self.experiment))

    @property
    def _fitted_adapter(self) -> Adapter | None:
        successor = self._successor()
        return super()._fitted_adapter if successor is None else successor._fitted_adapter

    def _fit(self, experiment: Experiment, data: Data | None = None, **kwargs: Any) -> None:
        self._drawn = _Drawn()
        super()._fit(experiment, data, **kwargs)

    def _gen(
        self,
        experiment: Experiment,
        pending_observations: dict[str, list[ObservationFeatures]] | None,
        data: Data | None,
        n: int | None,
        **generator_gen_kwargs: Any,
    ) -> GeneratorRun:
        # One draw costs as much as there are pending points, so draw in doubling blocks.
        drawn = self._drawn
        if n not in (None, 1):
            return super()._gen(experiment, pending_observations, data, n, **generator_gen_kwargs)
        first = not drawn.arms
        if first:
            fixed = generator_gen_kwargs.get("fixed_features")
            left = runs_left(experiment, fixed=fixed and fixed.parameters)
            size = min(drawn.served, _LARGEST_DRAW)
            size = max(1, size if left is None else min(size, left - drawn.served))
            drawn.source = super()._gen(
                experiment, pending_observations, data, size, **generator_gen_kwargs
            )
            drawn.arms.extend(drawn.source.arms)
        assert drawn.source is not None
        drawn.served += 1
        return _single_run(drawn.source, drawn.arms.popleft(), drawn.arms, first)


def _single_run(source: GeneratorRun, arm: Any, unused: Sequence[Any], first: bool) -> GeneratorRun:
    """One arm of `source`, with a state from which the sequence resumes right after it."""
    state = dict(source._generator_state_after_gen or {})
    state["init_position"] = max(0, state["init_position"] - len(unused))
    metadata = (source.candidate_metadata_by_arm_signature or {}).get(arm.signature)
    return GeneratorRun(
        arms=[arm],
        optimization_config=source.optimization_config if first else None,
        search_space=source.search_space if first else None,
        fit_time=source.fit_time if first else 0.0,
        gen_time=source.gen_time if first else 0.0,
        generator_key=source._generator_key,
        generator_kwargs=source._generator_kwargs,
        adapter_kwargs=source._adapter_kwargs,
        gen_metadata=dict(source.gen_metadata or {}),
        generator_state_after_gen=state,
        candidate_metadata_by_arm_signature={arm.signature: metadata} if metadata else None,
    )
