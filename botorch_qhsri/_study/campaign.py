"""A campaign by name: a thin layer over `Optimizer`, which it imports only to use a model."""

import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any, Self

from botorch_qhsri._bulk import in_bulk
from botorch_qhsri._campaign.evaluation import Result, Task, evaluate_here
from botorch_qhsri._campaign.ledger import DEFAULT_Q, Design, Ledger
from botorch_qhsri._campaign.processes import stop_processes
from botorch_qhsri._campaign.workers import WorkerPool, evaluate_in_worker
from botorch_qhsri._problem.parameters import plain
from botorch_qhsri._problem.stated.entries import at
from botorch_qhsri._study.answers import Answers
from botorch_qhsri._study.current import is_count
from botorch_qhsri._study.durations import seconds
from botorch_qhsri._study.extras import design_extras
from botorch_qhsri._study.naming import new_extras, queued_designs
from botorch_qhsri._study.rows import read_designs, read_rows
from botorch_qhsri._study.simulators import Command, Function
from botorch_qhsri._study.telling import Receipt, store_rows
from botorch_qhsri._study.verdicts import verdict

if TYPE_CHECKING:
    pass

_RUN_WAITS = 30  # seconds: enough for others' tells, and soon enough to refuse a second run


class Campaign(Answers):
    """Bayesian optimisation of named parameters, as a study states them. See docs/studies.md.

    Every call first reads what other processes have added to the journal, and any edit to the
    study file. So a notebook, `qhsri tell` and array tasks can share one campaign.

    Args:
        study: the path of a TOML file, or a dict of the same shape.
        journal: where every step is stored. The default is the study's own `journal`, or else
            a file beside the study's. A dict without a journal lives in memory.
        wait: how long a call waits for its turn at the journal, in seconds or as in "10m".
        device: where the model and the search run.
        settings: `seed`, `warp`, `max_replicates` or any other keyword of `Optimizer` that does
            not state the problem. They override the study's.

    Example:
        >>> study = {
        ...     "seed": 0,
        ...     "parameters": {"rate": {"low": 1e-3, "high": 1, "log": True}},
        ...     "objectives": {"loss": "minimize"},
        ... }
        >>> campaign = Campaign(study)
        >>> for _ in range(3):
        ...     rows = campaign.ask(5)
        ...     _ = campaign.tell([{**row, "loss": abs(row["rate"] - 0.1)} for row in rows])
        >>> round(campaign.best()[0]["rate"], 1)
        0.1
    """

    def ask(self, q: int = 1) -> list[dict[str, Any]]:
        """`q` evaluations to run, each with its `id`, the parameters, the constants and a `seed`.

        They are pending until they are told or abandoned. Those of `queue` come first. A row from
        the queue or from a pool has its other columns too.
        """
        return self._ask(q, write=lambda rows, ledger: None, withdraw=lambda: None)

    def queue(self, designs: Any, *, outside: bool = False, **options: str | None) -> int:
        """Have the next `ask` or `run` start with `designs`, and return how many now wait for that.

        Each row is one evaluation, whatever has been run before. Other columns stay with it.

        Args:
            designs: dicts, a DataFrame, or the path of a sheet.
            outside, options: `outside`, `decimal`, `encoding` and `sheet`, as in `tell`.
        """
        self._reread()
        problem, table = self._study.problem, self._sheet(designs, "designs", **options)
        rows = read_designs(table, problem, outside)
        with self._turn("queue") as ledger:
            ledger.queue([a | b for a, b in zip(rows, design_extras(table, problem), strict=True)])
            return len(ledger.queued)

    def pending(self) -> list[dict[str, Any]]:
        """The evaluations that were asked for and not yet told, as `ask` gave them."""
        ledger = self._look()
        return self._rows(ledger, ledger.waiting)

    def tell(
        self,
        results: Any,
        *,
        replace: bool = False,
        outside: bool = False,
        as_new: bool = False,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
    ) -> Receipt:
        """Store results. One bad row raises a ValueError, and then nothing is stored.

        A row with an `id` answers that evaluation, and a row without is outside data. An empty
        result stays pending, and so does one that lacks some outcomes, whose others count at once.
        A `failure` entry holds the reason why there is no result. Other entries are kept.

        Args:
            results: dicts, a DataFrame, or the path of a sheet; "-" is standard input. NaN in a
                dict is a failure, and in a DataFrame an empty cell.
            replace: let a result differ from the one that is stored, and take its place.
            outside: accept values beyond their parameters' ranges.
            as_new: store rows without ids even if equal ones are stored already.
            decimal: "point" or "comma", for a file whose numbers do not show it.
            encoding: that of a file, if it is not found by itself.
            sheet: the worksheet of a workbook that has several.
        """
        for name, flag in (("replace", replace), ("outside", outside), ("as_new", as_new)):
            if not isinstance(plain(flag), bool):
                raise TypeError(f"{name} must be True or False, got {name}={flag!r}.")
        self._reread()
        table = self._sheet(results, "results", decimal, encoding, sheet)
        with self._turn("tell") as ledger, in_bulk():
            problem, pool = self._study.problem, self._study.pool
            rows = read_rows(table, problem, ledger, pool, outside)
            return store_rows(rows, table, problem, ledger, replace, as_new)

    def abandon(self, ids: Iterable[int | Mapping[str, Any]]) -> None:
        """Forget pending evaluations, given as ids or as rows, that will never be told."""
        wanted = [plain(id["id"] if isinstance(id, Mapping) else id) for id in ids]
        with self._turn("abandon") as ledger:
            for id in wanted:
                if not is_count(id, 1) or id not in ledger.waiting:
                    raise ValueError(f"{id!r} is not the id of a pending evaluation.")
            problem, reasons = self._study.problem, {}
            for id in wanted:  # what was measured stays, as a failure that blames no design
                extras = ledger.extras.get(id, {})
                if numbers := {name: extras[name] for name in problem.outputs if name in extras}:
                    reasons[id] = verdict(numbers, "The result's rest was abandoned.", problem)
            ledger.tell([ledger.waiting[id] for id in reasons], [*reasons.values()], [*reasons])
            ledger.excuse([ledger.places[id] for id in reasons])
            ledger.abandon([id for id in dict.fromkeys(wanted) if id not in reasons])

    def run(
        self,
        f: Callable[..., Any] | None = None,
        budget: int = 1000,
        q: int | None = None,
        executor: Executor | None = None,
        *,
        workers: int | None = None,
        timeout: float | str | None = None,
        time_limit: float | str | None = None,
        synchronous: bool = False,
        callback: Callable[[Self], bool | None] | None = None,
        progress: bool = True,
        stop_gain: float | None = None,
    ) -> None:
        """Evaluate until `budget` evaluations have finished, pending ones first.

        Args:
            f: takes the parameters and constants as keywords, and `seed` if it has such an
                argument. It returns a number, or a dict by name. The default is the study's
                command or function.
            q: evaluations in flight, or the size of a batch. The default is `workers`, or 100.
            workers: processes on this machine, in place of an `executor`.
            timeout: what one evaluation may take. The default is the study's.
            budget, executor, time_limit, synchronous, callback, progress, stop_gain: as in
                `Optimizer.run`.
        """
        self._optimizer(self._look())
        simulator = self._simulator(f, is_local=executor is None)
        if workers is not None and (executor is not None or not is_count(workers, 1)):
            raise ValueError(f"workers must be 1 or more, without an executor, got {workers!r}.")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, got callback={callback!r}.")
        with at("timeout"):
            timeout = self._study.timeout if timeout is None else seconds(timeout)
        with at("time_limit"):
            time_limit = None if time_limit is None else seconds(time_limit)
        with ExitStack() as stack:
            if workers is not None or (executor is None and simulator.is_process):
                executor = stack.enter_context(WorkerPool(workers or 1))
                synchronous = synchronous or workers is None
            self._running = stack.enter_context(self._turn("run", min(self._wait, _RUN_WAITS)))
            stack.callback(setattr, self, "_running", None)
            stack.enter_context(self._announcing(self._running, lambda rows: None))
            queued = queued_designs(self._study.problem.space, self._running)
            self._running.ask(queued, len(queued))
            self._optimizer(self._running).run(
                simulator,
                budget,
                (workers or DEFAULT_Q) if q is None else q,
                executor,
                synchronous=synchronous,
                time_limit=time_limit,
                timeout=timeout,
                callback=None if callback is None else lambda _: callback(self),
                progress=progress,
                stop_gain=stop_gain,
            )

    def _ask(
        self,
        q: int,
        write: Callable[[list[dict[str, Any]], Ledger], None],
        withdraw: Callable[[], None],
    ) -> list[dict[str, Any]]:
        """`ask`, whose rows become pending only once `write` has had them.

        `withdraw` is called if they were written, and then the journal did not take them.
        """
        from botorch_qhsri._qhsri.portfolio import as_batch_size

        written: list[dict[str, Any]] = []

        def announce(rows: list[dict[str, Any]]) -> None:
            write(rows, ledger)
            written.extend(rows)

        self._optimizer(self._look())  # its import and its checks hold up nobody else
        with self._turn("ask") as ledger, self._announcing(ledger, announce):
            optimizer, first = self._optimizer(ledger), ledger.next_id
            try:
                queued = queued_designs(self._study.problem.space, ledger)
                optimizer._ask(as_batch_size(q), optimizer._allow_fewer, queued)
            finally:
                if written and ledger.next_id == first:
                    withdraw()
        return written

    @contextmanager
    def _announcing(self, ledger: Ledger, hear: Callable[[list[dict]], None]) -> Iterator[None]:
        """Give new evaluations their extras, and let `hear` have them before they are pending."""

        def announce(ids: Sequence[int], designs: Sequence[Design], queued: int) -> list[dict]:
            study = self._study
            extras = new_extras(designs, queued, study.problem.space, ledger, study.pool_extras)
            hear([a | b for a, b in zip(self._rows(ledger, ids, designs), extras, strict=True)])
            return extras

        ledger.announce = announce
        try:
            yield
        finally:
            ledger.announce = None

    @contextmanager
    def _evaluated(self, ledger: Ledger, id: int, timeout: float | None) -> Iterator[Result]:
        """The result of running a pending evaluation. Its processes are ended afterwards."""
        simulator = self._simulator(None, is_local=True)
        run, timeout = uuid.uuid4().hex, timeout or self._study.timeout
        task = Task(simulator, id, ledger.design_of(id), ledger.seed_to_run(id), run, timeout)
        try:
            yield (evaluate_here if task.is_process else evaluate_in_worker)(task)
        finally:
            stop_processes(run)

    def _simulator(self, f: Callable[..., Any] | None, is_local: bool) -> Command | Function:
        simulator = self._study.simulator if f is None else Function(self._study.problem, f)
        if simulator is None:
            raise ValueError("The study has no command or function to run. Use ask and tell.")
        simulator.check()
        if is_local and isinstance(simulator, Command):
            simulator.check_program()
        return simulator

    def _rows(
        self, ledger: Ledger, ids: Iterable[int], designs: Sequence[Design] = ()
    ) -> list[dict[str, Any]]:
        ids = list(ids)
        designs = designs or [ledger.waiting[id] for id in ids]
        values = self._study.problem.space.decode(designs, snap=False)
        return [
            {"id": id, **row, "seed": ledger.seed_to_run(id), **ledger.extras.get(id, {})}
            for id, row in zip(ids, values, strict=True)
        ]
