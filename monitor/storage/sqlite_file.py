"""An SQLite file whose readers cannot block its writer, and that is a single file when finished.

While it is written it has a write-ahead log (WAL), which is checkpointed after each commit. A
finished file has none, so it can be copied alone and opened in a read-only folder. Changing between
the two needs exclusive access. If a reader prevents that, a copy takes the file's name and the
reader keeps the original. A WAL needs memory shared by all its users, so a file on a shared mount
gets none. There, the writer moves to a copy whenever a reader blocks it.
"""

import contextlib
import logging
import re
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from pathlib import Path

log = logging.getLogger(__name__)

_LOCK_WAIT_S = 2.0
_READER_WAIT_S = 0.2  # a short query ends in this time, which saves making a copy
_NEEDS_WRITING = (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN)
_MOUNTS = Path("/proc/self/mounts")
_SHARED = re.compile(
    r"nfs4?|cifs|smb3|9p|virtiofs|fakeowner|vboxsf|prl_fs|vmhgfs|afs|ceph|lustre|gpfs|beegfs"
    r"|fuse\.(?!fuse-overlayfs).*"
)


def is_shared_mount(folder: Path) -> bool:
    """False where the system does not list its mounts as Linux does."""
    try:
        lines = _MOUNTS.read_text(encoding="utf-8", errors="surrogateescape").split("\n")
    except OSError:
        return False
    kinds = {}
    for line in filter(None, lines):
        _, place, kind, *_ = line.split(" ")
        kinds[Path(re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), place))] = kind
    folder = folder.resolve()
    nearest = next((kinds[place] for place in (folder, *folder.parents) if place in kinds), "")
    return bool(_SHARED.fullmatch(nearest))


def _code(error: Exception) -> int:
    return int(getattr(error, "sqlite_errorcode", 0)) & 0xFF


def is_busy(error: Exception) -> bool:
    return _code(error) == sqlite3.SQLITE_BUSY


def _connect(path: Path, options: str = "mode=rwc") -> sqlite3.Connection:
    address = f"{path.absolute().as_uri()}?{options}"
    return sqlite3.connect(address, uri=True, timeout=_LOCK_WAIT_S, isolation_level=None)


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(f"{path.name}-{suffix}")


