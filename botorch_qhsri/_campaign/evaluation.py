"""One evaluation of the user's function, as it runs on a worker."""

import os
import platform
import random
import reprlib
import time
import traceback
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

_LONGEST_ERROR = 4000  # characters of a traceback that are kept


class Result(NamedTuple):
    """The outputs or the error's text, and the seconds that the function took."""

    outcome: list[float] | str
    seconds: float = 0.0


class Task:
    """A call of `f` at one design. Only plain numbers travel with it, never a tensor."""

    def __init__(
        self,
        f: Callable[..., Any],
        design: tuple[float, ...],
        like: Tensor,
        seed: int,
        pass_seed: bool,
    ) -> None:
        self.f, self.design, self.seed, self.pass_seed = f, design, seed, pass_seed
        self.dtype, self.device = like.dtype, like.device
        self.driver = _this_process()
        # Dask runs equal calls only once, which would turn replicates into copies.
        self.token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self.token


def evaluate(task: Task) -> Result:
    """Run `task` on an executor.

    Worker processes are seeded for each task, because forked ones start from one state.
    The driver's own threads share its generators, which are left alone.
    """
    if _this_process() == task.driver:
        return _call(task, task.device)
    _seed_globals(task.seed)
    return _call(task, torch.device("cpu"))


def evaluate_here(task: Task) -> Result:
    """Run `task` in the calling thread, seeded, and put the global generators back."""
    with _globals_restored():
        _seed_globals(task.seed)
        return _call(task, task.device)


def describe(error: BaseException) -> str:
    """The traceback of `error`, with the middle left out if it is very long."""
    text = "".join(traceback.format_exception(error)).rstrip()
    if len(text) <= _LONGEST_ERROR:
        return text
    return f"{text[: _LONGEST_ERROR // 2]}\n[...]\n{text[-_LONGEST_ERROR // 2 :]}"


def judged(values: list[float], dtype: torch.dtype) -> list[float] | str:
    """`values`, or the text of a failure if any is NaN, or infinite in `dtype`."""
    largest = torch.finfo(dtype).max
    finite = all(abs(value) <= largest for value in values)
    return values if finite else f"The result is not finite: {values}"


def as_numbers(value: Any) -> np.ndarray:
    """A number, tensor, array or nested list of them in float64. None becomes NaN."""
    if isinstance(value, Tensor):
        value = value.detach().cpu()
        value = (value.double() if value.is_floating_point() else value).numpy()
    elif isinstance(value, list | tuple) and not all(type(v) is float for v in value):
        return np.array([as_numbers(v) for v in value])
    array = np.asarray(value)
    if array.dtype.kind not in "biufO":
        raise TypeError(f"{reprlib.repr(value)} is not a real number")
    return array.astype(np.float64)


def _call(task: Task, device: torch.device) -> Result:
    x = torch.tensor(task.design, dtype=task.dtype, device=device)
    start = time.perf_counter()
    try:
        value = task.f(x, seed=task.seed) if task.pass_seed else task.f(x)
    except (Exception, SystemExit) as error:
        own = error.__traceback__
        outcome: list[float] | str = describe(error.with_traceback((own and own.tb_next) or own))
    else:
        outcome = _outputs(value, task.dtype)
    return Result(outcome, time.perf_counter() - start)


def _outputs(value: Any, dtype: torch.dtype) -> list[float] | str:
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
    torch.default_generator.manual_seed(seed)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed_all(seed)


@contextmanager
def _globals_restored() -> Iterator[None]:
    python_state, numpy_state = random.getstate(), np.random.get_state()
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    try:
        with torch.random.fork_rng(gpus):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
