"""A study and its journal, read again whenever they change."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from botorch_qhsri._campaign.ledger import Ledger
from botorch_qhsri._problem.parameters import is_number, plain
from botorch_qhsri._problem.stated.entries import at
from botorch_qhsri._study.columns import labels_of
from botorch_qhsri._study.durations import seconds
from botorch_qhsri._study.file import Study, read_study
from botorch_qhsri._study.observed import spread_rows
from botorch_qhsri._study.rows import column_names
from botorch_qhsri._study.sheets.reading import read_sheet
from botorch_qhsri._study.sheets.sheet import Sheet, sheet_of
from botorch_qhsri._study.store import Store

if TYPE_CHECKING:
    from botorch_qhsri._campaign.optimizer import Optimizer
    from botorch_qhsri._study.report.view import View

_REPLICATION = {"replicate", "initial_replicates", "min_replicates", "max_replicates"}
_SETTINGS = {"seed", "warp", "kernel", "options", "allow_fewer", "num_initial", *_REPLICATION}


class Current:
    """The base of `Campaign`, which states its arguments."""

    def __init__(
        self,
        study: str | os.PathLike[str] | Mapping[str, Any],
        journal: str | os.PathLike[str] | None = None,
        *,
        wait: float | str = "1h",
        device: Any = "cpu",
        **settings: Any,
    ) -> None:
        self._file = None if isinstance(study, Mapping) else study
        self._study = read_study(study)
        if self._file is not None:
            self._file = Path(self._file).expanduser().absolute()
        self._texts = self._read_files()
        if unknown := settings.keys() - _SETTINGS:
            raise TypeError(f"Campaign has no argument {min(unknown)!r}, only {sorted(_SETTINGS)}.")
        self._overrides, self._device = settings, device
        with at("wait"):
            self._wait = seconds(wait)
        if (seed := self._settings().get("seed")) is not None and not is_count(seed, 0):
            raise ValueError(f"seed must be an integer of at least 0, got seed={seed!r}.")
        path = self._study.journal if journal is None else Path(journal).expanduser()
        self._store = Store(path and path.absolute())
        self._made: tuple[Study, Ledger, Optimizer] | None = None
        self._running: Ledger | None = None

    @property
    def journal(self) -> Path | None:
        """Where the campaign is stored."""
        return self._store.path

    def _settings(self) -> dict[str, Any]:
        given = {key: plain(value) for key, value in self._overrides.items() if value is not None}
        return self._study.settings | given

    def _reread(self) -> None:
        if self._file is not None and (texts := self._read_files()) != self._texts:
            self._study, self._texts = read_study(self._file), texts

    def _read_files(self) -> list[bytes | None]:
        sources = [path.read_bytes() if path.is_file() else None for path in self._study.sources]
        return [] if self._file is None else [Path(self._file).read_bytes(), *sources]

    def _look(self) -> Ledger:
        if self._running is not None:
            return self._running
        self._reread()
        return self._store.look(self._study.problem, self._settings().get("seed"))

    @contextmanager
    def _turn(self, method: str, wait: float | None = None) -> Iterator[Ledger]:
        if self._running is not None:
            raise RuntimeError(f"{method} cannot be called while run is under way.")
        seed, wait = self._settings().get("seed"), self._wait if wait is None else wait
        with self._store.turn(self._study.problem, seed, wait) as ledger:
            yield ledger

    def _optimizer(self, ledger: Ledger) -> "Optimizer":
        from botorch_qhsri._campaign.optimizer import Optimizer

        study = self._study
        if self._made is None or self._made[0] is not study or self._made[1] is not ledger:
            keywords = study.problem.keywords() | self._settings() | {"choices": study.pool}
            if study.problem.has_only_limits and not keywords.keys() & _REPLICATION:
                keywords["replicate"] = False  # the aim is many different designs
            self._made = study, ledger, Optimizer._over(ledger, keywords, self._device)
        return self._made[2]

    def _view(self) -> "View":
        from botorch_qhsri._study.report.view import View

        optimizer = self._optimizer(self._look())
        return View(optimizer, self._study.problem, self._file and Path(self._file).stem)

    def _sheet(
        self,
        results: Any,
        source: str,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
    ) -> Sheet:
        problem = self._study.problem
        options = {"decimal": decimal, "encoding": encoding, "worksheet": sheet}
        if isinstance(results, str | os.PathLike):
            path = None if results == "-" else Path(results).expanduser()
            return read_sheet(path, column_names(problem), labels_of(problem.space), **options)
        if any(options.values()):
            raise ValueError(f"decimal, encoding and sheet are for {source} in a file.")
        if problem.observed and source == "results":
            results = spread_rows(results, problem)
        return sheet_of(results, column_names(problem), source)


def is_count(value: Any, least: int) -> bool:
    return is_number(value) and isinstance(plain(value), int) and value >= least
