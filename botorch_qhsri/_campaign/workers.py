"""Python functions in processes of their own, which may crash or be killed one at a time.

One crash breaks a whole `ProcessPoolExecutor`, and it cannot stop a call that hangs. Here a
thread hands each call to a worker process and watches it, on any executor.
"""

import math
import multiprocessing
import os
import pickle
import secrets
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Client, Connection, Listener
from typing import Any

import cloudpickle

from botorch_qhsri._campaign.evaluation import Result, Task, describe, evaluate, load
from botorch_qhsri._campaign.processes import (
    IS_WINDOWS,
    Child,
    Processes,
    ending,
    processes_of,
    python_calling,
)

_START_SECONDS = 600  # for imports, which do not count towards a shorter timeout
_POLL_SECONDS = 0.5


class WorkerPool(ThreadPoolExecutor):
    """An executor on which a run gives each Python function a worker process.

    With `preload`, workers are forked from a server that has imported torch once. That saves
    seconds and much memory for each, but needs a main module that is safe to import. Windows
    cannot fork, so each worker there imports for itself.
    """

    def __init__(self, workers: int, preload: bool = False) -> None:
        super().__init__(workers, thread_name_prefix="qhsri-worker")
        self.preload = preload


def evaluate_in_worker(task: Task, preload: bool = False) -> Result:
    """Run `task` in a worker process, and kill that if the task's timeout passes."""
    payload, processes = cloudpickle.dumps(task), processes_of(task.run)
    worker = _idle_worker(processes) or Worker(processes, preload)
    try:
        result = worker.call(payload, task.timeout)
    except BaseException:
        worker.close()
        raise
    if isinstance(result, Result):
        processes.idle.append(worker)
        return result
    worker.close()
    return Result(f"The worker process {ending(result, task.timeout)}.")


class Worker:
    """A process that evaluates one task after another."""

    def __init__(self, processes: Processes, preload: bool) -> None:
        self._processes = processes
        processes.prepare()
        self._pipe: Any = None
        self._process: Any
        if IS_WINDOWS:
            self._start_at_address()
        else:
            self._start_with_descriptor(preload)
        self._child = Child(self._process.pid)
        try:
            processes.adopt(self._child)
        except BaseException:
            self.close()
            raise

    def call(self, payload: bytes, timeout: float | None) -> Result | int | None:
        """The task's result; or the worker's exit code; or None if the time ran out."""
        limit = math.inf if timeout is None else timeout
        try:
            self._pipe = self._pipe or self._connect()
            self._pipe.send_bytes(payload)
            answer = self._receive(max(limit, _START_SECONDS))
            return self._receive(limit) if answer == "loaded" else answer
        except (EOFError, OSError):
            code = self.wait(_START_SECONDS)
            return self._processes.settled(1 if code is None else code)

    def wait(self, seconds: float) -> int | None:
        """The exit code, or None if the process still lives after `seconds`."""
        if not isinstance(self._process, subprocess.Popen):
            self._process.join(seconds)
            return self._process.exitcode
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(seconds)
        return self._process.returncode

    def dismiss(self) -> None:
        """Let an idle worker end by itself."""
        self._pipe.close()

    def close(self) -> None:
        """End the process and all that it has started."""
        self._processes.end(self._child)
        if self._pipe is not None:
            self._pipe.close()
        self.wait(_POLL_SECONDS)

    def _start_with_descriptor(self, preload: bool) -> None:
        self._pipe, theirs = multiprocessing.Pipe()
        with theirs:
            if preload:
                context = multiprocessing.get_context("forkserver")
                context.set_forkserver_preload(["botorch_qhsri._study.cli.run"])
                self._process = context.Process(target=_serve, args=(theirs,))
                self._process.start()
            else:
                self._process = subprocess.Popen(
                    python_calling(__name__, "_serve_descriptor", theirs.fileno()),
                    stdin=subprocess.DEVNULL,
                    pass_fds=[theirs.fileno()],
                    start_new_session=True,
                )

    def _start_at_address(self) -> None:
        """Where no descriptor can be passed. Spawning by `multiprocessing` would run the user's
        script again, and is refused in a daemon such as a Dask worker."""
        self._address, self._key = _new_address(), secrets.token_bytes(32)
        command = python_calling(__name__, "_serve_address", self._address)
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0)
        with suppress(OSError), self._process.stdin as stdin:  # `call` reports an early death
            stdin.write(self._key)

    def _connect(self) -> Any:
        deadline = time.monotonic() + _START_SECONDS
        while self.wait(0.02) is None and time.monotonic() < deadline:
            with suppress(FileNotFoundError, ConnectionRefusedError):  # it is not listening yet
                return Client(self._address, authkey=self._key)
        raise EOFError

    def _receive(self, seconds: float) -> Any:
        deadline = time.monotonic() + seconds
        while not self._pipe.poll(min(max(deadline - time.monotonic(), 0), _POLL_SECONDS)):
            if self.wait(0) is not None:  # and a child that it forked holds the pipe open
                raise EOFError
            if time.monotonic() >= deadline:
                return None
        return self._pipe.recv()


def _idle_worker(processes: Processes) -> Worker | None:
    with suppress(IndexError):
        while (worker := processes.idle.pop()).wait(0) is not None:
            worker.close()
        return worker
    return None


def _new_address() -> str:
    return rf"\\.\pipe\qhsri-{secrets.token_hex(16)}"


def _serve_address(address: str) -> None:
    with Listener(address, authkey=sys.stdin.buffer.read()) as listener:
        pipe = listener.accept()
    _serve(pipe)


def _serve_descriptor(descriptor: int) -> None:
    os.set_inheritable(descriptor, False)
    _serve(Connection(descriptor))


def _serve(pipe: Any) -> None:
    if sys.platform != "win32" and os.getsid(0) != os.getpid():
        os.setsid()
    with suppress(EOFError, ConnectionError):
        while True:
            payload = pipe.recv_bytes()
            try:
                task = pickle.loads(payload)
                load(task)
            except Exception as error:
                pipe.send(Result(describe(error)))
                continue
            pipe.send("loaded")
            result = evaluate(task)
            sys.stdout.flush()
            pipe.send(result)
