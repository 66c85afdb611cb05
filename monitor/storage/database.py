"""What the SQLite files of runs and sweeps share: a `meta` table, a format, and plain errors."""

import contextlib
import json
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from monitor.storage.sqlite_file import SqliteFile, is_busy
from shared.errors import InputError, TestbedError

_META = "CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL)"


class DatabaseBusy(TestbedError):
    """Another program holds a write lock on the database. Nothing was written."""


def gone(path: Path) -> TestbedError:
    return TestbedError(
        f"the results folder {path.parent}, or its {path.name}, has gone: it was renamed, moved "
        "or deleted while in use. A renamed folder holds what was stored until then"
    )


class Database:
    _is_writer = False

    def __init__(
        self, path: Path, version: int, schema: tuple[str, ...], first_meta: dict[str, Any] | None
    ) -> None:
        """With `first_meta`, open it to write, and create it if it is not there.

        `version` is the newest format, and that of a new file unless `first_meta` names another.
        """
        self.path = path
        with self._plain_errors("open"):
            if first_meta:
                path.parent.mkdir(parents=True, exist_ok=True)
            elif not path.is_file():
                raise InputError(f"{path.parent} holds no {path.stem}: there is no {path.name}")
            self._file = SqliteFile(path, writable=bool(first_meta))
            if first_meta and not self._db.execute("SELECT 1 FROM sqlite_master").fetchone():
                with self._file.transaction():
                    for statement in (_META, *schema):
                        self._db.execute(statement)
                    self._put(**{"format": version} | first_meta)
            rows = self._db.execute("SELECT key, value FROM meta")
            self.meta: dict[str, Any] = {key: json.loads(value) for key, value in rows}
            if self.meta["format"] > version:
                found = self.meta["format"]
                raise InputError(f"{path} has format {found}; upgrade aoi-testbed to read it")
        self._is_writer = bool(first_meta)

    @property
    def _db(self) -> sqlite3.Connection:
        return self._file.connection

    @contextlib.contextmanager
    def _plain_errors(self, verb: str) -> Iterator[None]:
        try:
            if self._is_writer and self._file.has_gone:
                raise gone(self.path)
            yield
        except (sqlite3.Error, OSError) as error:
            if is_busy(error):
                raise DatabaseBusy(
                    f"cannot {verb} {self.path}: another program holds a write lock on it"
                ) from None
            cause = getattr(error, "strerror", None) or error
            raise TestbedError(f"cannot {verb} {self.path}: {cause}") from None
        except (KeyError, TypeError, ValueError):
            raise TestbedError(f"cannot {verb} {self.path}: it is damaged") from None

    def _put(self, **meta: Any) -> None:
        rows = [(key, json.dumps(value)) for key, value in meta.items()]
        self._db.executemany("INSERT OR REPLACE INTO meta VALUES (?, ?)", rows)

    def close(self) -> None:
        self._file.close()
