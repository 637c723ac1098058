"""Running a function to a budget: here, in batches on an executor, or asynchronously."""

import math
import statistics
import time
import uuid
import warnings
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from typing import Any

from botorch_qhsri._campaign.evaluation import Result, Simulator, Task, describe, evaluate_here
from botorch_qhsri._campaign.executors import Dispatcher
from botorch_qhsri._campaign.ledger import Ledger, uninterrupted
from botorch_qhsri._campaign.processes import stop_processes
from botorch_qhsri._campaign.progress import Progress
from botorch_qhsri._campaign.watchdog import Watchdog
from botorch_qhsri._campaign.workers import evaluate_in_worker
from botorch_qhsri._checks import as_flag, as_number, show
from botorch_qhsri._errors import EvaluationError, QHSRIWarning
from botorch_qhsri._loop.planner import Planner
from botorch_qhsri._loop.state import Snapshot

_POLL_SECONDS = 0.2  # a blocking wait cannot be interrupted on every platform
_MAX_BATCHES_AHEAD = 4  # what one plan may supply while the next is being made
_MIN_PLANS = 8  # and it supplies no more than this fraction of the budget
_QUICK_SECONDS = 0.1  # evaluations this short wait for each refit: idling costs less than lag
_GRACE_SECONDS, _GRACE_FACTOR = 10, 3  # after the time limit: at least, and times the longest run


@dataclass(frozen=True)
class Job:
    """The arguments of `Optimizer.run`."""

    f: Callable[..., Any]
    budget: int
    q: int
    executor: Executor | None
    synchronous: bool
    time_limit: float | None
    pass_seed: bool
    progress: bool
    timeout: float | None
    stop_gain: float | None

    def __post_init__(self) -> None:
        if not callable(self.f):
            raise TypeError(f"f must be callable, got f={show(self.f)}.")
        if hasattr(self.executor, "get_executor"):
            raise TypeError("executor is a Dask client. Pass client.get_executor() instead.")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, got {show(self.executor)}."
            )
        if self.time_limit is not None and as_number("time_limit", self.time_limit) < 0:
            raise ValueError(f"time_limit must be seconds, got time_limit={self.time_limit!r}.")
        if self.timeout is not None and as_number("timeout", self.timeout) <= 0:
            raise ValueError(f"timeout must be seconds above 0, got timeout={self.timeout!r}.")
        if self.stop_gain is not None and as_number("stop_gain", self.stop_gain) <= 0:
            raise ValueError(f"stop_gain must be above 0, got stop_gain={self.stop_gain!r}.")
        for name in ("synchronous", "pass_seed", "progress"):
            as_flag(name, getattr(self, name))


