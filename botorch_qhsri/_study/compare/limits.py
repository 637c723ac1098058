"""A time-out and a memory cap on the choice of one batch."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import psutil


class LimitError(Exception):
    """A method went over a limit. The message is stored as the run's status."""


@dataclass(frozen=True)
class Limits:
    """Seconds for one batch, and gigabytes of resident memory for the process."""

    seconds: float = 1800.0
    gigabytes: float = 16.0

    @property
    def verdicts(self) -> tuple[str, str]:
        """The status of a run that took too long, and of one that grew too large."""
        return f"time-out ({self.seconds:g} s a batch)", f"memory cap ({self.gigabytes:g} GB)"

    def start(self) -> Callable[..., None]:
        """A check that raises `LimitError` once over a limit; it also serves as a module hook."""
        wall, cpu, process = time.perf_counter(), time.process_time(), psutil.Process()
        too_long, too_large = self.verdicts

        def check(*_: object) -> None:
            # The smaller clock: neither a busy machine nor many threads count against a method.
            if min(time.perf_counter() - wall, time.process_time() - cpu) > self.seconds:
                raise LimitError(too_long)
            if process.memory_info().rss > self.gigabytes * 1e9:
                raise LimitError(too_large)

        return check
