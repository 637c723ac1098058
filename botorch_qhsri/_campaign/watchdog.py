"""Noticing that a run's function is broken, before it has spent the budget."""

import warnings
from fractions import Fraction

from botorch_qhsri._campaign.ledger import Design, Ledger, Outcome
from botorch_qhsri._errors import EvaluationError, QHSRIWarning

_FIRST_DESIGNS, _FIRST_RUNS = 20, 60  # when either many first starts have failed, all will
_STREAK, _STREAK_BATCHES = 100, 5  # failures in a row that end a campaign which once worked
_COMPARED, _COPIES = 1000, 3  # results that are checked for copies, and copies that raise doubt


class Watchdog:
    """Follows the outcomes of one run."""

    def __init__(self, ledger: Ledger, q: int, noisy: bool) -> None:
        self._ledger = ledger
        self._longest_streak = max(_STREAK, _STREAK_BATCHES * q)
        self._streak = self._copies = 0
        self._early: dict[int, Design] = {}  # failures among the first starts
        self._seen: set[tuple[float, ...]] | None = set() if noisy else None

    def note(self, start: int, design: Design, outcome: Outcome) -> None:
        """Take in the outcome of the evaluation that was the `start`th to start."""
        if isinstance(outcome, str):
            self._streak += 1
            if start < _FIRST_RUNS:
                self._early[start] = design
            return
        self._streak = 0
        # Counts and ratios can repeat by chance, but numbers that use all their digits cannot.
        if self._seen is not None and start < _COMPARED and any(map(_is_irregular, outcome)):
            self._copies += (*design, *outcome) in self._seen
            self._seen.add((*design, *outcome))

    def check(self, at_end: bool = False) -> None:
        """Raise if everything fails, and warn if replicates are copies."""
        if self._seen is not None and self._copies >= _COPIES:
            self._seen = None
            warnings.warn(
                "Replicates of one design gave exactly the same result, although noisy=True. If "
                "the function has a random generator of its own, the workers may hold copies of "
                "it: seed it for each evaluation, with pass_seed=True.",
                QHSRIWarning,
                stacklevel=2,
            )
        if self._ledger.failures < self._ledger.finished:
            if self._streak >= self._longest_streak:
                raise self._give_up("The last")
        elif self._streak and (at_end or self._first_starts_failed()):
            raise self._give_up("All")

    def _first_starts_failed(self) -> bool:
        """Crashes come back sooner than results, so the first to finish would mislead."""
        designs = set()
        for start in range(_FIRST_RUNS):
            if start not in self._early:
                return False
            designs.add(self._early[start])
            if len(designs) >= _FIRST_DESIGNS:
                break
        return True

    def _give_up(self, which: str) -> EvaluationError:
        ledger = self._ledger
        rows = range(ledger.finished - self._streak, ledger.finished)
        ledger.excuse(list(rows))
        first = ledger.rows[rows[0]]
        return EvaluationError(
            f"{which} {len(rows)} evaluations failed, so the run stopped. The first of them, "
            f"at {first['x'].tolist()}:\n\n{first['error']}"
        )


def _is_irregular(value: float) -> bool:
    return float(Fraction(value).limit_denominator(10**5)) != value
