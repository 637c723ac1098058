"""Which parameters an Optuna study's trials suggest, and under which conditions.

An objective states its conditions in code, so they are inferred from the completed trials.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.trial import FrozenTrial, TrialState

from botorch_qhsri._problem.conditions import inapplicable
from botorch_qhsri._problem.parameters import Choice

MOST_LEVELS = 100  # of an integer on which other parameters depend

Values = Mapping[str, int | None]  # a trial's parameters, with the level of each that has levels


@dataclass
class Joint:
    """The parameters to model together. Each stands after those on which it depends."""

    distributions: dict[str, BaseDistribution] = field(default_factory=dict)
    conditions: dict[str, dict[str, Choice]] = field(default_factory=dict)


class Branches:
    """Follows one study. Only a trial that does not fit `joint` makes it look at all of them.

    Args:
        stated: the parameters to model, or None for all whose presence can be explained.

    Attributes:
        seen: the distribution of each parameter of the completed trials; None if it has several.
    """

    def __init__(self, stated: Mapping[str, BaseDistribution] | None) -> None:
        self._stated = stated
        self.seen: dict[str, BaseDistribution | None] = {}
        self._completed: list[FrozenTrial] = []
        self._unfinished: list[int] = []
        self._count = 0
        self.joint = self._inferred()

    def read(self, trials: Sequence[FrozenTrial]) -> Joint:
        """Catch up with all the study's `trials`."""
        fresh = [*(trials[number] for number in self._unfinished), *trials[self._count :]]
        self._unfinished = [trial.number for trial in fresh if not trial.state.is_finished()]
        self._count, before = len(trials), dict(self.seen)
        completed = [trial for trial in fresh if trial.state == TrialState.COMPLETE]
        for trial in completed:
            for name, own in trial.distributions.items():
                if self.seen.setdefault(name, own) != own:
                    self.seen[name] = None
        self._completed += completed
        if self.seen != before or not all(map(self._fits, completed)):
            self.joint = self._inferred()
        return self.joint

    def _fits(self, trial: FrozenTrial) -> bool:
        values = _values(trial, self.joint.distributions)
        absent = self.joint.distributions.keys() - values.keys()
        return absent == set(inapplicable(self.joint.conditions, values))

    def _inferred(self) -> Joint:
        given = dict(sorted(self.seen.items())) if self._stated is None else self._stated
        known = {name: own for name, own in given.items() if own is not None and not own.single()}
        rows = [_values(trial, known) for trial in self._completed]
        # A stated parameter that no trial has yet counts as one that all have.
        counts = {name: sum(name in row for row in rows) or len(rows) for name in known}
        joint = Joint()
        for name in sorted(known, key=lambda name: -counts[name]):
            if counts[name] < len(rows):
                parents = {n: own for n, own in joint.distributions.items() if levels(own)}
                if condition := _condition(name, rows, parents):
                    joint.conditions[name] = condition
                elif self._stated is None:
                    continue
            joint.distributions[name] = known[name]
        return joint


def levels(own: BaseDistribution) -> range:
    """The internal values of a parameter on which others may depend, and else none."""
    if isinstance(own, CategoricalDistribution):
        return range(len(own.choices))
    if isinstance(own, IntDistribution) and own.high - own.low < MOST_LEVELS * own.step:
        return range(own.low, own.high + 1, own.step)
    return range(0)


def _values(trial: FrozenTrial, known: Mapping[str, BaseDistribution]) -> Values:
    values: dict[str, int | None] = {}
    for name in trial.params.keys() & known.keys():
        own, values[name] = known[name], None
        with suppress(ValueError):  # a value that search_space lacks
            if levels(own) and (level := own.to_internal_repr(trial.params[name])) in levels(own):
                values[name] = int(level)
    return values


def _condition(
    name: str, rows: Sequence[Values], parents: Mapping[str, BaseDistribution]
) -> dict[str, Choice] | None:
    """Levels of a few `parents` that just the `rows` with `name` have, if there are such.

    Those of an integer form a range. The parent that rules out most of the other rows comes first.
    """
    wanted: dict[str, list[int]] = {}
    for parent, own in parents.items():
        met = {row.get(parent) for row in rows if name in row}
        if None not in met:
            ends = [i for i, level in enumerate(levels(own)) if level in met]
            span = levels(own)[ends[0] : ends[-1] + 1]
            wanted[parent] = [v for v in span if v in met or isinstance(own, IntDistribution)]
    condition, others = {}, [row for row in rows if name not in row]
    while others:
        left = {n: [row for row in others if row.get(n) in wanted[n]] for n in wanted}
        best = min(left, key=lambda n: (len(left[n]), len(levels(parents[n]))), default=None)
        if best is None or len(left[best]) == len(others):
            return None
        condition[best], others = Choice(wanted.pop(best)), left[best]
    return condition
