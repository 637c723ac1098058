"""A study's command or Python function, as a run evaluates it."""

import inspect
import itertools
import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

from botorch_qhsri._campaign.evaluation import Result, Simulator, Task
from botorch_qhsri._campaign.imported import Imported
from botorch_qhsri._campaign.processes import ending, processes_of, with_extension
from botorch_qhsri._problem.parameters import spelled, suggestion
from botorch_qhsri._problem.stated.problem import NamedProblem
from botorch_qhsri._study.output import printed_result, returned_result

_PLACEHOLDER = re.compile(r"\{\{([^{}]+)\}\}|\{([^{}]+)\}")
_OPTION = re.compile(r"--?[^\W\d][\w.-]*")
_LOOKS_LIKE_A_NAME = re.compile(r"\s*[^\W\d]\w*(:\S*)?\s*")
_OUTPUT_BYTES, _ERROR_BYTES = 2**20, 2000  # read from the ends of stdout and stderr
_BYTES_PER_NUMBER = 40  # of a result, which come on top


class Function(Simulator):
    """`f(**parameters)`, which also gets `seed` if it has an argument of that name."""

    def __init__(self, problem: NamedProblem, f: Callable[..., Any]) -> None:
        self._problem, self._f = problem, f
        self._takes_seed = False

    def check(self) -> None:
        f = self._f.checked() if isinstance(self._f, Imported) else self._f
        if not callable(f):
            raise TypeError(f"f must be callable, got f={f!r}.")
        try:
            signature = inspect.signature(f)
        except ValueError:  # a compiled function may not say what it takes
            return
        self._takes_seed = "seed" in signature.parameters
        space = self._problem.space
        names = [*space.names, *space.constants, *["seed"] * self._takes_seed]
        try:
            signature.bind(**dict.fromkeys(names))
        except TypeError as error:
            raise ValueError(f"The function must take the keywords {names}: {error}.") from None
        try:
            signature.bind(**{name: None for name in names if name not in space.conditions})
        except TypeError as error:
            raise ValueError(
                f"The function needs defaults for {list(space.conditions)}, which do not always "
                f"apply: {error}."
            ) from None

    def load(self) -> None:
        if isinstance(self._f, Imported):
            self._f.load()

    def __call__(self, task: Task) -> Result:
        (values,) = self._problem.space.decode([task.design], snap=False)
        seed = {"seed": task.seed} if self._takes_seed else {}
        return returned_result(self._f(**values, **seed), self._problem)


class Command(Simulator):
    """A program with its arguments, run without a shell. It prints its result."""

    is_process = True

    def __init__(self, problem: NamedProblem, words: Any, folder: Path, workdir: Path | None):
        if not isinstance(words, list | tuple) or not words:
            raise ValueError(
                f'expected a list of arguments such as ["./sim", "--rate", "{{rate}}"], got '
                f"{words!r}. No shell is involved"
            )
        for word in words:
            if not isinstance(word, str | int | float | os.PathLike):
                raise ValueError(f"an argument must be text or a number, got {word!r}")
        self._problem, self._folder, self._workdir = problem, folder, workdir
        self._words = [spelled(word) for word in words]
        space = problem.space
        known = [*space.names, *space.constants, "id", "seed", "study_folder"]
        self._used = {m[2] for word in self._words for m in _PLACEHOLDER.finditer(word) if m[2]}
        for name in sorted(self._used.difference(known)):
            if _LOOKS_LIKE_A_NAME.fullmatch(name):
                raise ValueError(
                    f"{{{name}}} is not a parameter{suggestion(name, known)}. To pass on the "
                    f"braces, write {{{{{name}}}}}"
                )

    def check(self) -> None:
        unused = [name for name in self._problem.space.names if name not in self._used]
        if unused and self._workdir is None:
            raise ValueError(
                f"The command never gets {{{unused[0]}}}. Add it, or set workdir and read "
                "parameters.json."
            )

    def check_program(self) -> None:
        """Raise if the program is missing on this machine."""
        program = self._arguments({"study_folder": self._folder})[0]
        if "{" not in program and shutil.which(program) is None:
            reason = "is not executable" if Path(program).is_file() else "was not found"
            raise ValueError(f"The command's program, {program}, {reason}.")

    def __call__(self, task: Task) -> Result:
        (values,) = self._problem.space.decode([task.design], snap=False)
        values = {"id": task.id, **values, "seed": task.seed}
        arguments = self._arguments({**values, "study_folder": self._folder})
        with ExitStack() as stack:
            # Files, unlike pipes, never fill up, and a forgotten child cannot hold them open.
            if self._workdir is None:
                folder = self._folder
                out, err = (stack.enter_context(tempfile.TemporaryFile()) for _ in range(2))
            else:
                folder = self._workdir / str(task.id)
                folder.mkdir(parents=True, exist_ok=True)
                (folder / "parameters.json").write_text(json.dumps(values) + "\n")
                out = stack.enter_context((folder / "stdout.txt").open("w+b"))
                err = stack.enter_context((folder / "stderr.txt").open("w+b"))
            try:
                code = processes_of(task.run).run(arguments, folder, out, err, task.timeout)
            except OSError as error:
                return Result(f"The command could not be started: {error}")
            reason = None if code == 0 else f"The command {ending(code, task.timeout)}."
            size = _OUTPUT_BYTES + _BYTES_PER_NUMBER * len(self._problem.columns)
            is_cut = out.seek(0, os.SEEK_END) > size
            result = printed_result(_end_of(out, size), self._problem, reason, is_cut)
            if not isinstance(result.outcome, str):
                return result
            lines = filter(None, [_end_of(err, _ERROR_BYTES), result.outcome])
            return result._replace(outcome="\n".join(lines))

    def _arguments(self, values: Mapping[str, Any]) -> list[str]:
        def fill(match: re.Match) -> str:
            if match[1]:
                return f"{{{match[1]}}}"
            return spelled(values[match[2]]) if match[2] in values else match[0]

        words, absent = self._words[:1], self._problem.space.conditions.keys() - values.keys()
        for before, word in itertools.pairwise(self._words):
            if not absent.intersection(match[2] for match in _PLACEHOLDER.finditer(word)):
                words.append(word)
            elif _PLACEHOLDER.fullmatch(word) and _OPTION.fullmatch(before):
                words.pop()
        program, *rest = (_PLACEHOLDER.sub(fill, word) for word in words)
        if os.path.dirname(program):
            program = str(self._folder / os.path.expanduser(program))
        return [with_extension(program), *rest]


def _end_of(file: IO[bytes], size: int) -> str:
    file.seek(max(file.seek(0, os.SEEK_END) - size, 0))
    return file.read().decode(errors="replace").strip()
