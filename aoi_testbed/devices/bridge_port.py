"""The serial side of `aoi-testbed bridge`: opens the port, and reopens it when it is lost."""

import asyncio
import contextlib
import errno
import logging
import os
import re
import termios

import serial
from serial.tools.list_ports import comports

from aoi_testbed.devices.bridge import SHARED_PORT_HINT, Bridge
from aoi_testbed.launch.role_process import run_on_slot_path
from shared.errors import InputError, printable
from shared.mqtt.endpoint import Endpoint
from shared.mqtt.node_runner import NodeRunner
from shared.protocol.topics import NAME_RULE, Topics, is_name

log = logging.getLogger(__name__)

_REOPEN_S = 0.3
_POLL_S = 0.002  # for a port without a file descriptor, such as rfc2217://
_READ_BYTES = 4096


def _open(path: str, baud: int) -> serial.Serial:
    try:
        return serial.serial_for_url(path, baud, timeout=0, exclusive=True)
    except (OSError, ValueError, TypeError, re.error, termios.error) as error:
        cause = _url_cause(error) if "://" in path else _cause(error)
        raise InputError(f"cannot open the serial port {printable(path, 200)}: {cause}") from None


def _url_cause(error: Exception) -> str:
    """pyserial wraps the network's errors, and those of its own reading of a URL."""
    inner = error.__context__ or error
    if isinstance(inner, OSError):
        return printable(inner.strerror or inner, 80)
    return "write it as socket://HOST:PORT, rfc2217://HOST:PORT or another of pyserial's URLs"


def _cause(error: Exception) -> str:
    match getattr(error, "errno", None):
        case errno.ENOENT:
            found = ", ".join(sorted(port.device for port in comports())) or "none"
            return f"it does not exist (ports found: {found})"
        case errno.EACCES:
            return "permission denied; on Linux, join the port's group, often dialout"
        case errno.EAGAIN | errno.EBUSY:
            return "another program has it; close any serial monitor or other bridge"
        case int(number):
            return os.strerror(number)
    return "it is no serial port, or cannot take this --baud"


class _Port:
    def __init__(self, path: str, baud: int, topics: Topics, name: str) -> None:
        self.bridge = Bridge(topics, name, baud, self._write)
        self._path, self._baud = path, baud
        self._serial = _open(path, baud)
        self._descriptor: int | None = None

    def attach(self, runner: NodeRunner) -> None:
        self._runner, self._loop = runner, asyncio.get_running_loop()
        self._listen()

    def _listen(self) -> None:
        log.info("opened %s at %d baud", self._path, self._baud)
        try:
            self._descriptor = self._serial.fileno()
        except OSError:
            self._loop.call_soon(self._poll)
        else:
            self._loop.add_reader(self._descriptor, self._read)
        self._runner.call(self.bridge.plugged_in)

    def _poll(self) -> None:
        data = self._read()  # which may be one byte of many
        if self._serial.is_open:
            self._loop.call_later(0 if data else _POLL_S, self._poll)

    def _read(self) -> bytes:
        try:
            data = self._serial.read(_READ_BYTES)
        except OSError:  # also where another reader was quicker
            log.warning("lost %s; waiting for it to come back; %s", self._path, SHARED_PORT_HINT)
            if self._descriptor is not None:
                self._loop.remove_reader(self._descriptor)
            self.close()  # at once, or the board comes back under another name
            self._runner.call(self.bridge.unplugged)
            self._reopening = self._loop.create_task(self._reopen())
            return b""
        if data:
            self._runner.call(self.bridge.from_board, data)
        return data

    async def _reopen(self) -> None:
        while not self._serial.is_open:
            await asyncio.sleep(_REOPEN_S)
            with contextlib.suppress(InputError):  # in a thread, since a URL can take seconds
                self._serial = await asyncio.to_thread(_open, self._path, self._baud)
        self._listen()

    def _write(self, data: bytes) -> None:
        """What the port does not take at once is lost; pyserial's `write` would spin on it."""
        with contextlib.suppress(OSError):
            if self._descriptor is None:
                self._serial.write(data)
            else:
                os.write(self._descriptor, data)

    def close(self) -> None:
        self._descriptor = None
        with contextlib.suppress(OSError):
            self._serial.close()


def run_bridge(path: str, baud: int, topics: Topics, name: str, endpoint: Endpoint) -> int:
    if not is_name(name):
        raise InputError(NAME_RULE)
    with contextlib.closing(_Port(path, baud, topics, name)) as port:
        return run_on_slot_path(port.bridge, endpoint, port.attach)
