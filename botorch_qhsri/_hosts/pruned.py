"""What Optuna's pruned trials would have come to, had they gone on."""

import bisect
import math
import statistics

from optuna.trial import FrozenTrial

_LEADERS = 5  # completed trials whose curves are followed: the best, as errors matter most there


class Curves:
    """The reports of a study's best completed trials. `sign` is 1 to minimise, -1 to maximise."""

    def __init__(self, sign: int) -> None:
        self._sign = sign
        self._leaders: list[tuple[float, int, dict[int, float]]] = []

    def add(self, trial: FrozenTrial) -> bool:
        """Take in a completed trial. Returns whether that changes the estimates."""
        reports = trial.intermediate_values.items()
        if not reports or not math.isfinite(final := trial.values[0]):
            return False
        changes = {step: final - value for step, value in reports if math.isfinite(value)}
        bisect.insort(self._leaders, (self._sign * final, trial.number, changes))
        return len(self._leaders) <= _LEADERS or self._leaders.pop()[1] != trial.number

    def final(self, step: int, value: float) -> float:
        """The estimate for a trial that last reported `value` at `step`.

        Reports at different steps are not comparable, so the rest of the leaders' way is added.
        """
        rest = [
            changes[step if step in changes else min(changes, key=lambda own: abs(own - step))]
            for _, _, changes in self._leaders
            if changes
        ]
        return value + statistics.median(rest or [0.0])
