"""The journal file: checked lines of JSON, appended by one writer. See docs/journal.md."""

import codecs
import errno
import gc
import io
import json
import logging
import os
import random
import shutil
import sys
import time
import warnings
import weakref
import zlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import botorch_qhsri as package  # its error classes are looked up late, since they import torch
from botorch_qhsri._bulk import in_bulk

FORMAT = "botorch_qhsri journal"
VERSION = 3

Record = dict[str, Any]

_OPENING = json.dumps({"format": FORMAT}, separators=(",", ":")).encode()[:-1]
_TAIL = 64  # bytes, with a checksum among them, by which we recognise what we have read
_QUIET_SECONDS = 10  # of waiting for the lock, before we say so
# How file systems say that they lack a call. 524 is Linux's own ENOTSUPP, which has no name here.
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, 524)
_OPEN_FILES: "weakref.WeakSet[io.FileIO]" = weakref.WeakSet()


@dataclass
class Contents:
    """What a journal holds, or what was added to it since an earlier look.

    Attributes:
        path: where it was read from.
        records: the header and then the events, each with its line number.
        is_whole: whether they start at the header.
        size, lines, count: bytes, lines and records up to their end. A torn line may follow.
        tail: the last of those bytes.
        version: that of the format.
    """

    path: Path
    records: list[tuple[int, Record]] = field(default_factory=list)
    is_whole: bool = True
    size: int = 0
    lines: int = 0
    count: int = 0
    tail: bytes = b""
    version: int = VERSION

    @property
    def events(self) -> list[tuple[int, Record]]:
        """The records that are not the header."""
        return self.records[1:] if self.is_whole else self.records

    def position(self) -> "Contents":
        """Where a later look can go on from."""
        return replace(self, records=[], is_whole=False)

    def extend(self, data: bytes, lines: int) -> None:
        """Move the end past `data`."""
        self.size, self.lines = self.size + len(data), self.lines + lines
        self.tail = (self.tail + data[-_TAIL:])[-_TAIL:]

    def damage(self, line: int, reason: str) -> ValueError:
        """The error for a line that cannot be trusted."""
        return package.JournalError(
            f"Journal {self.path} is damaged at line {line}: {reason}. It was left untouched. "
            "Restore it from a copy, or keep only the lines before that one."
        )


def read_journal(path: Path, after: Contents | None = None) -> Contents:
    """Read `path` without locking or changing it, so also while its campaign runs.

    With `after`, only what follows that position is read, if the file still leads up to it.
    """
    with io.FileIO(path) as file:
        return _read(path, file, after)


