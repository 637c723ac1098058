"""A study, from its TOML file or from a dict of the same shape. See docs/studies.md."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from botorch_qhsri._campaign.imported import Imported
from botorch_qhsri._loop.state import Design
from botorch_qhsri._problem.stated.entries import at, entry, table
from botorch_qhsri._problem.stated.problem import KEYS, TABLES, NamedProblem, read_problem
from botorch_qhsri._study import observed, pool
from botorch_qhsri._study.durations import seconds
from botorch_qhsri._study.sheets.cells import one_line
from botorch_qhsri._study.sheets.reading import decode
from botorch_qhsri._study.simulators import Command, Function

_COUNTS = {"seed": 0, "num_initial": 1, "initial_replicates": 1}  # with their least values
_COUNTS |= {"min_replicates": 1, "max_replicates": 1}
_SETTINGS = (
    *("command", "function", "timeout", "workdir", "journal", "pool", "replicate", "warp"),
    *_COUNTS,
)
# The parser's time and memory grow with the square of a dotted key's parts.
_DEEP_KEY = re.compile(r"""(\.[ \t]*+([\w-]++|"(\\.|[^"\\\n])*+"|'[^'\n]*+')[ \t]*+){100}""")


@dataclass(frozen=True)
class Study:
    """Everything that a study states.

    Attributes:
        settings: further arguments of `Optimizer`.
        pool: `N x d` candidates, or None for the whole space.
        simulator: its command or its function, if it has one.
        timeout: seconds that one evaluation may take.
        pool_extras: the other cells of the pool's rows, by design.
        sources: the sheets that hold its observed values.
    """

    problem: NamedProblem
    journal: Path | None
    settings: dict[str, Any]
    pool: np.ndarray | None
    simulator: Command | Function | None
    timeout: float | None
    pool_extras: dict[Design, list[dict[str, Any]]]
    sources: list[Path]


def read_study(study: str | os.PathLike[str] | Mapping[str, Any]) -> Study:
    """The checked study. Its paths start from its file's folder, or from the current one."""
    if isinstance(study, Mapping):
        with _reading("study"):
            return _read(study, Path.cwd(), None)
    if not isinstance(study, str | os.PathLike):
        raise TypeError(f"study must be a path or a dict, got study={study!r}.")
    path = Path(study).expanduser()
    text = decode(path.read_bytes(), str(path))
    with _reading(str(path)):
        tables = _parse(text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a"))
        return _read(tables, path.absolute().parent, f"{path.stem}.jsonl")


@contextmanager
def _reading(source: str) -> Iterator[None]:
    """Whatever is wrong with a study ends in one line that starts with its name."""
    try:
        with at(source):
            yield
    except RecursionError:
        raise ValueError(f"{source}: its tables or lists are nested too deeply.") from None
    except ValueError as error:
        raise ValueError(one_line(str(error))) from None


def _parse(text: str) -> dict[str, Any]:
    if _DEEP_KEY.search(text):
        raise ValueError("its tables are nested too deeply")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        number = str(error).rpartition("at line ")[2].partition(",")[0]
        line = text.split("\n")[int(number) - 1] if number.isdigit() else ""
        hint = ""
        if set(line) & set("\u2018\u2019\u201c\u201d\u00a0"):
            hint = ". Use straight quotation marks and plain spaces"
        elif "\\" in line:
            hint = ". Put a path with backslashes in single quotation marks"
        raise ValueError(f"{error}{line and ': '}{line.strip()}{hint}") from None


def _read(tables: Mapping[str, Any], folder: Path, journal: str | None) -> Study:
    table(tables, [*KEYS, *_SETTINGS])
    _check_placement(tables)
    sheet = None
    if "pool" in tables and tables.get("parameters"):
        with at("parameters"):
            parameters = table(tables["parameters"])
        with at("pool"):
            sheet = pool.read_pool(tables["pool"], folder, parameters)
            tables = {**tables, "parameters": pool.completed(parameters, sheet)}
    series, sources = observed.with_values(tables.get("observed", {}), folder)
    problem = read_problem({**tables, "observed": series})
    for name, parameter in problem.space.parameters.items():
        with at(f"parameters.{name}"):
            _ = parameter.bounds
    with at("pool"):
        candidates, extras = (None, {}) if sheet is None else pool.candidates(sheet, problem)
    with at("timeout"):
        timeout = seconds(tables["timeout"]) if "timeout" in tables else None
        if timeout == 0:
            raise ValueError("it must be above 0. Leave it out for no limit")
    return Study(
        problem,
        _path(tables, "journal", folder, journal),
        _settings(tables),
        candidates,
        _simulator(tables, problem, folder),
        timeout,
        extras,
        sources,
    )


def _check_placement(tables: Mapping[str, Any]) -> None:
    """In TOML, a line that follows a [table] belongs to it, which is easy to overlook."""
    for key in TABLES:
        entries = tables.get(key)
        for name, value in entries.items() if isinstance(entries, Mapping) else ():
            is_own = isinstance(value, Mapping) or str(value).lower().startswith(("min", "max"))
            if name in ("noisy", *_SETTINGS) and name not in tables and not is_own:
                raise ValueError(f"{name} stands under [{key}]. Move it above the first [table]")


def _settings(tables: Mapping[str, Any]) -> dict[str, Any]:
    settings = {"replicate": entry(tables, "replicate", bool), "warp": tables.get("warp")}
    if settings["warp"] not in (None, "auto") and settings["warp"] is not False:
        raise ValueError(f'warp must be "auto" or false, got {settings["warp"]!r}')
    for key, least in _COUNTS.items():
        settings[key] = entry(tables, key, int)
        if settings[key] is not None and settings[key] < least:
            raise ValueError(f"{key} must be at least {least}, got {settings[key]}")
    return {key: value for key, value in settings.items() if value is not None}


def _simulator(
    tables: Mapping[str, Any], problem: NamedProblem, folder: Path
) -> Command | Function | None:
    if "command" in tables and "function" in tables:
        raise ValueError("give a command or a function, not both")
    workdir = _path(tables, "workdir", folder)
    if "command" in tables:
        with at("command"):
            return Command(problem, tables["command"], folder, workdir)
    if workdir is not None:
        raise ValueError("workdir is for a command")
    if spec := entry(tables, "function", str):
        with at("function"):
            return Function(problem, Imported(spec, folder))
    return None


def _path(tables: Mapping[str, Any], key: str, folder: Path, default: Any = None) -> Path | None:
    given = tables.get(key)
    text = given if isinstance(given, os.PathLike) else entry(tables, key, str, default)
    return None if text is None else folder / os.path.expanduser(text)