class SqliteFile:
    def __init__(self, path: Path, writable: bool) -> None:
        self._path = path.resolve()
        self._is_shared = is_shared_mount(self._path.parent)
        self._is_writing = self._checkpoints = self._has_log = False
        self._scratch = contextlib.ExitStack()
        self._folder_inode = self._path.parent.stat().st_ino
        if writable:
            self._open()
            # A killed writer's log must be checkpointed, even if nothing is left to write.
            self._has_log = self._pragma("journal_mode") == "wal"
        else:
            self.connection = self._open_to_read()

    def _open(self) -> None:
        self.connection = _connect(self._path)
        self._inode = self._path.stat().st_ino

    @property
    def has_gone(self) -> bool:
        """Whether the file was removed, or another folder has taken its folder's name."""
        try:
            self._path.stat()
            return self._path.parent.stat().st_ino != self._folder_inode
        except (FileNotFoundError, NotADirectoryError):
            return True

    def _open_to_read(self) -> sqlite3.Connection:
        path = self._path
        if not (self._is_shared and _beside(path, "wal").exists()):
            connection = _connect(path, "mode=ro")
            try:
                connection.execute("PRAGMA schema_version")
                return connection
            except sqlite3.Error as error:
                connection.close()
                if _code(error) not in _NEEDS_WRITING:
                    raise
        # What a killed writer left must be recovered, and that cannot be done here.
        logs = [file for kind in ("wal", "journal") if (file := _beside(path, kind)).exists()]
        if not logs:
            return _connect(path, "immutable=1")
        folder = Path(self._scratch.enter_context(tempfile.TemporaryDirectory()))
        for file in (path, *logs):
            shutil.copyfile(file, folder / file.name)
        return _connect(folder / path.name)

    def _pragma(self, text: str) -> object:
        return self.connection.execute(f"PRAGMA {text}").fetchall()[0][0]

    def _try_unless_busy(self, statement: str) -> bool:
        self._pragma(f"busy_timeout = {_READER_WAIT_S * 1000:.0f}")
        try:
            self.connection.execute(statement).fetchall()
        except sqlite3.Error as error:
            if is_busy(error):
                return False
            raise
        finally:
            self._pragma(f"busy_timeout = {_LOCK_WAIT_S * 1000:.0f}")
        return True

    def _reopen_if_replaced(self) -> bool:
        """Reopen if the name has passed to a copy, as a second writer may have arranged."""
        if moved := self._path.stat().st_ino != self._inode:
            self.connection.close()
            self._open()
            self._is_writing = False
        return moved

    def _move_to_copy(self, journal: str) -> None:
        draft = self._path.with_name(f".copy.{self._path.name}")
        self.connection.execute("BEGIN IMMEDIATE")  # no other writer's rows are left behind
        try:
            if self._path.stat().st_ino == self._inode:
                draft.unlink(missing_ok=True)
                with (
                    contextlib.closing(_connect(self._path, "mode=ro")) as original,
                    contextlib.closing(_connect(draft)) as copy,
                ):
                    original.backup(copy)
                    copy.execute(f"PRAGMA journal_mode = {journal}")
                shutil.copymode(self._path, draft)
                had_log = self._pragma("journal_mode") == "wal"
                # In this order a kill loses nothing: the old log fits the copy page for page.
                draft.replace(self._path)
                for kind in ("wal", "shm") if had_log else ():
                    _beside(self._path, kind).unlink(missing_ok=True)
        finally:
            draft.unlink(missing_ok=True)
            self.connection.rollback()
        self._reopen_if_replaced()

    def _create_log_files(self) -> None:
        """If another user's reader made these first, this writer could not write to them."""
        for kind in ("wal", "shm"):
            with contextlib.suppress(FileExistsError):
                _beside(self._path, kind).touch(self._path.stat().st_mode & 0o777, exist_ok=False)

    def _start_writing(self) -> None:
        # TRUNCATE, since a reader of an earlier copy may delete a journal that it finds.
        journal = "TRUNCATE" if self._is_shared else "WAL"
        if not self._is_shared:
            self._create_log_files()
        self._checkpoints = self._try_unless_busy(f"PRAGMA journal_mode = {journal}")
        if not self._checkpoints:
            self._move_to_copy(journal)
            self._pragma(f"journal_mode = {journal}")
            # The reader finds the new log by name. It fits the original only until a checkpoint.
            self._pragma("wal_autocheckpoint = 0")
        self._is_writing = True

    def _begin(self) -> None:
        self._reopen_if_replaced()
        if not self._is_writing:
            self._start_writing()
        if self._pragma("journal_mode") == "wal":
            self.connection.execute("BEGIN IMMEDIATE")
        elif not self._try_unless_busy("BEGIN EXCLUSIVE"):
            self._move_to_copy("DELETE")
            self._begin()
        if self._reopen_if_replaced():
            self._begin()

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Raises SQLITE_BUSY only where another program holds a write lock."""
        if self._pragma("page_count"):
            self._begin()
        else:  # the tables go into the file itself, so that it can be opened without its log
            self.connection.execute("BEGIN IMMEDIATE")
        try:
            yield
            self.connection.commit()
        finally:
            self.connection.rollback()
        if self._checkpoints:
            with contextlib.suppress(sqlite3.Error):  # the commit stands, in the log
                self._pragma("wal_checkpoint(PASSIVE)")

    def stop_writing(self) -> None:
        """Leave a single file with no log. A later transaction starts writing again."""
        if not (self._is_writing or self._has_log):
            return
        try:
            if self.has_gone:
                return
            self._reopen_if_replaced()
            if not self._try_unless_busy("PRAGMA journal_mode = DELETE"):
                self._move_to_copy("DELETE")
        except (sqlite3.Error, OSError) as error:
            if (wal := _beside(self._path, "wal")).exists():
                log.warning(
                    "keep %s with %s: it could not be merged in (%s)", wal, self._path.name, error
                )
        self._is_writing = self._has_log = False

    def close(self) -> None:
        self.stop_writing()
        self.connection.close()
        self._scratch.close()
