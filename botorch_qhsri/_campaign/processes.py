"""The processes that a run starts, and how they end: each with all that it started in turn.

Each leads a session of its own, by which its descendants are found even when their parents have
gone. A guardian process ends them if their owner is killed before it can do so itself. A pid alone
proves nothing, since the system hands it out again: a process is known by its time of creation too.
"""

import math
import os
import shutil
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

IS_WINDOWS = sys.platform == "win32"

_GRACE_SECONDS = 2  # between SIGTERM and SIGKILL
_RUNS: dict[str, "Processes"] = {}


class Child:
    """A process that has just been started, and still has its pid."""

    def __init__(self, pid: int) -> None:
        self.pid = pid
        self.process: psutil.Process | None = None  # if it has already gone
        with suppress(psutil.Error):
            self.process = psutil.Process(pid)

    def is_succeeded(self) -> bool:
        """Whether its pid now belongs to another process, and with it the session of that name."""
        is_there = self.process is not None and self.process.is_running()
        return not is_there and psutil.pid_exists(self.pid)


class Processes:
    """Those of one run in this process. Any thread may call any method.

    Attributes:
        idle: workers that wait for their next evaluation.
    """

    def __init__(self) -> None:
        self.idle: list[Any] = []
        self._children: set[Child] = set()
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
        child = Child(process.pid)
        try:
            self.adopt(child)
            return self.settled(process.wait(timeout))
        except subprocess.TimeoutExpired:
            return None
        finally:
            self.end(child)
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

    def adopt(self, child: Child) -> None:
        """Answer for a process that has just started."""
        with self._lock:
            self._check_not_stopped()
            self._children.add(child)
            self._report(child.pid)

    def end(self, child: Child) -> None:
        """End a process and its descendants, whichever of them still live."""
        kill_trees([child])
        with self._lock:
            self._children.discard(child)
            self._report(-child.pid)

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
            children, self._children = self._children, set()
            idle, self.idle = self.idle, []
        for worker in idle:  # so that they flush their output and run their exit handlers
            worker.dismiss()
        deadline = time.monotonic() + _GRACE_SECONDS
        for worker in idle:
            worker.wait(max(deadline - time.monotonic(), 0))
        kill_trees(children)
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


def python_calling(module: str, function: str, *arguments: int | str) -> list[str]:
    """The command line of a Python that calls `function`, and finds modules where we do."""
    code = f"import sys; sys.path[:] = sys.argv[1:]; del sys.argv[1:]; import {module} as m; "
    return [sys.executable, "-c", f"{code}m.{function}{arguments}", *map(os.path.abspath, sys.path)]


def with_extension(program: str) -> str:
    """`program` as the system needs it: Windows adds no .exe to a path by itself."""
    return f"{program}.exe" if IS_WINDOWS and shutil.which(f"{program}.exe") else program


def kill_trees(children: Collection[Child]) -> None:
    """End these processes, their sessions and their descendants: politely, and then for certain."""
    family = _family(children, set()) if children else set()
    for action in ("terminate", "kill", "kill"):  # one may fork just as it is killed
        if not family:
            return
        for process in family:
            with suppress(psutil.Error):
                getattr(process, action)()
        deadline = time.monotonic() + _GRACE_SECONDS
        while any(map(_is_alive, family)) and time.monotonic() < deadline:
            time.sleep(0.01)
        family = _family(children, family)


def _family(leaders: Collection[Child], known: set[psutil.Process]) -> set[psutil.Process]:
    found = set(filter(_is_alive, [*known, *(own.process for own in leaders if own.process)]))
    sessions = set() if IS_WINDOWS else {own.pid for own in leaders if not own.is_succeeded()}
    for pid in psutil.pids() if sessions else ():
        with suppress(psutil.Error, OSError):
            if os.getsid(pid) in sessions:
                found.add(psutil.Process(pid))
    if found:
        born: dict[int, float] = {}
        children: dict[int, list[psutil.Process]] = {}
        for pid in psutil.pids():  # `process_iter` remembers processes that have since gone
            with suppress(psutil.Error):
                process = psutil.Process(pid)
                born[pid] = process.create_time()
                children.setdefault(process.ppid(), []).append(process)
        queue = list(filter(_is_alive, found))
        while queue:
            # On Windows an orphan still names its dead parent, whose pid may now be one of ours.
            pid = queue.pop().pid
            more = [
                own for own in children.pop(pid, []) if born[own.pid] >= born.get(pid, math.inf)
            ]
            queue += more
            found.update(more)
    return set(filter(_is_alive, found))


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _guard() -> None:
    """Follow the owner's reports until it has gone, and end what it left."""
    children: dict[int, Child] = {}
    for pid in map(int, sys.stdin):
        if pid > 0:
            children[pid] = Child(pid)
        else:
            children.pop(-pid, None)
    kill_trees(children.values())


def _forget_in_child() -> None:
    """A forked child must not keep the guardians' pipes open."""
    for processes in _RUNS.values():
        if processes._guardian is not None and processes._guardian.stdin is not None:
            processes._guardian.stdin.close()
    _RUNS.clear()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_forget_in_child)
