"""The journal file: checked lines of JSON, appended by one writer. See docs/journal.md."""

import codecs
import errno
import gc
import io
import json
import os
import sys
import warnings
import weakref
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from botorch_qhsri._errors import JournalError, QHSRIWarning

FORMAT = "botorch_qhsri journal"
VERSION = 1

Record = dict[str, Any]

_OPENING = json.dumps({"format": FORMAT}, separators=(",", ":")).encode()[:-1]
_OPEN_FILES: "weakref.WeakSet[io.FileIO]" = weakref.WeakSet()


@dataclass
class Contents:
    """What a journal holds.

    Attributes:
        path: where it was read from.
        records: the header and then the events, each with its line number.
        size: bytes that hold them. Anything after that is a torn line.
        ends_line: whether those bytes end in a newline.
    """

    path: Path
    records: list[tuple[int, Record]] = field(default_factory=list)
    size: int = 0
    ends_line: bool = True

    def damage(self, line: int, reason: str) -> JournalError:
        """The error for a line that cannot be trusted."""
        return JournalError(
            f"Journal {self.path} is damaged at line {line}: {reason}. It was left untouched. "
            "Restore it from a copy, or keep only the lines before that one."
        )


def read_journal(path: Path) -> Contents:
    """Read `path` without locking or changing it, so also while its campaign runs."""
    return _parse(path, path.read_bytes())


class JournalWriter:
    """Holds a journal's lock from construction until `close` or garbage collection."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file = io.FileIO(path, "a+")
        self._finalizer = weakref.finalize(self, self._file.close)
        self._size = self._count = 0
        _OPEN_FILES.add(self._file)
        if not _try_lock(self._file):
            gc.collect()  # the holder may be an optimizer that nothing refers to any more
            if not _try_lock(self._file):
                self.close()
                raise JournalError(
                    f"Journal {path} is in use by another writer. Stop that run, or call "
                    "close() on the Optimizer that holds it. To look without writing, use "
                    "Optimizer.read or `qhsri show`."
                )

    def read(self) -> Contents:
        """The journal as it stands."""
        self._file.seek(0)
        return _parse(self.path, self._file.readall())

    def resume(self, contents: Contents, header: Record) -> None:
        """Get ready to append after `contents`. An empty journal is given `header`."""
        self._size, self._count = contents.size, len(contents.records)
        if self._size_on_disk() > self._size:
            warnings.warn(
                f"Journal {self.path} ended in an unfinished line, which was removed.",
                QHSRIWarning,
                stacklevel=4,
            )
            self._file.truncate(self._size)
        if not contents.records:
            self.append({"format": FORMAT, "version": VERSION, **header})
            _sync_folder(self.path.resolve().parent)
        elif not contents.ends_line:
            self._write(b"\n")

    def append(self, record: Record) -> None:
        """Put `record` on disk, or raise and leave the file as it was."""
        if self._file.closed:
            raise JournalError(f"Journal {self.path} is closed. Open it with a new Optimizer.")
        if not self._is_as_we_left_it():
            raise JournalError(
                f"Journal {self.path} was changed, moved or deleted by something else while "
                "this optimizer held it. Nothing more was written."
            )
        record = {**record, "seq": self._count}
        line = json.dumps({**record, "crc": _checksum(record)}, separators=(",", ":"))
        self._write(line.encode() + b"\n")
        self._count += 1

    def close(self) -> None:
        """Release the lock."""
        self._finalizer()

    def _size_on_disk(self) -> int:
        return os.fstat(self._file.fileno()).st_size

    def _is_as_we_left_it(self) -> bool:
        status = os.fstat(self._file.fileno())
        return status.st_size == self._size and status.st_nlink > 0

    def _write(self, data: bytes) -> None:
        try:
            written = 0
            while written < len(data):
                written += self._file.write(data[written:])
            os.fsync(self._file.fileno())
        except BaseException:
            self._file.truncate(self._size)
            raise
        self._size += len(data)


def _checksum(record: Record) -> int:
    text = json.dumps(record, separators=(",", ":"), sort_keys=True, allow_nan=False)
    return zlib.crc32(text.encode())


def _parse(path: Path, data: bytes) -> Contents:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" in data[:2]:
        raise JournalError(f"{path} is UTF-16 or binary, but a journal is UTF-8. Save it as UTF-8.")
    contents = Contents(path)
    lines = data.splitlines(keepends=True)
    while lines and not lines[-1].strip():
        lines.pop()
    for number, line in enumerate(lines, 1):
        text = line.removeprefix(codecs.BOM_UTF8).strip()
        if text:
            try:
                record = json.loads(text.decode())
            except (ValueError, RecursionError) as error:
                if number == len(lines) and _is_torn(line, text, first=not contents.records):
                    return contents
                if not contents.records and not text.startswith(_OPENING):
                    raise _foreign(path) from error
                raise contents.damage(number, "it is not valid JSON") from error
            contents.records.append((number, _checked(record, number, contents)))
        contents.size += len(line)
    contents.size = len(data)
    contents.ends_line = data.endswith((b"\n", b"\r"))
    return contents


def _is_torn(line: bytes, text: bytes, first: bool) -> bool:
    """Could a write that was cut short have left this last line?"""
    if first:
        return _OPENING.startswith(text[: len(_OPENING)]) and not line.endswith(b"\n")
    return not (line.endswith(b"\n") and text.endswith(b"}"))


def _checked(record: Any, number: int, contents: Contents) -> Record:
    if not contents.records:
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
    seq, expected = record.pop("seq", None), len(contents.records)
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
        raise JournalError(
            f"Journal {contents.path} has format version {version}, but this release reads "
            f"up to version {VERSION}. Upgrade botorch_qhsri."
        )


def _foreign(path: Path) -> JournalError:
    return JournalError(
        f"{path} is not a journal: its first line is not a journal's header. It was left untouched."
    )


if sys.platform == "win32":
    import msvcrt

    def _try_lock(file: io.FileIO) -> bool:
        file.seek(2**31 - 2)  # Windows locks keep readers out, so lock a byte far past the end
        try:
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        except PermissionError:
            return False
        return True

    def _sync_folder(folder: Path) -> None:
        """Windows cannot open a folder, and syncs a file's name with the file."""

else:
    import fcntl

    def _try_lock(file: io.FileIO) -> bool:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            return False
        except OSError as error:
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP):
                raise
            warnings.warn(
                f"The file system of {file.name!s} has no locks, so a second writer will be "
                "noticed only after it has written.",
                QHSRIWarning,
                stacklevel=5,
            )
        return True

    def _sync_folder(folder: Path) -> None:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno != errno.EINVAL:  # some network file systems cannot sync a folder
                raise
        finally:
            os.close(descriptor)

    def _close_in_child() -> None:
        """A forked worker shares our locks, and would keep them after the driver's death."""
        for file in list(_OPEN_FILES):
            file.close()

    os.register_at_fork(after_in_child=_close_in_child)