class JournalWriter:
    """Holds a journal's lock from construction until `close` or garbage collection.

    It waits up to `wait` seconds for another writer to finish.
    """

    def __init__(self, path: Path, wait: float = 0) -> None:
        self.path, self._real_path = path, path.resolve()
        self.position = Contents(path, is_whole=False)
        start, has_spoken = time.monotonic(), False
        if self._take():
            return
        gc.collect()  # the holder may be an optimizer that nothing refers to any more
        pauses = random.SystemRandom()
        while not self._take():
            waited = time.monotonic() - start
            if waited >= wait:
                raise package.JournalError(
                    f"Journal {path} is in use by another writer. Stop that run, or call "
                    "close() on the Optimizer that holds it. To look without writing, use "
                    "Optimizer.read or `qhsri show`."
                )
            if waited > _QUIET_SECONDS and not has_spoken:
                has_spoken = True
                logging.getLogger(__name__).warning("Waiting for another writer of %s.", path)
            time.sleep(pauses.uniform(0, min(0.02 + waited / 4, 1)))

    def read(self, after: Contents | None = None) -> Contents:
        """The journal as it stands, as `read_journal` gives it."""
        return _read(self.path, self._file, after)

    def resume(self, contents: Contents, header: Record) -> None:
        """Get ready to append after `contents`. An empty journal is given `header`."""
        self.position = contents.position()
        if os.fstat(self._file.fileno()).st_size > contents.size:
            self._file.truncate(contents.size)
            warnings.warn(
                f"Journal {self.path} ended in an unfinished line, which was removed.",
                package.QHSRIWarning,
                stacklevel=4,
            )
        if not contents.count:
            self.append({"format": FORMAT, "version": VERSION, **header})
            _sync_folder(self._real_path.parent)
        elif not contents.tail.endswith((b"\n", b"\r")):
            self._write(b"\n", lines=0)

    def append(self, record: Record) -> None:
        """Put `record` on disk, or raise and leave the file as it was."""
        if self._file.closed:
            raise package.JournalError(
                f"Journal {self.path} is closed. Open it with a new Optimizer."
            )
        status = os.fstat(self._file.fileno())
        if status.st_size != self.position.size or not status.st_nlink:
            raise package.JournalError(
                f"Journal {self.path} was changed, moved or deleted by something else while "
                "this optimizer held it. Nothing more was written."
            )
        if self.position.version < VERSION:
            self._upgrade()
        self._write(_line(record, self.position.count), lines=1)
        self.position.count += 1

    def close(self) -> None:
        """Release the lock."""
        self._finalizer()

    def _take(self) -> bool:
        """Open the file and lock it, if it is free and an upgrade has not just replaced it."""
        self._hold(io.FileIO(self._real_path, "a+"))
        if _try_lock(self._file) and os.path.samestat(
            os.fstat(self._file.fileno()), self._real_path.stat()
        ):
            return True
        self.close()
        return False

    def _hold(self, file: io.FileIO) -> None:
        self._file, self._finalizer = file, weakref.finalize(self, file.close)
        _OPEN_FILES.add(file)

    def _upgrade(self) -> None:
        """Give the header today's version. Older events are valid as they are.

        A complete copy takes the file's name in one step, so a kill leaves the old or the new.
        """
        self._file.seek(0)
        lines = self._file.readall().splitlines(keepends=True)
        first = next(i for i, line in enumerate(lines) if _stripped(line))
        header = json.loads(_stripped(lines[first])) | {"version": VERSION}
        lines[first] = _line({k: v for k, v in header.items() if k not in ("seq", "crc")}, 0)
        data, draft = b"".join(lines), self._real_path.with_name(f".{self._real_path.name}.upgrade")
        draft.unlink(missing_ok=True)
        file = io.FileIO(draft, "a+")
        try:
            _try_lock(file)
            shutil.copymode(self._real_path, draft)
            _write_through(file, data)
            if sys.platform == "win32":  # which renames no open file
                self.close()
                file.close()
            os.replace(draft, self._real_path)
        except BaseException:
            file.close()
            draft.unlink(missing_ok=True)
            raise
        self.close()
        self._hold(file)
        if file.closed and not self._take():
            raise package.JournalError(f"Journal {self.path} is in use by another writer.")
        self.position = replace(self.position, size=len(data), tail=data[-_TAIL:], version=VERSION)
        _sync_folder(self._real_path.parent)

    def _write(self, data: bytes, lines: int) -> None:
        try:
            _write_through(self._file, data)
        except BaseException:
            self._file.truncate(self.position.size)
            raise
        self.position.extend(data, lines)


def _write_through(file: io.FileIO, data: bytes) -> None:
    written = 0
    while written < len(data):
        written += file.write(data[written:])
    os.fsync(file.fileno())


def _line(record: Record, seq: int) -> bytes:
    record = {**record, "seq": seq}
    return json.dumps({**record, "crc": _checksum(record)}, separators=(",", ":")).encode() + b"\n"


def _checksum(record: Record) -> int:
    text = json.dumps(record, separators=(",", ":"), sort_keys=True, allow_nan=False)
    return zlib.crc32(text.encode())


def _stripped(line: bytes) -> bytes:
    return line.removeprefix(codecs.BOM_UTF8).strip()


