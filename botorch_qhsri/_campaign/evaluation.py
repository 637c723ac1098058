"""One evaluation of the user's function, as it runs on a worker.

Only a function of tensors makes a worker import torch.
"""

import os
import platform
import random
import reprlib
import sys
import time
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

_LONGEST_ERROR = 4000  # characters of a traceback that are kept
_MOST_SHOWN = 20  # outputs of a run, in an error


class Result(NamedTuple):
    """The outputs or the error's text, the seconds that it took, and what else it gave by name."""

    outcome: list[float] | str
    seconds: float = 0.0
    extras: dict[str, Any] | None = None


class Simulator(ABC):
    """Evaluates a task by itself, in place of a function of a tensor."""

    is_process = False  # whether it runs a program, and sees to the timeout

    def load(self) -> None:  # noqa: B027
        """Import what a call needs."""

    @abstractmethod
    def __call__(self, task: "Task") -> Result:
        """The outputs or why there are none, and any extras."""


@dataclass(frozen=True)
class Task:
    """A call of `f` at one design. Only plain numbers travel with it, never a tensor.

    Attributes:
        run: a token of the run, under which its processes are found again.
        dtype, device: those of the tensor that `f` gets, unless it is a `Simulator`.
    """

    f: Callable[..., Any]
    id: int
    design: tuple[float, ...]
    seed: int
    run: str
    timeout: float | None = None
    pass_seed: bool = False
    dtype: Any = None
    device: Any = None
    driver: tuple[str, int] = field(default_factory=lambda: _this_process())

    @property
    def is_process(self) -> bool:
        """Whether `f` runs a program of its own."""
        return isinstance(self.f, Simulator) and self.f.is_process

    def __dask_tokenize__(self) -> str:
        # Dask runs equal calls only once, which would turn replicates into copies.
        return f"{self.run}-{self.id}"


def load(task: Task) -> None:
    """Do the imports that `task` needs, so that they are neither timed nor left unseeded."""
    if isinstance(task.f, Simulator):
        task.f.load()


def evaluate(task: Task) -> Result:
    """Run `task` on an executor.

    Worker processes are seeded for each task, because forked ones start from one state.
    The driver's own threads share its generators, which are left alone.
    """
    if _this_process() == task.driver:
        return _call(task, task.device)
    load(task)
    _seed_globals(task.seed)
    return _call(task, "cpu")


def evaluate_here(task: Task) -> Result:
    """Run `task` in the calling thread, seeded, and put the global generators back."""
    load(task)
    with _globals_restored():
        _seed_globals(task.seed)
        return _call(task, task.device)


def describe(error: BaseException) -> str:
    """The traceback of `error`, with the middle left out if it is very long."""
    text = "".join(traceback.format_exception(error)).rstrip()
    if len(text) <= _LONGEST_ERROR:
        return text
    return f"{text[: _LONGEST_ERROR // 2]}\n[...]\n{text[-_LONGEST_ERROR // 2 :]}"


def judged(values: list[float], dtype: Any = None) -> list[float] | str:
    """`values`, or the text of a failure if any is NaN, or infinite in torch's `dtype`."""
    largest = sys.float_info.max if dtype is None else sys.modules["torch"].finfo(dtype).max
    finite = all(abs(value) <= largest for value in values)
    if finite or len(values) <= _MOST_SHOWN:
        return values if finite else f"The result is not finite: {values}"
    first = next(i for i, value in enumerate(values) if not abs(value) <= largest)
    return f"The result is not finite: output {first} is {values[first]}."


def as_numbers(value: Any) -> np.ndarray:
    """A number, tensor, array or nested list of them in float64. None becomes NaN."""
    if hasattr(value, "detach"):
        value = value.detach().cpu()
        value = (value.double() if value.is_floating_point() else value).numpy()
    elif isinstance(value, list | tuple) and not all(type(v) is float for v in value):
        return np.array([as_numbers(v) for v in value])
    array = np.asarray(value)
    if array.dtype.kind not in "biufO":
        raise TypeError(f"{reprlib.repr(value)} is not a real number")
    return array.astype(np.float64)


def _call(task: Task, device: Any) -> Result:
    start = time.perf_counter()
    try:
        if isinstance(task.f, Simulator):
            return task.f(task)._replace(seconds=time.perf_counter() - start)
        x = sys.modules["torch"].tensor(task.design, dtype=task.dtype, device=device)
        value = task.f(x, seed=task.seed) if task.pass_seed else task.f(x)
    except (Exception, SystemExit) as error:
        own = error.__traceback__
        outcome: list[float] | str = describe(error.with_traceback((own and own.tb_next) or own))
    else:
        outcome = _outputs(value, task.dtype)
    return Result(outcome, time.perf_counter() - start)


def _outputs(value: Any, dtype: Any) -> list[float] | str:
    if value is None:
        return "The function returned None."
    try:
        parts = value if isinstance(value, list | tuple) else [value]
        numbers = np.concatenate([as_numbers(part).ravel() for part in parts])
    except (TypeError, ValueError):
        return f"The function must return numbers, but returned {reprlib.repr(value)}."
    return judged(numbers.tolist(), dtype)


def _this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


def _seed_globals(seed: int) -> None:
    # All three are Mersenne Twisters: seeded alike, they would give related numbers.
    random.seed(seed)
    np.random.seed([seed, 1])
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(seed)
        torch.cuda.manual_seed_all(seed)  # which waits for CUDA to start, and does not start it


@contextmanager
def _globals_restored() -> Iterator[None]:
    python_state, numpy_state = random.getstate(), np.random.get_state()
    forked: Any = nullcontext()
    if torch := sys.modules.get("torch"):
        gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
        forked = torch.random.fork_rng(gpus)
    try:
        with forked:
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
