"""Worker processes that can die one at a time.

One crash breaks a whole `ProcessPoolExecutor`, and its workers outlive a driver that was
killed. Here a crash fails one evaluation, and a worker ends when its pipe closes.
"""

import multiprocessing
import signal
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

_GRACE_SECONDS = 5


class WorkerLostError(RuntimeError):
    """A worker process ended during an evaluation."""


class WorkerPool(ThreadPoolExecutor):
    """Each thread hands its calls to a process of its own, and replaces that if it dies."""

    def __init__(self, workers: int) -> None:
        super().__init__(workers, thread_name_prefix="qhsri-worker")
        self._context: Any = multiprocessing.get_context("spawn")
        if "forkserver" in multiprocessing.get_all_start_methods():
            self._context = multiprocessing.get_context("forkserver")
            self._context.set_forkserver_preload([__name__])  # torch is imported only once
        self._workers: dict[int, tuple[Any, Any]] = {}
        self._lock = threading.Lock()
        self._is_closed = False

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        return super().submit(self._call, (fn, args, kwargs))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Stop the workers, also those that are in the middle of an evaluation."""
        super().shutdown(wait=False, cancel_futures=True)
        with self._lock:
            self._is_closed = True
            workers = list(self._workers.values())
        for process, _ in workers:
            process.terminate()
        for process, _ in workers:
            process.join(_GRACE_SECONDS)
            process.kill()
        super().shutdown(wait)
        for _, pipe in workers:
            pipe.close()

    def _call(self, call: tuple) -> Any:
        process, pipe = self._own_worker()
        try:
            pipe.send(call)
            return pipe.recv()
        except (EOFError, OSError):
            process.join()
            code = process.exitcode
            cause = f"signal {-code}" if code < 0 else f"exit status {code}"
            raise WorkerLostError(f"The worker process ended with {cause}.") from None

    def _own_worker(self) -> tuple[Any, Any]:
        with self._lock:
            if self._is_closed:
                raise WorkerLostError("The pool was shut down.")
            worker = self._workers.get(threading.get_ident())
            if worker is None or not worker[0].is_alive():
                ours, theirs = self._context.Pipe()
                process = self._context.Process(target=_serve, args=(theirs,))
                process.start()
                theirs.close()
                worker = self._workers[threading.get_ident()] = process, ours
            return worker


def _serve(pipe: Any) -> None:
    # Ctrl-C is the driver's business. SIG_IGN would be inherited by a simulator's subprocesses.
    signal.signal(signal.SIGINT, lambda *_: None)
    try:
        while True:
            function, args, kwargs = pipe.recv()
            pipe.send(function(*args, **kwargs))
    except (EOFError, ConnectionError):
        return