def _read(path: Path, file: io.FileIO, after: Contents | None) -> Contents:
    if after and after.count and after.version == VERSION and after.tail.endswith(b"\n"):
        file.seek(after.size - len(after.tail))
        if (data := file.readall()).startswith(after.tail):
            return _parse(after.position(), data[len(after.tail) :])
    file.seek(0)
    data = file.readall()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" in data[:2]:
        raise package.JournalError(
            f"{path} is UTF-16 or binary, but a journal is UTF-8. Save it as UTF-8."
        )
    return _parse(Contents(path), data)


@in_bulk()
def _parse(contents: Contents, data: bytes) -> Contents:
    lines = data.splitlines(keepends=True)
    last = next((i for i in reversed(range(len(lines))) if lines[i].strip()), -1)
    for i, line in enumerate(lines):
        if text := _stripped(line):
            number = contents.lines + 1
            try:
                record = json.loads(text.decode())
            except (ValueError, RecursionError) as error:
                if i == last and _is_torn(line, text, first=not contents.count):
                    break
                if not contents.count and not text.startswith(_OPENING):
                    raise _foreign(contents.path) from error
                raise contents.damage(number, "it is not valid JSON") from error
            contents.records.append((number, _checked(record, number, contents)))
            contents.count += 1
        contents.extend(line, lines=1)
    return contents


def _is_torn(line: bytes, text: bytes, first: bool) -> bool:
    """Could a write that was cut short have left this last line?"""
    if first:
        return _OPENING.startswith(text[: len(_OPENING)]) and not line.endswith(b"\n")
    return not (line.endswith(b"\n") and text.endswith(b"}"))


def _checked(record: Any, number: int, contents: Contents) -> Record:
    if not contents.count:
        _check_version(record, contents)
    if not isinstance(record, dict):
        raise contents.damage(number, "it is not a JSON object")
    if "crc" in record:
        stated = record.pop("crc")
        try:
            intact = stated == _checksum(record)
        except ValueError:
            intact = False
        if not intact:
            raise contents.damage(
                number, "its checksum does not match (if you edited it, delete its crc)"
            )
    seq, expected = record.pop("seq", None), contents.count
    if seq != expected:
        raise contents.damage(
            number, f"seq is {seq!r} instead of {expected}, so a line is missing or repeated"
        )
    return record


def _check_version(header: Any, contents: Contents) -> None:
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise _foreign(contents.path)
    version = header.get("version")
    if not isinstance(version, int) or version < 1:
        raise contents.damage(1, f"its version is {version!r}")
    if version > VERSION:
        raise package.JournalError(
            f"Journal {contents.path} has format version {version}, but this release reads "
            f"up to version {VERSION}. Upgrade botorch_qhsri."
        )
    contents.version = version


def _foreign(path: Path) -> ValueError:
    return package.JournalError(
        f"{path} is not a journal: its first line is not a journal's header. It was left untouched."
    )


def _try_lock(file: io.FileIO) -> bool:
    try:
        _lock(file)
    except (BlockingIOError, PermissionError):
        return False
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
        warnings.warn(
            f"The file system of {file.name!s} has no locks, so a second writer will be noticed "
            "only after it has written. Keep the journal elsewhere, or let one process write: "
            "give each task a sheet of its own, and tell them all afterwards.",
            package.QHSRIWarning,
            stacklevel=6,
        )
    return True


if sys.platform == "win32":
    import msvcrt

    def _lock(file: io.FileIO) -> None:
        file.seek(2**31 - 2)  # Windows locks keep readers out, so lock a byte far past the end
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)

    def _sync_folder(folder: Path) -> None:
        """Windows cannot open a folder, and syncs a file's name with the file."""

else:
    import fcntl

    def _lock(file: io.FileIO) -> None:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _sync_folder(folder: Path) -> None:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:  # some network file systems cannot sync a folder
                raise
        finally:
            os.close(descriptor)

    def _close_in_child() -> None:
        """A forked worker shares our locks, and would keep them after the driver's death."""
        for file in list(_OPEN_FILES):
            file.close()

    os.register_at_fork(after_in_child=_close_in_child)
