"""An `Optimizer` for a host that asks and tells by name, often for one evaluation at a time."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._campaign.evaluation import judged
from botorch_qhsri._campaign.optimizer import Optimizer
from botorch_qhsri._checks import as_count
from botorch_qhsri._loop.plans import PortfolioPlan
from botorch_qhsri._loop.state import Design
from botorch_qhsri._loop.surrogate import results_worth_a_fit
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
        self.space, self._limits = space, dict(enumerate(limits, len(maximize)))
        self._refit_every = None if refit_every is None else as_count("refit_every", refit_every)
        self._optimizer = Optimizer(
            **space.keywords(),
            num_objectives=len(maximize),
            maximize=list(maximize),
            outcome_constraints=self._limits,
            **keywords,
        )
        # As the host has them: on a log scale their last digits differ from the optimizer's.
        self._designs: dict[int, Design] = {}
        self._runs: Counter[Design] = Counter()
        self._results: dict[int, list[float] | None] = {}
        self._revised: dict[int, list[float] | None] = {}  # of results that were handed over
        self._infinite: dict[tuple[Design, int], float] = {}  # outputs that met their limits so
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
        """End a running evaluation, as it was run.

        None, NaN or an infinity is a failure, unless the infinity meets its output's limits.
        """
        self._runs[self._designs[id]] -= 1
        self._place(id, design)
        self._results[id] = outputs

    def revise(self, id: int, outputs: list[float] | None) -> None:
        """Replace the outputs of an evaluation that has ended. That alone causes no refit."""
        (self._results if id in self._results else self._revised)[id] = outputs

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
        outputs = [
            [self._infinite.get((tuple(x), j), value) for j, value in enumerate(y)]
            for x, y in zip(X.tolist(), Y.tolist(), strict=True)
        ]
        return list(zip(self.space.decode(X, snap=False), outputs, strict=True))

    def upgrade(self) -> bool:
        """Add what a feed of release 8259783 lacks. Returns whether it has any results."""
        self.space = NamedSpace(self.space.parameters, self.space.constants)
        self._limits, self._revised, self._infinite = self._optimizer.outcome_constraints, {}, {}
        self._results = {id: None if isinstance(y, str) else y for id, y in self._results.items()}
        return bool(self._results or self._optimizer._ledger.finished)

    def _enough(self) -> float:
        known = self._optimizer._ledger.finished
        running = len(self._designs) - len(self._results)
        return self._refit_every or max(
            1,
            tuning.REFIT_RUNNING * running,
            results_worth_a_fit(known),
        )

    def _hand_over(self) -> None:
        ledger, results, dropped = self._optimizer._ledger, self._results, self._dropped
        designs = [*map(self._designs.pop, results), *map(ledger.design_of, self._revised)]
        results |= self._revised
        self._results, self._revised, self._dropped = {}, {}, []
        ledger.abandon(dropped)
        known = [(x, y) for x, y in zip(designs, results.values(), strict=True) if y is not None]
        for column in self._limits:
            self._make_finite(column, known)
        outcomes = ["There is no result." if y is None else judged(y) for y in results.values()]
        ledger.tell(designs, outcomes, [*results])

    def _make_finite(self, column: int, results: list[tuple[Design, list[float]]]) -> None:
        """An infinity that meets a limit becomes the value so far that meets it best.

        If none meets it yet, it lies as far inside the limit as the nearest lies outside.
        """
        lower, upper = self._limits[column]
        limit, sign = (upper, -1) if lower is None else (lower, 1)
        infinite = [(x, y) for x, y in results if y[column] == sign * math.inf]
        if not infinite or limit is None or None not in (lower, upper):
            return
        values = self._optimizer._ledger.rows["y"][:, column].tolist()
        values += [y[column] for _, y in results]
        margin = max((sign * (v - limit) for v in values if math.isfinite(v)), default=0)
        for x, y in infinite:
            self._infinite[x, column] = y[column]
            y[column] = limit + sign * (abs(margin) or 1)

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
