"""An `Optimizer` for a host that asks and tells by name, often for one evaluation at a time."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._campaign.evaluation import judged
from botorch_qhsri._campaign.ledger import Outcome
from botorch_qhsri._campaign.optimizer import Optimizer
from botorch_qhsri._checks import as_count
from botorch_qhsri._loop.plans import PortfolioPlan
from botorch_qhsri._loop.state import Design
from botorch_qhsri._problem.named import NamedSpace


class Feed:
    """Holds results back until they are worth a refit. Until then they count as pending.

    Args:
        maximize: a flag for each objective.
        limits: `(lower, upper)` for each further output.
        refit_every: results that a refit waits for. None scales it with the campaign.
        keywords: for `Optimizer`.
    """

    def __init__(
        self,
        space: NamedSpace,
        maximize: Sequence[bool],
        limits: Iterable[tuple[float | None, float | None]],
        refit_every: int | None,
        **keywords: Any,
    ) -> None:
        self.space = space
        self._refit_every = None if refit_every is None else as_count("refit_every", refit_every)
        self._optimizer = Optimizer(
            **space.keywords(),
            num_objectives=len(maximize),
            maximize=list(maximize),
            outcome_constraints=dict(enumerate(limits, len(maximize))),
            **keywords,
        )
        # As the host has them: on a log scale their last digits differ from the optimizer's.
        self._designs: dict[int, Design] = {}
        self._runs: Counter[Design] = Counter()
        self._results: dict[int, Outcome] = {}
        self._dropped: list[int] = []
        self._to_skip, self._has_gaps = 0, False

    def encode(self, rows: Iterable[Mapping[str, Any]]) -> list[Design]:
        """The designs of dicts."""
        return list(map(tuple, self.space.encode(rows).tolist()))

    def learn(self) -> bool:
        """Refit, if enough results have come in. Returns whether there is a new portfolio."""
        ledger, planner = self._optimizer._ledger, self._optimizer._planner
        before = planner.plan
        if not isinstance(before, PortfolioPlan) or len(self._results) >= self._enough():
            self._hand_over()
        if before is None or before.revision != ledger.revision:
            planner.replan(ledger.snapshot(), 0)
        if is_new := planner.plan is not before and isinstance(planner.plan, PortfolioPlan):
            self._to_skip = 0
        return is_new

    def ask(self, count: int) -> dict[int, dict[str, Any]]:
        """`count` new evaluations by their ids, or all that a finite space has left."""
        optimizer, found = self._optimizer, dict[int, dict[str, Any]]()
        self._skip()
        while len(found) < count:
            ids = optimizer._ask(count - len(found), allow_fewer=True)
            if not ids:
                if not self._has_gaps:
                    break
                self._hand_over()
                optimizer._planner.forget()
                self._has_gaps = False
                continue
            rows = self.space.decode([optimizer._ledger.waiting[id] for id in ids])
            for id, row, design in zip(ids, rows, self.encode(rows), strict=True):
                self._place(id, design)
                if self.is_repeat(id):
                    self._withdraw(id)
                else:
                    found[id] = row
        return found

    def start(self, designs: Sequence[Design], by_peers: int = 0) -> list[int]:
        """Ids for evaluations that were not asked for here.

        Args:
            by_peers: how many came from a feed like this one, in another process. Its portfolio
                resembles ours, so as many of our own designs are passed over.
        """
        ids = self._optimizer._ledger.ask(designs)
        for id, design in zip(ids, designs, strict=True):
            self._place(id, design)
        self._to_skip += by_peers
        return ids

    def finish(self, id: int, design: Design, outputs: list[float] | None) -> None:
        """End a running evaluation, as it was run. None, NaN or an infinity is a failure."""
        self._runs[self._designs[id]] -= 1
        self._place(id, design)
        self._results[id] = "There is no result." if outputs is None else judged(outputs)

    def drop(self, id: int) -> None:
        """Forget a running evaluation, so that its design can be proposed again."""
        self._withdraw(id)
        self._has_gaps = True

    def running(self) -> dict[int, Design]:
        """The evaluations that have not ended, oldest first."""
        return {id: design for id, design in self._designs.items() if id not in self._results}

    def is_repeat(self, id: int) -> bool:
        """Whether a running evaluation has the design of another, with no noise to average."""
        return not self._optimizer.noisy and self._runs[self._designs[id]] > 1

    def best(self) -> list[tuple[dict[str, Any], list[float]]]:
        """`Optimizer.best` from every result so far: each design, and its outputs."""
        self._hand_over()
        X, Y = self._optimizer.best()
        return list(zip(self.space.decode(X, snap=False), Y.tolist(), strict=True))

    def _enough(self) -> float:
        known = self._optimizer._ledger.finished
        running = len(self._designs) - len(self._results)
        return self._refit_every or max(
            1,
            tuning.REFIT_RUNNING * running,
            min(int(tuning.REFIT_KNOWN * known), tuning.REFIT_MOST),
        )

    def _hand_over(self) -> None:
        ledger, results, dropped = self._optimizer._ledger, self._results, self._dropped
        self._results, self._dropped = {}, []
        ledger.abandon(dropped)
        ledger.tell([self._designs.pop(id) for id in results], [*results.values()], [*results])

    def _skip(self) -> None:
        if self._to_skip:
            planner = self._optimizer._planner
            planner.replan(self._optimizer._ledger.snapshot(), self._to_skip)
            assert planner.plan is not None
            planner.plan.take(self._to_skip, Counter(), Counter())
            self._to_skip, self._has_gaps = 0, True

    def _place(self, id: int, design: Design) -> None:
        self._designs[id] = design
        self._runs[design] += 1

    def _withdraw(self, id: int) -> None:
        self._runs[self._designs.pop(id)] -= 1
        self._dropped.append(id)
