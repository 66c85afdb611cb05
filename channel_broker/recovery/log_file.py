"""The file that holds the write-ahead log. It survives a kill of the process, but not a reboot.

It is mapped into memory, so a slot costs no system call. A header says which span is the current
segment. A record is written outside that span and then included by changing one word, so a torn
record is never read, and a wrong checksum always means damage.
"""

import contextlib
import errno
import fcntl
import hashlib
import logging
import mmap
import os
import struct
from pathlib import Path
from zlib import crc32

from shared.errors import TestbedError

log = logging.getLogger(__name__)

_MAGIC = b"aoi-testbed note"
# After the magic and the writer's mark: which span counts, if any, and two spans of (start, end).
_WORDS_AT, _HEADER_BYTES = 48, 68
_FRAME = struct.Struct("<II")  # a record's length and checksum
_GROWTH_BYTES = 2**16
_MOST_BYTES = 2**31


class UnusableLog(Exception):
    """The file is there, and no run can go on from it."""


def _locked(path: Path) -> int:
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        with contextlib.ExitStack() as failing:
            failing.callback(os.close, descriptor)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise TestbedError(
                    f"another channel broker is running, and keeps its log in {path}; "
                    "stop it, or give this run its own --namespace"
                ) from None
            if os.fstat(descriptor).st_nlink:  # else its last holder has just removed it
                os.fchmod(descriptor, 0o600)
                failing.pop_all()
                return descriptor


class LogFile:
    """If the disk fails or fills, it warns and removes itself, and the run goes on without it."""

    def __init__(self, path: Path, writer: str) -> None:
        """`writer` is all that must be the same for the log to be read again."""
        self._path = path
        self._mark = hashlib.sha256(writer.encode()).digest()
        self._descriptor: int | None = None
        self._map: mmap.mmap | bytearray = bytearray()
        self._words = memoryview(b"")
        self._start = self._end = _HEADER_BYTES
        self._span = 0
        try:
            path.parent.mkdir(0o700, parents=True, exist_ok=True)
            self._descriptor = _locked(path)
        except OSError as error:
            self._give_up(error)

    def read(self) -> list[bytes]:
        """The segment's records. Call this before any write."""
        if self._descriptor is None or not (content := self._path.read_bytes()):
            return []
        if len(content) < _HEADER_BYTES or not content.startswith(_MAGIC):
            raise UnusableLog("is damaged")
        if content[len(_MAGIC) : _WORDS_AT] != self._mark:
            raise UnusableLog("is from another release, or from before the host restarted")
        span, *bounds = memoryview(content)[_WORDS_AT:_HEADER_BYTES].cast("I")
        if not span:
            return []
        start, end = bounds[2 * span - 2 : 2 * span] or (0, 0)
        if not _HEADER_BYTES <= start < end <= len(content):
            raise UnusableLog("is damaged")
        records, at = [], start
        while at + _FRAME.size < end:
            length, checksum = _FRAME.unpack_from(content, at)
            at += _FRAME.size + length
            records.append(content[at - length : at])
            if not length or crc32(records[-1]) != checksum:
                raise UnusableLog("is damaged")
        if at != end:
            raise UnusableLog("is damaged")
        self._span, self._start, self._end = span, start, end
        return records

    def begin(self, record: bytes) -> None:
        fits_in_front = _HEADER_BYTES + _FRAME.size + len(record) <= self._start
        start = _HEADER_BYTES if fits_in_front else self._end
        if end := self._write(start, record):
            span = 2 if self._span == 1 else 1
            self._words[2 * span - 1], self._words[2 * span] = start, end
            self._words[0] = span
            self._span, self._start, self._end = span, start, end

    def append(self, record: bytes) -> None:
        if end := self._write(self._end, record):
            self._words[2 * self._span] = self._end = end

    def _write(self, start: int, record: bytes) -> int:
        """Returns where the record ends, or 0 if the file has been given up."""
        framed = _FRAME.pack(len(record), crc32(record)) + record
        end = start + len(framed)
        if end > len(self._map):
            if self._descriptor is None:
                return 0
            try:
                self._grow(self._descriptor, end)
            except OSError as error:
                self._give_up(error)
                return 0
        self._map[start:end] = framed
        return end

    def _grow(self, descriptor: int, needed: int) -> None:
        if needed > _MOST_BYTES:
            raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
        size = os.fstat(descriptor).st_size
        if not size:
            size = os.pwrite(descriptor, (_MAGIC + self._mark).ljust(_HEADER_BYTES, b"\0"), 0)
        # Real zeros, not a hole: a full disk must show here, and not as a fault in memory.
        wanted = needed + max(_GROWTH_BYTES, needed // 4) if size < needed else size
        while size < wanted:
            size += os.pwrite(descriptor, bytes(wanted - size), size)
        self._map = mmap.mmap(descriptor, size)
        self._words = memoryview(self._map)[_WORDS_AT:_HEADER_BYTES].cast("I")

    def _give_up(self, error: OSError) -> None:
        log.warning(
            "warning: cannot write %s: %s; the run goes on, but would not survive a crash of the "
            "channel broker",
            self._path,
            error.strerror,
        )
        self.remove()

    def set_aside(self) -> Path:
        """Keep the content under a name that nothing else has, and close the file."""
        assert self._descriptor is not None
        stamp = os.fstat(self._descriptor).st_mtime_ns
        aside = self._path.rename(self._path.with_suffix(f".{stamp}.unusable"))
        self.close()
        return aside

    def remove(self) -> None:
        if self._descriptor is not None:
            with contextlib.suppress(OSError):
                self._path.unlink()
        self.close()

    def close(self) -> None:
        self._map, self._words = bytearray(), memoryview(b"")  # a mapping holds the lock too
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None
