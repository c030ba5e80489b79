"""A file of records that only grows, so that neither a kill nor a full disk can harm what it holds.

The header says how far the file is known to have reached the disk. Up to there, a fault is damage.
Beyond it, a broken record is one that was being written when the run died, and it is dropped.
"""

import contextlib
import errno
import functools
import json
import os
import stat
import struct
import sys
import time
import warnings
import weakref
import zlib
from collections.abc import Iterator
from typing import Any

VERSION = 2  # the newest that can be read. A file has the oldest that can hold its records.
_MAGIC = b"jaxmlmc samples\n"
_HEADER = struct.Struct("<16sIQ")  # magic, version, sure length; then their CRC-32
_RECORD = struct.Struct("<IQ")  # bytes of JSON, bytes of data; then both, and the CRC-32 of all
_CHECK = struct.Struct("<I")
_START = _HEADER.size + _CHECK.size
_SYNC_EVERY = 1.0  # seconds
_LARGEST_RECORD = 2**32

_open: "weakref.WeakSet[Journal]" = weakref.WeakSet()


class Journal:
    """An open file, locked against other runs. Nothing is changed before the first `append`."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}.")
        self.name = os.fspath(path)
        try:
            flags = os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0)
            descriptor = os.open(os.path.expanduser(self.name), flags, 0o666)
        except OSError as error:
            raise self._failure(
                "cannot be opened", error, "Name a file that may be written."
            ) from None
        self._file = os.fdopen(descriptor, "r+b", buffering=0)
        self._end = 0  # of the last whole record
        self._sure = 0  # the length that is known to have reached the disk
        self._synced = time.monotonic()
        self._has_written = False
        self._version = 1
        try:
            if not stat.S_ISREG(os.fstat(descriptor).st_mode):
                raise self.refusal("is not a plain file")
            self._lock()
        except BaseException:
            self._file.close()
            raise
        _register_fork_handler()
        _open.add(self)

    def refusal(self, reason: str, remedy: str = "Give another path.") -> ValueError:
        return ValueError(f"The checkpoint {self.name} {reason}. It was left untouched. {remedy}")

    def damage(self, what: str) -> ValueError:
        return self.refusal(what, "Restore it from a copy, or give another path to start afresh.")

    def scan(self) -> Iterator[tuple[int, Any, bytes]]:
        """Each record's offset, description and data. Read them all before appending."""
        size = os.fstat(self._file.fileno()).st_size
        if size == 0:
            return
        self._sure, self._end = self._read_header(size), _START
        while self._end < size:
            offset, record = self._end, self._record_at(self._end, size)
            if record is None and offset < self._sure:
                raise self.damage(f"is damaged at byte {offset:,}")
            if record is None:
                return
            self._end = self._file.tell()
            yield offset, *record

    def read(self, offset: int) -> tuple[Any, bytes]:
        record = self._record_at(offset, self._end)
        if record is None:
            raise self.damage(f"was changed at byte {offset:,} while in use")
        return record

    def append(self, description: Any, data: bytes = b"") -> int:
        """Write a record, and return its offset. From then on it outlives this process."""
        text = json.dumps(description, separators=(",", ":")).encode()
        record = _checked(_RECORD.pack(len(text), len(data)) + text + data)
        head = b"" if self._end else _header(self._version, _START + len(record))
        offset = self._end + len(head)
        try:
            if not self._has_written:
                self._file.truncate(self._end)
            self._has_written = True
            self._write(self._end, head + record)
        except OSError as error:
            with contextlib.suppress(OSError):
                self._file.truncate(self._end)
            raise self._cannot_write(error) from None
        self._end = offset + len(record)
        if head or time.monotonic() > self._synced + _SYNC_EVERY:
            self.sync()
        return offset

    def require_version(self, version: int) -> None:
        """Call this before appending a record that earlier versions of the format lack."""
        if version > self._version:
            self._version = version
            try:
                self._write(0, _header(version, self._sure))
            except OSError as error:
                raise self._cannot_write(error) from None

    def sync(self) -> None:
        """Make all records outlive a loss of power too."""
        if self._has_written and self._sure < self._end:
            try:
                os.fsync(self._file.fileno())
                self._write(0, _header(self._version, self._end))
            except OSError as error:
                raise self._cannot_write(error) from None
            self._sure, self._synced = self._end, time.monotonic()

    def close(self) -> None:
        if not self._file.closed:
            with self._file:
                self.sync()

    def _read_header(self, size: int) -> int:
        self._file.seek(0)
        head = self._file.read(_START)
        if head[: len(_MAGIC)] != _MAGIC[: len(head)]:
            raise self.refusal("is not a jaxmlmc checkpoint")
        if len(head) < _START:
            raise self.damage(f"is cut short, at {size} bytes")
        _, version, sure = _HEADER.unpack_from(head)
        if version > VERSION:
            raise self.refusal(
                f"comes from a newer version of jaxmlmc: its format is {version}, and this version "
                f"reads up to {VERSION}",
                "Upgrade jaxmlmc, or give another path.",
            )
        if version < 1 or head != _header(version, sure):
            raise self.damage("is damaged in its header")
        if size < sure:
            raise self.damage(f"is cut short: it has {size:,} of its {sure:,} bytes")
        self._version = version
        return int(sure)

    def _record_at(self, offset: int, size: int) -> tuple[Any, bytes] | None:
        self._file.seek(offset)
        head = self._file.read(_RECORD.size)
        if len(head) < _RECORD.size:
            return None
        text_size, data_size = _RECORD.unpack(head)
        left = text_size + data_size + _CHECK.size
        if left > min(size - offset - _RECORD.size, _LARGEST_RECORD):
            return None
        body = b""
        while len(body) < left and (more := self._file.read(left - len(body))):
            body += more
        checksum = zlib.crc32(memoryview(body)[: -_CHECK.size], zlib.crc32(head))
        if body[-_CHECK.size :] != _CHECK.pack(checksum):
            return None
        try:
            return json.loads(body[:text_size]), body[text_size : -_CHECK.size]
        except (ValueError, RecursionError):
            return None

    def _write(self, offset: int, content: bytes) -> None:
        self._file.seek(offset)
        left = memoryview(content)
        while left:
            left = left[self._file.write(left) :]

    def _lock(self) -> None:
        """The system lifts this lock when the process ends, however it ends."""
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(self._file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                remedy = "Wait for that run to end, or give another path."
                raise self.refusal("is in use by another run", remedy) from None
            warnings.warn(
                f"The file system cannot lock the checkpoint {self.name} ({error.strerror}). Make "
                "sure that no other run uses it.",
                RuntimeWarning,
                stacklevel=2,
            )

    def _cannot_write(self, error: OSError) -> OSError:
        remedy = "What it holds is safe. Make room, and the same call goes on from there."
        return self._failure("cannot be written", error, remedy)

    def _failure(self, what: str, error: OSError, remedy: str) -> OSError:
        failure = type(error)(f"The checkpoint {self.name} {what}: {error.strerror}. {remedy}")
        failure.errno = error.errno
        return failure


def _checked(content: bytes) -> bytes:
    return content + _CHECK.pack(zlib.crc32(content))


def _header(version: int, sure: int) -> bytes:
    return _checked(_HEADER.pack(_MAGIC, version, sure))


@functools.cache
def _register_fork_handler() -> None:
    """A forked worker shares the lock, and would hold it after the run that owns it was killed."""

    def let_go() -> None:
        for journal in _open:
            journal._file.close()

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=let_go)
