"""Serves the dashboard's page, its state and the run's result files. It changes nothing."""

import asyncio
import contextlib
import json
import math
import mimetypes
import os
import sqlite3
import tempfile
import time
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any, BinaryIO

from aiohttp import web

from monitor.core import Monitor
from monitor.dashboard.state import dashboard_state, result_files
from monitor.storage.run_store import DATABASE
from monitor.storage.sqlite_file import SqliteFile
from shared.system.ports import listen_error

_STATIC = Path(__file__).with_name("static")
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:",
    "Cache-Control": "no-cache",
}
_RESULT_HEADERS = _HEADERS | {
    "Content-Security-Policy": "default-src 'none'; img-src data:; style-src 'unsafe-inline'",
    "X-Content-Type-Options": "nosniff",
}
_SHARE_OF_TIME = 0.05
_DOWNLOADS_AT_ONCE = 2  # each may hold a copy of the record
_CHUNK_BYTES = 1 << 18


class ThrottledCache:
    """Caches its answer for long enough that the work takes a small share of the time.

    Thus neither a thousand sources nor many open pages delay the recording.
    """

    def __init__(
        self, work: Callable[[], Any], clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._work = work
        self._clock = clock
        self._text = ""
        self._stale_at = -math.inf

    def as_json(self) -> str:
        if (began := self._clock()) >= self._stale_at:
            self._text = json.dumps(self._work())
            self._stale_at = began + (self._clock() - began) / _SHARE_OF_TIME
        return self._text


def _open_snapshot(path: Path) -> BinaryIO:
    """The record is copied as of one commit. Every other file is only ever replaced whole."""
    if path.name != DATABASE:
        return path.open("rb")
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, DATABASE)
        with (
            contextlib.closing(SqliteFile(path, writable=False)) as record,
            contextlib.closing(sqlite3.connect(copy)) as target,
        ):
            target.execute("PRAGMA synchronous = OFF")
            record.connection.backup(target)
            target.execute("PRAGMA journal_mode = DELETE")
        return copy.open("rb")  # it lasts until it is closed


async def _send(request: web.Request, path: Path) -> web.StreamResponse:
    try:
        file = await asyncio.to_thread(_open_snapshot, path)
    except (OSError, sqlite3.Error) as error:
        cause = getattr(error, "strerror", None) or error
        raise web.HTTPServiceUnavailable(text=f"cannot send {path.name}: {cause}") from None
    with file, contextlib.suppress(ConnectionError):
        response = web.StreamResponse(headers=_RESULT_HEADERS)
        response.content_type = mimetypes.guess_type(path.name)[0] or "application/octet-stream"
        response.content_length = os.fstat(file.fileno()).st_size
        await response.prepare(request)
        while chunk := await asyncio.to_thread(file.read, _CHUNK_BYTES):
            await response.write(chunk)
    return response


@contextlib.asynccontextmanager
async def serving(monitor: Monitor, host: str, port: int) -> AsyncIterator[None]:
    files = {"": _STATIC / "index.html"} | {path.name: path for path in _STATIC.iterdir()}
    latest = ThrottledCache(lambda: dashboard_state(monitor))
    downloads = asyncio.Semaphore(_DOWNLOADS_AT_ONCE)

    async def state(request: web.Request) -> web.Response:
        return web.json_response(text=latest.as_json(), headers=_HEADERS)

    async def file(request: web.Request) -> web.FileResponse:
        if (path := files.get(request.match_info["name"])) is None:
            raise web.HTTPNotFound
        return web.FileResponse(path, headers=_HEADERS)

    async def result(request: web.Request) -> web.StreamResponse:
        async with downloads:
            if (path := result_files(monitor).get(request.match_info["name"])) is None:
                raise web.HTTPNotFound
            return await _send(request, path)

    app = web.Application()
    app.router.add_get("/results/{name:.*}", result, allow_head=False)
    app.add_routes([web.get("/state", state), web.get("/{name:.*}", file)])
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise listen_error(host, port, error) from None
        yield
    finally:
        await runner.cleanup()
