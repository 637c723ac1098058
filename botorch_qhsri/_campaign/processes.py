"""The processes that a run starts, and how they end: each with all that it started in turn.

Each leads a session of its own, by which its descendants are found even when their parents have
gone. A guardian process ends them if their owner is killed before it can do so itself.
"""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import psutil

_GRACE_SECONDS = 2  # between SIGTERM and SIGKILL
_RUNS: dict[str, "Processes"] = {}


class Processes:
    """Those of one run in this process. Any thread may call any method.

    Attributes:
        idle: workers that wait for their next evaluation.
    """

    def __init__(self) -> None:
        self.idle: list[Any] = []
        self._pids: set[int] = set()
        self._guardian: subprocess.Popen | None = None
        self._lock = threading.Lock()
        self._is_stopped = False

    def run(
        self,
        arguments: Sequence[str],
        folder: Path,
        out: IO[bytes],
        err: IO[bytes],
        timeout: float | None,
    ) -> int | None:
        """Run a program to its end, and return its exit code, or None if its time ran out."""
        self.prepare()
        process = subprocess.Popen(
            arguments,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=err,
            start_new_session=True,
        )
        try:
            self.adopt(process.pid)
            return self.settled(process.wait(timeout))
        except subprocess.TimeoutExpired:
            return None
        finally:
            self.end(process.pid)
            process.wait()

    def prepare(self) -> None:
        """Start the guardian ahead of a process, which can then be reported at once."""
        with self._lock:
            self._check_not_stopped()
            if self._guardian is None:
                self._guardian = subprocess.Popen(
                    python_calling(__name__, "_guard"),
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    bufsize=0,
                    start_new_session=True,
                )

    def adopt(self, pid: int) -> None:
        """Answer for a process that has just started."""
        with self._lock:
            self._check_not_stopped()
            self._pids.add(pid)
            self._report(pid)

    def end(self, pid: int) -> None:
        """End a process and its descendants, whichever of them still live."""
        kill_trees([pid])
        with self._lock:
            self._pids.discard(pid)
            self._report(-pid)

    def settled(self, code: int) -> int:
        """`code`, after a pause if it says SIGTERM.

        A scheduler sends that to every process of a job. The pause lets it reach the driver
        too, which then leaves the evaluation pending instead of blaming its design.
        """
        if code in (-signal.SIGTERM, 128 + signal.SIGTERM) and not self._is_stopped:
            time.sleep(1)
        return code

    def stop(self) -> None:
        """End every process, and refuse new ones."""
        with self._lock:
            self._is_stopped = True
            pids, self._pids = self._pids, set()
            idle, self.idle = self.idle, []
        for worker in idle:  # so that they flush their output and run their exit handlers
            worker.dismiss()
        deadline = time.monotonic() + _GRACE_SECONDS
        for worker in idle:
            worker.wait(max(deadline - time.monotonic(), 0))
        kill_trees(pids)
        with self._lock:
            guardian, self._guardian = self._guardian, None
        if guardian is not None:
            guardian.kill()
            guardian.communicate()

    def _check_not_stopped(self) -> None:
        if self._is_stopped:
            raise InterruptedError("The run has stopped.")

    def _report(self, signed_pid: int) -> None:
        if self._guardian is not None and self._guardian.stdin is not None:
            with suppress(BrokenPipeError):  # a scheduler's signal has ended it too
                self._guardian.stdin.write(b"%d\n" % signed_pid)


def processes_of(run: str) -> Processes:
    """The processes of the run with this token."""
    if run not in _RUNS:
        # An executor's worker is never told that a run is over, but it sees the next one begin.
        for other in list(_RUNS.values()):
            with suppress(IndexError):
                while worker := other.idle.pop():
                    worker.close()
    return _RUNS.setdefault(run, Processes())


def stop_processes(run: str) -> None:
    """End what the run with this token has started from this process."""
    _RUNS.setdefault(run, Processes()).stop()


def ending(code: int | None, timeout: float | None) -> str:
    """How a process ended, as the rest of a sentence."""
    if code is None:
        return f"was killed at its timeout of {timeout:g} s"
    if code >= 0:
        return f"ended with exit status {code}"
    return f"ended with signal {-code} ({signal.strsignal(-code)})"


def python_calling(module: str, function: str, *arguments: int) -> list[str]:
    """The command line of a Python that calls `function`, and finds modules where we do."""
    code = f"import sys; sys.path[:] = sys.argv[1:]; del sys.argv[1:]; import {module} as m; "
    return [sys.executable, "-c", f"{code}m.{function}{arguments}", *map(os.path.abspath, sys.path)]


def kill_trees(pids: Collection[int]) -> None:
    """End these processes, their sessions and their descendants: politely, and then for certain."""
    family = _family(pids, set()) if pids else set()
    for action in ("terminate", "kill", "kill"):  # one may fork just as it is killed
        if not family:
            return
        for process in family:
            with suppress(psutil.Error):
                getattr(process, action)()
        deadline = time.monotonic() + _GRACE_SECONDS
        while any(map(_is_alive, family)) and time.monotonic() < deadline:
            time.sleep(0.01)
        family = _family(pids, family)


def _family(leaders: Collection[int], known: set[psutil.Process]) -> set[psutil.Process]:
    found, leaders = set(filter(_is_alive, known)), set(leaders)
    for pid in psutil.pids():
        with suppress(psutil.Error, OSError):
            if pid in leaders or (sys.platform != "win32" and os.getsid(pid) in leaders):
                found.add(psutil.Process(pid))
    if found:
        children: dict[int, list[psutil.Process]] = {}
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                children.setdefault(process.ppid(), []).append(process)
        queue = list(found)
        while queue:
            queue += (more := children.pop(queue.pop().pid, []))
            found.update(more)
    return set(filter(_is_alive, found))


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _guard() -> None:
    """Follow the owner's reports until it has gone, and end what it left."""
    pids: set[int] = set()
    for pid in map(int, sys.stdin):
        (pids.add if pid > 0 else pids.discard)(abs(pid))
    kill_trees(pids)


def _forget_in_child() -> None:
    """A forked child must not keep the guardians' pipes open."""
    for processes in _RUNS.values():
        if processes._guardian is not None and processes._guardian.stdin is not None:
            processes._guardian.stdin.close()
    _RUNS.clear()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_forget_in_child)