class Run:
    """One call of `Optimizer.run`. Only the calling thread touches the ledger."""

    def __init__(
        self,
        job: Job,
        ledger: Ledger,
        planner: Planner,
        ask: Callable[[int], list[int]],
        should_stop: Callable[[], bool],
        gain: Callable[[Snapshot], float | None] | None,
    ) -> None:
        self._should_stop, self._gain = should_stop, gain
        self._job, self._ledger, self._planner, self._ask = job, ledger, planner, ask
        self._deadline = time.monotonic() + (math.inf if job.time_limit is None else job.time_limit)
        self._stopped = self._exhausted = self._is_settled = False
        self._backlog = deque(ledger.waiting)
        self._token = uuid.uuid4().hex
        self._dispatcher = Dispatcher(job.executor)
        self._flying: dict[Future, tuple[int, int]] = {}  # its place among the starts, and its id
        self._longest: float | None = None  # of the evaluations that succeeded
        self._events: SimpleQueue[Future] = SimpleQueue()
        self._seconds: deque[float] = deque(maxlen=32)
        self._started = 0
        self._arrivals: list[int] = []  # each result's place among the starts
        self._watchdog = Watchdog(ledger, job.q, planner.settings.noisy)

    def go(self) -> None:
        """Evaluate until the budget is spent, or something says stop."""
        ledger, planner, job = self._ledger, self._planner, self._job
        self._progress = Progress(
            ledger,
            planner.domain,
            planner.objectives,
            planner.settings.noisy,
            job.budget,
            job.progress,
        )
        try:
            if job.executor is None or job.synchronous:
                self._in_batches()
            else:
                self._asynchronously()
        except BaseException:
            self._salvage()
            raise
        finally:
            self._dispatcher.stop()
            stop_processes(self._token)
            self._progress.close()
        self._watchdog.check(at_end=True)
        if self._exhausted:
            warnings.warn(
                f"The run ended after {ledger.finished} of {job.budget} evaluations, because no "
                "design is left to propose.",
                QHSRIWarning,
                stacklevel=3,
            )

    def _in_batches(self) -> None:
        while (room := self._room()) and (ids := self._from_backlog(room) or self._new(room)):
            first = len(self._arrivals)
            if self._job.executor is None:
                for task in map(self._task, ids):
                    if self._is_over():
                        break
                    self._started += 1
                    is_here = task.timeout is None or task.is_process
                    result = evaluate_here(task) if is_here else evaluate_in_worker(task)
                    self._record([(self._started - 1, task.id, result)])
                    self._watchdog.check()
            else:
                self._submit(ids)
                while self._flying:
                    self._collect()
                self._sort_since(first)
            self._stopped |= self._should_stop()
        self._exhausted = room > 0 and not self._is_settled

    def _new(self, count: int) -> list[int]:
        is_settled = self._gain is not None and self._settles(self._ledger.snapshot())
        return [] if is_settled else self._ask(count)

    def _replan(self, state: Snapshot, size: int) -> bool:
        return self._settles(state) or self._planner.replan(state, size)

    def _settles(self, state: Snapshot) -> bool:
        """Whether another batch is expected to gain too little, which ends the run."""
        least = self._job.stop_gain
        if self._gain and least and (gain := self._gain(state)) is not None:
            self._is_settled = gain < least
        return self._is_settled

    def _asynchronously(self) -> None:
        ledger, planner, q = self._ledger, self._planner, self._job.q
        allowance = min(max(self._job.budget // _MIN_PLANS, q), _MAX_BATCHES_AHEAD * q)
        refit: Future | None = None
        planned = spent = -1  # revisions: the last one planned for, and one that had no designs
        started_then = 0
        planner.forget()
        with ThreadPoolExecutor(1, thread_name_prefix="qhsri-refit") as background:
            try:
                while self._flying or self._room():
                    if refit is not None and refit.done():
                        spent, refit = (spent if refit.result() else planned), None
                    self._submit(self._from_backlog(self._room()))
                    self._submit(self._from_plan())
                    if refit is None and spent != ledger.revision and self._wants_plan(planned):
                        # Enough to outlast the next refit, going by what the last one used.
                        used, started_then = self._started - started_then, self._started
                        size = self._room() + min(max(2 * used, q), allowance)
                        size = q if self._is_quick() else size
                        planned = ledger.revision
                        refit = background.submit(self._replan, ledger.snapshot(), size)
                        refit.add_done_callback(self._events.put)
                    if refit is None and not self._flying:
                        self._exhausted = self._room() > 0
                        break
                    if self._collect():
                        self._stopped |= self._should_stop()
            except BaseException:
                self._salvage()  # before the wait for the refit
                raise
        if refit is not None:
            refit.result()

    def _wants_plan(self, planned: int) -> bool:
        if self._is_over() or self._ledger.finished + len(self._flying) >= self._job.budget:
            return False
        if self._room():
            return True
        return planned != self._ledger.revision and not self._is_quick()

    def _is_quick(self) -> bool:
        return bool(self._seconds) and statistics.fmean(self._seconds) < _QUICK_SECONDS

    def _is_over(self) -> bool:
        return self._stopped or self._is_settled or time.monotonic() >= self._deadline

    def _room(self) -> int:
        """How many more evaluations may start now."""
        left = min(self._job.q, self._job.budget - self._ledger.finished) - len(self._flying)
        return 0 if self._is_over() else max(left, 0)

    def _from_backlog(self, count: int) -> list[int]:
        """Evaluations that were pending when the run began."""
        return [self._backlog.popleft() for _ in range(min(count, len(self._backlog)))]

    def _from_plan(self) -> list[int]:
        """Evaluations for the free workers, from whatever the current plan has ready."""
        plan, count, ledger = self._planner.plan, self._room(), self._ledger
        succeeded = ledger.finished - ledger.failures
        if plan is None or self._planner.may_be_outgrown(plan, ledger.revision, succeeded):
            return []
        if self._is_quick():
            count = min(count, self._job.q - plan.handed_out)
        return self._ledger.ask(plan.take(count, self._ledger.runs, Counter()))

    def _task(self, id: int) -> Task:
        job, ledger, like = self._job, self._ledger, self._planner.domain.bounds
        tensor = () if isinstance(job.f, Simulator) else (job.pass_seed, like.dtype, like.device)
        seed = ledger.seed_to_run(id)
        return Task(job.f, id, ledger.waiting[id], seed, self._token, job.timeout, *tensor)

    def _submit(self, ids: list[int]) -> None:
        for id in ids:
            try:
                future = self._dispatcher.submit(self._task(id))
            except BrokenExecutor as error:
                raise self._broken(error) from error
            except Exception:
                self._check_not_lost()
                raise
            self._flying[future] = self._started, id
            self._started += 1
            future.add_done_callback(self._events.put)

    def _collect(self) -> bool:
        """Wait briefly, and record what has finished. Returns whether anything had."""
        if self._is_over():
            for future in list(filter(self._dispatcher.withdraw, self._flying)):
                del self._flying[future]
        self._dispatcher.poll()
        try:
            events = [self._events.get(timeout=_POLL_SECONDS)]
        except Empty:
            self._check_not_lost()
            self._kill_overdue()
            return False
        events += [self._events.get() for _ in range(self._events.qsize())]
        self._check_not_lost()
        done = [future for future in events if future in self._flying]
        for future in done:
            error = None if future.cancelled() else future.exception()
            if isinstance(error, KeyboardInterrupt):
                raise error
            if isinstance(error, BrokenExecutor):
                raise self._broken(error) from error
        self._land({future: _result_of(future) for future in done if not future.cancelled()})
        cancelled = [future for future in done if future in self._flying]
        self._land_blameless(cancelled, "The executor cancelled the evaluation.")
        self._watchdog.check()
        return bool(done)

    def _check_not_lost(self) -> None:
        if reason := self._dispatcher.lost():
            raise EvaluationError(
                f"{reason}. The evaluations that were under way stay pending: call run again "
                "with a new executor to go on."
            )

    def _kill_overdue(self) -> None:
        """Well after the time limit, take what is still running for hung, unless a timeout will."""
        job = self._job
        if job.time_limit is None or job.timeout is not None or not self._dispatcher.can_kill:
            return
        usual = job.time_limit if self._longest is None else _GRACE_FACTOR * self._longest
        grace = max(usual, _GRACE_SECONDS)
        if time.monotonic() > self._deadline + grace:
            self._land_successes()
            hung = list(self._flying)
            self._land_blameless(
                hung,
                f"It was still running {grace:.0f} s after the time limit, and was killed. To "
                "allow longer, set a timeout.",
            )
            for future in hung:
                self._dispatcher.cancel(future)
            self._dispatcher.stop()

    def _land(self, results: dict[Future, Result]) -> None:
        with uninterrupted():
            self._record(
                [(*self._flying.pop(future), result) for future, result in results.items()]
            )

    def _land_blameless(self, futures: list[Future], error: str) -> None:
        """Record failures that say nothing about their designs."""
        self._land(dict.fromkeys(futures, Result(error)))
        finished = self._ledger.finished
        self._ledger.excuse(list(range(finished - len(futures), finished)))

    def _record(self, finished: list[tuple[int, int, Result]]) -> None:
        ledger, m = self._ledger, self._planner.objectives.num_outputs
        outcomes = [result.outcome for _, _, result in finished]
        lengths = {i: len(y) for i, y in enumerate(outcomes) if not isinstance(y, str)}
        for i, length in lengths.items():
            if length != m:
                outcomes[i] = (
                    f"f returned {length} values, but {m} are expected: "
                    f"{self._planner.objectives.describe_outputs()}."
                )
                if ledger.failures == ledger.finished and m not in lengths.values():
                    raise ValueError(outcomes[i])
        ids = [id for _, id, _ in finished]
        designs = [ledger.waiting[id] for id in ids]
        ledger.tell(designs, outcomes, ids, [result.extras or {} for _, _, result in finished])
        for (start, _, result), design, outcome in zip(finished, designs, outcomes, strict=True):
            self._arrivals.append(start)
            self._watchdog.note(start, design, outcome)
            if not isinstance(outcome, str):
                self._seconds.append(result.seconds)
                self._longest = max(self._longest or 0, result.seconds)
        self._progress.update()

    def _sort_since(self, first: int) -> None:
        """Put a batch in the order asked, so that timing cannot change what happens next."""
        arrivals = self._arrivals[first:]
        order = sorted(range(len(arrivals)), key=arrivals.__getitem__)
        if order != list(range(len(order))):
            self._ledger.reorder(order)
            self._arrivals[first:] = sorted(arrivals)

    def _broken(self, error: BaseException) -> EvaluationError:
        """Record what was running when a pool broke. No one design can be blamed."""
        self._land_successes()
        running = list(self._flying)[: getattr(self._job.executor, "_max_workers", None)]
        self._land_blameless(running, describe(error))
        return EvaluationError(
            f"The executor broke ({error}) and takes no more work. The {len(running)} "
            "evaluations that it was running are recorded as failed. Call run again with a new "
            "executor to go on. Dask and `qhsri run --workers` replace a lost worker themselves."
        )

    def _land_successes(self) -> None:
        m = self._planner.objectives.num_outputs
        done = [future for future in self._flying if future.done() and not future.cancelled()]
        results = {future: _result_of(future) for future in done}
        self._land(
            {
                future: result
                for future, result in results.items()
                if not isinstance(result.outcome, str) and len(result.outcome) == m
            }
        )

    def _salvage(self) -> None:
        """Keep the results that are in, and leave the rest pending.

        Failures are left pending too: Ctrl-C reaches the workers, and may be their cause.
        """
        try:
            self._land_successes()
        finally:
            for future in self._flying:
                self._dispatcher.cancel(future)
            self._flying.clear()
            self._dispatcher.stop()


def _result_of(future: Future) -> Result:
    error = future.exception()
    return future.result() if error is None else Result(describe(error))
