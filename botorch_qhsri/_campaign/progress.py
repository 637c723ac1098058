"""The progress bar of a run."""

import sys

from tqdm.auto import tqdm

from botorch_qhsri._campaign.ledger import Ledger
from botorch_qhsri._problem.domain import Domain
from botorch_qhsri._problem.objectives import Objectives

_LOG_SECONDS = 30  # between updates when the bar goes to a file, such as a batch job's log


class Progress:
    """Counts evaluations, and shows the best value where an observation can be trusted."""

    def __init__(
        self,
        ledger: Ledger,
        domain: Domain,
        objectives: Objectives,
        noisy: bool,
        budget: int,
        shown: bool,
    ) -> None:
        self._ledger, self._domain, self._objectives = ledger, domain, objectives
        self._tracks_best = not noisy and len(objectives.maximize) == 1
        self._best: float | None = None
        self._seen = 0
        live = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._bar = tqdm(
            total=budget,
            initial=ledger.finished,
            unit="eval",
            disable=not shown,
            mininterval=0.1 if live else _LOG_SECONDS,
            maxinterval=2 * _LOG_SECONDS,
            miniters=1,
            smoothing=0,
            dynamic_ncols=True,
        )

    def update(self) -> None:
        """Catch up with the ledger."""
        if self._bar.disable:
            return
        ledger = self._ledger
        if self._tracks_best:
            self._track_best()
        notes = [] if self._best is None else [f"best {self._best:.6g}"]
        notes += [f"{ledger.failures} failed"] if ledger.failures else []
        self._bar.set_postfix_str(", ".join(notes), refresh=False)
        self._bar.update(ledger.finished - self._bar.n)

    def close(self) -> None:
        self.update()
        self._bar.close()

    def _track_best(self) -> None:
        Y = self._domain.tensor(self._objectives.scored(self._ledger.rows["y"][self._seen :]))
        self._seen = self._ledger.finished
        values = self._objectives.values(Y[self._objectives.feasible(Y)])[:, 0].tolist()
        values += [] if self._best is None else [self._best]
        self._best = (max if self._objectives.maximize[0] else min)(values, default=None)
