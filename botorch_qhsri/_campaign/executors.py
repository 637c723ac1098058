"""One interface over executors that follow `concurrent.futures` more or less closely."""

from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from botorch_qhsri._campaign.evaluation import Task, evaluate
from botorch_qhsri._campaign.processes import stop_processes
from botorch_qhsri._campaign.workers import WorkerPool, evaluate_in_worker


class Dispatcher:
    """Sends one run's tasks to an executor."""

    def __init__(self, executor: Any) -> None:
        self.executor = executor
        self._is_ours = isinstance(executor, WorkerPool)
        is_dask = type(executor).__module__.startswith("distributed.")
        self._client = getattr(executor, "_client", None) if is_dask else None
        self._jobs: dict[Future, Any] = {}  # those that must be polled, as submitit's
        self._run: str | None = None  # the token, once a task has needed a process

    @property
    def can_kill(self) -> bool:
        """Whether `stop` ends the evaluations that are running."""
        return self._run is not None and (self._is_ours or self._client is not None)

    def submit(self, task: Task) -> Future:
        """A future of the task's `Result`."""
        if task.is_process or self._is_ours or task.timeout is not None:
            self._run = task.run
        if task.is_process or self._run is None:
            job = self.executor.submit(evaluate, task)
        else:
            preload = self._is_ours and self.executor.preload
            job = self.executor.submit(evaluate_in_worker, task, preload)
        if hasattr(job, "add_done_callback"):
            return job
        if not (hasattr(job, "done") and hasattr(job, "result")):
            raise TypeError(
                f"executor.submit must return a future, but returned a {type(job).__name__}. "
                "Use a concurrent.futures.Executor, or ask and tell."
            )
        future: Future = Future()
        future.set_running_or_notify_cancel()
        self._jobs[future] = job
        return future

    def poll(self) -> None:
        """Finish the futures of jobs that call nobody back."""
        for future in [future for future, job in self._jobs.items() if job.done()]:
            try:
                future.set_result(self._jobs.pop(future).result())
            except Exception as error:
                future.set_exception(error)

    def withdraw(self, future: Future) -> bool:
        """Cancel an evaluation if it has not started, and say whether that was so."""
        # Dask's futures all count as queued, even while they run.
        return self._client is None and _cancel(future)

    def cancel(self, future: Future) -> None:
        """Give up an evaluation, started or not."""
        if not self.lost():  # or Dask would wait for its scheduler, once for each
            _cancel(self._jobs.pop(future, future))

    def lost(self) -> str | None:
        """Why no more results can come, if so."""
        if self._client is None or self._client.status == "running":
            return None
        return "The Dask client was closed, or has lost its scheduler"

    def stop(self) -> None:
        """End the processes that the tasks have started, here and on Dask's workers."""
        run, self._run = self._run, None
        if run is not None:
            stop_processes(run)
            if self._client is not None and not self.lost():
                self._client.run(stop_processes, run, on_error="ignore")


def _cancel(job: Any) -> bool:
    with suppress(NotImplementedError):  # Parsl's futures cannot be cancelled
        return bool(hasattr(job, "cancel") and job.cancel())
    return False
