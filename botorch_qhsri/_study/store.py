"""A study's journal, shared by processes that take turns."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import botorch_qhsri as package  # its error classes are looked up late, since they import torch
from botorch_qhsri._campaign.journal import Contents, JournalWriter, read_journal
from botorch_qhsri._campaign.ledger import Ledger
from botorch_qhsri._problem.stated.problem import NamedProblem
from botorch_qhsri._study.changes import restate


class Store:
    """Keeps a ledger in step with a journal, and holds the lock only while it writes.

    Only what others have added since the last look is read, and most of that before the lock is
    taken, so a turn is short however long the journal is.
    """

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._ledger: Ledger | None = None
        self._read: Contents | None = None  # how far the ledger follows the file
        self._own_seed = random.SystemRandom().getrandbits(53)

    def look(self, problem: NamedProblem, seed: int | None) -> Ledger:
        """The campaign as it stands, in terms of `problem`. The file is not changed."""
        self._catch_up()
        if self._ledger is None or not self._is_stated(problem):
            self._read = None  # the ledger is about to differ from the file
        return self._stated(problem, seed)

    @contextmanager
    def turn(self, problem: NamedProblem, seed: int | None, wait: float) -> Iterator[Ledger]:
        """As `look`, and what the block does to the ledger is stored. Others wait meanwhile."""
        if self.path is None:
            yield self._stated(problem, seed)
            return
        self._catch_up()
        writer = JournalWriter(self.path, wait)
        try:
            contents = writer.read(self._read)
            self._follow(contents)
            header = {"seed": self._own_seed if seed is None else seed, "study": problem.describe()}
            writer.resume(contents, header)
            self._ledger = ledger = self._ledger or Ledger.starting_from(header)
            ledger.journal = writer
            try:
                yield self._stated(problem, seed)
            finally:
                ledger.journal, self._read = None, writer.position
        finally:
            writer.close()

    def _catch_up(self) -> None:
        if self.path is not None:
            exists = self.path.exists()
            self._follow(read_journal(self.path, self._read) if exists else Contents(self.path))

    def _follow(self, contents: Contents) -> None:
        self._read = None
        if contents.is_whole:
            self._ledger = Ledger.replayed(contents) if contents.records else None
        else:
            assert self._ledger is not None
            self._ledger.replay(contents)
        self._read = contents.position()

    def _is_stated(self, problem: NamedProblem) -> bool:
        return self._ledger is not None and self._ledger.statement == {"study": problem.describe()}

    def _stated(self, problem: NamedProblem, seed: int | None) -> Ledger:
        if self._ledger is None:
            header = {"seed": self._own_seed, "study": problem.describe()}
            self._ledger = Ledger.starting_from(header)
        elif not self._is_stated(problem):
            try:
                restate(self._ledger, problem)
            except ValueError as error:
                raise package.JournalError(
                    f"Journal {self.path or 'in memory'} does not fit the study: {error}."
                ) from None
        if seed is not None:
            self._ledger.seed = seed
        return self._ledger
