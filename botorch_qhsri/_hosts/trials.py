"""Keeps a feed in step with the trials of an Optuna study, which other processes may share.

Values are in Optuna's internal form throughout: floats, with a category as its position.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from optuna import Study
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from botorch_qhsri._hosts.branches import Joint
from botorch_qhsri._hosts.distributions import read_space, storable
from botorch_qhsri._hosts.feed import Feed
from botorch_qhsri._hosts.pruned import Curves
from botorch_qhsri._loop.state import Design

# A running trial shows only what it has suggested so far, so this system attribute holds the
# whole proposal, less parameters that do not apply. The
# number is the version of its format: {name: internal value}.
PROPOSAL = "qhsri:proposal:1"


def all_trials(study: Study) -> list[FrozenTrial]:
    """Every trial as it is now. Under Hyperband, `get_trials` would give one bracket's."""
    return study._get_trials(deepcopy=False, use_cache=False)


@dataclass
class _Unfinished:
    """A trial when it was last read, and the evaluation that stands for it."""

    seen: Any = None
    id: int | None = None
    design: Design | None = None


class TrialFeed:
    """Proposes designs in one joint space. The storage holds all that is needed to rebuild it.

    Args:
        warn: takes a warning's text.
        keywords: for `Feed`.
        use_pruned: whether pruned trials count by their estimated final values, or as failures.
    """

    def __init__(
        self,
        joint: Joint,
        warn: Callable[[str], None],
        keywords: dict[str, Any],
        use_pruned: bool = True,
    ) -> None:
        self.joint, self.distributions = joint, joint.distributions
        self._space = read_space(joint.distributions, joint.conditions)
        self._warn, self._keywords, self._use_pruned = warn, keywords, use_pruned
        self._pruned: dict[int, FrozenTrial] = {}  # by id
        self._constraints: list[str] = []
        self._unfinished: dict[int, _Unfinished] = {}  # by trial number
        self._count = 0  # of the trials that have been read

    def propose(self, study: Study, trial: FrozenTrial) -> dict[str, Any] | None:
        """The parameters for `trial`, or None if every design has been used."""
        self._read(study)
        while True:
            if self._feed.learn():
                self._read(study)  # others have gone on during the fit
            if not (asked := (feed := self._feed).ask(1)):
                return None
            ((id, values),) = asked.items()
            values = {name: storable(v, self.distributions[name]) for name, v in values.items()}
            study._storage.set_trial_system_attr(trial._trial_id, PROPOSAL, values)
            entry = self._unfinished[trial.number]
            if entry.id is not None:
                feed.drop(entry.id)
            entry.id, (entry.design,) = id, feed.encode([values])
            # Each writes before it reads, so of two processes with one design, one sees the other.
            self._read(study, but=trial.number)
            if feed is self._feed and not feed.is_repeat(id):
                return self._external(values)

    def best(self, study: Study) -> list[tuple[dict[str, Any], list[float]]]:
        """The parameters and the objectives of the best design, or of the Pareto set."""
        self._read(study)
        if self._pruned:  # an estimate is no result
            own = TrialFeed(self.joint, self._warn, self._keywords, use_pruned=False)
            return own.best(study)
        return [(self._external(x), y[: len(study.directions)]) for x, y in self._feed.best()]

    def _external(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: self.distributions[name].to_external_repr(v) for name, v in values.items()}

    def _read(self, study: Study, but: int | None = None) -> None:
        trials = all_trials(study)
        fresh = [*(trials[number] for number in self._unfinished), *trials[self._count :]]
        named = {name for t in fresh if t.state == TrialState.COMPLETE for name in t.constraints}
        if self._count == 0 or not named.issubset(self._constraints):
            self._constraints = sorted(named.union(self._constraints))
            maximize = [way == StudyDirection.MAXIMIZE for way in study.directions]
            limits = [(None, 0.0)] * len(self._constraints)
            self._feed = Feed(self._space, maximize, limits, **self._keywords)
            self._curves, self._pruned = Curves(-1 if maximize[0] else 1), {}
            self._unfinished, fresh = {}, trials
        self._unfinished |= {t.number: _Unfinished() for t in fresh[len(self._unfinished) :]}
        self._count = len(trials)
        completed = [t for t in fresh if t.state == TrialState.COMPLETE and t.number != but]
        if sum(map(self._curves.add, completed)):
            for id, trial in self._pruned.items():
                self._feed.revise(id, self._outputs(trial))
        for trial in fresh:
            entry = self._unfinished[trial.number]
            seen = trial.state, len(trial.params), trial.system_attrs.get(PROPOSAL)
            if seen != entry.seen and trial.number != but:
                self._update(trial, entry)
                entry.seen = seen

    def _update(self, trial: FrozenTrial, entry: _Unfinished) -> None:
        feed, design = self._feed, self._design(trial)
        if design != entry.design:
            by_peer = entry.id is None and PROPOSAL in trial.system_attrs
            if entry.id is not None:
                feed.drop(entry.id)
            entry.id = None if design is None else feed.start([design], by_peers=by_peer)[0]
            entry.design = design
        if not trial.state.is_finished():
            return
        is_complete = trial.state == TrialState.COMPLETE
        is_estimated = self._can_estimate(trial)
        outputs = self._outputs(trial) if is_complete or is_estimated else None
        del self._unfinished[trial.number]
        if entry.id is not None and design is not None:
            feed.finish(entry.id, design, outputs)
            if is_estimated:
                self._pruned[entry.id] = trial
        elif is_complete:
            self._warn(
                "Trials that lack a usable value of a parameter in search_space are ignored."
            )

    def _design(self, trial: FrozenTrial) -> Design | None:
        """What the trial has suggested, was enqueued with or was proposed, if that is whole."""
        given = trial.system_attrs.get("fixed_params", {}) | trial.params
        values = dict(trial.system_attrs.get(PROPOSAL, {}))
        try:
            for name in given.keys() & self.distributions.keys():
                values[name] = self.distributions[name].to_internal_repr(given[name])
            return self._feed.encode([values])[0]
        except ValueError:
            return None

    def _can_estimate(self, trial: FrozenTrial) -> bool:
        has_reported = trial.state == TrialState.PRUNED and bool(trial.intermediate_values)
        return (
            self._use_pruned and has_reported and trial.constraints.keys() >= {*self._constraints}
        )

    def _outputs(self, trial: FrozenTrial) -> list[float]:
        given = trial.constraints
        for name in self._constraints:
            if name not in given:
                self._warn(
                    f"Some trials do not set the constraint {name!r}. Optuna counts them as "
                    "feasible, so they are modelled with a value of 0."
                )
        values = trial.values
        if trial.state == TrialState.PRUNED:
            values = [self._curves.final(*max(trial.intermediate_values.items()))]
        return [*values, *(given.get(name, 0.0) for name in self._constraints)]
