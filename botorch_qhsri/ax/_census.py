"""Which arms of an experiment are running, ruled out or still free."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from ax.core.arm import Arm
from ax.core.experiment import Experiment
from ax.core.observation import ObservationFeatures
from ax.core.parameter import ChoiceParameter, Parameter, ParameterType, RangeParameter
from ax.core.parameter_constraint import PARAMETER_CONSTRAINT_TOLERANCE
from ax.core.search_space import SearchSpace
from ax.core.trial_status import TrialStatus

RUNS_KEY = "qhsri_runs"  # candidate metadata: the replicates that an arm of a batch stands for

_UNFINISHED = (TrialStatus.CANDIDATE, TrialStatus.STAGED, TrialStatus.RUNNING)
_LARGEST_COUNTED = 100_000


def running(
    experiment: Experiment, pending: Mapping[str, list[ObservationFeatures]] | None
) -> list[ObservationFeatures]:
    """One entry per unfinished run.

    Ax's `pending` goes by data: it leaves out a running trial that has reported early, and keeps
    finished ones that lack a metric. So it serves only for the points that are in no trial yet.
    """
    config = experiment.optimization_config
    unplaced = [
        [features for features in listed if features.trial_index is None]
        for name, listed in (pending or {}).items()
        if config is None or name in config.metric_names
    ]
    placed = [
        ObservationFeatures.from_arm(
            arm, trial_index=trial.index, metadata=trial._get_candidate_metadata(arm.name)
        )
        for trial in experiment.trials.values()
        if trial.status in _UNFINISHED
        for arm in trial.active_arms
        if experiment.search_space.check_membership(arm.parameters)
    ]
    return [
        features
        for features in placed + max(unplaced, key=len, default=[])
        for _ in range((features.metadata or {}).get(RUNS_KEY, 1))
    ]


def ruled_out(experiment: Experiment, *, replicate: bool) -> dict[str, Arm]:
    """The arms never to propose, by signature. As in Ax, a failed arm may be tried again."""
    arms = {}
    for trial in experiment.trials.values():
        used = not replicate and trial.status not in (TrialStatus.FAILED, TrialStatus.STALE)
        barred = trial.arms if used or trial.status.is_abandoned else trial.abandoned_arms
        arms.update({arm.signature: arm for arm in barred})
    return arms


def lost_runs(experiment: Experiment) -> list[Arm]:
    """One arm per run that failed or was abandoned."""
    lost = (TrialStatus.FAILED, TrialStatus.ABANDONED)
    return [
        arm
        for trial in experiment.trials.values()
        for arm in (trial.arms if trial.status in lost else trial.abandoned_arms)
    ]


def runs_left(
    experiment: Experiment,
    *,
    replicate: bool = False,
    max_replicates: int | None = None,
    fixed: Mapping[str, Any] | None = None,
) -> int | None:
    """How many more runs a small finite space can take, or None if no limit is in sight."""
    space, fixed = experiment.search_space, fixed or {}
    size = None if replicate and max_replicates is None else _size(space, fixed)
    if size is None:
        return None

    def counts(arm: Arm) -> bool:
        parameters = arm.parameters
        matches = all(parameters.get(name, value) == value for name, value in fixed.items())
        return matches and space.check_membership(parameters)

    barred = ruled_out(experiment, replicate=replicate)
    free = size - sum(map(counts, barred.values()))
    if max_replicates is None:
        return free
    busy = Counter(
        arm.signature
        for trial in experiment.trials.values()
        if trial.status in _UNFINISHED
        for arm in trial.arms
        if arm.signature not in barred and counts(arm)
        for _ in range((trial._get_candidate_metadata(arm.name) or {}).get(RUNS_KEY, 1))
    )
    return free * max_replicates - sum(min(runs, max_replicates) for runs in busy.values())


def is_used_up(experiment: Experiment) -> bool:
    """Whether every arm of a finite space has a trial. Cheap enough to ask for each trial."""
    size = _size(experiment.search_space, {})
    return size is not None and len(experiment.arms_by_name) >= size and not runs_left(experiment)


def tighter_limit(limit: int, left: int | None) -> int:
    """Ax's limit on new trials, where -1 is none, cut to the `left` runs of a finite space."""
    return limit if left is None else left if limit == -1 else min(limit, left)


def _size(space: SearchSpace, fixed: Mapping[str, Any]) -> int | None:
    """The number of arms, or None for a space that is continuous or too large to matter."""
    values = {
        name: [fixed[name]] if name in fixed else _values(parameter)
        for name, parameter in space.tunable_parameters.items()
    }
    if not all(values.values()):
        return None

    def branches(name: str) -> int:
        parameter = space.parameters[name]
        children = parameter.dependents if parameter.is_hierarchical else {}
        if not children:
            return len(values.get(name, [None]))
        taken = values.get(name, list(children))
        return sum(math.prod(map(branches, children.get(value, []))) for value in taken)

    size = math.prod(map(branches, space.top_level_parameters))
    if size > _LARGEST_COUNTED:
        return None
    if space.is_hierarchical or not space.parameter_constraints:
        return size
    names = sorted(
        {name for constraint in space.parameter_constraints for name in constraint.constraint_dict}
    )
    grid = dict(zip(names, np.meshgrid(*(values[name] for name in names)), strict=True))
    feasible = np.ones_like(grid[names[0]], dtype=bool)
    for constraint in space.parameter_constraints:
        excess = (
            sum(w * grid[name] for name, w in constraint.constraint_dict.items()) - constraint.bound
        )
        feasible &= (
            abs(excess) if constraint.is_equality else excess
        ) <= PARAMETER_CONSTRAINT_TOLERANCE
    return size // feasible.size * int(feasible.sum())


def _values(parameter: Parameter) -> Any:
    if parameter.is_disabled:
        return [parameter.default_value]
    if isinstance(parameter, ChoiceParameter):
        return parameter.values
    if isinstance(parameter, RangeParameter) and parameter.parameter_type is ParameterType.INT:
        return range(int(parameter.lower), int(parameter.upper) + 1)
    return None
