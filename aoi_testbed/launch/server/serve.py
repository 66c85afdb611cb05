"""Runs Mosquitto, or the embedded amqtt, until told to stop."""

import asyncio
import logging
import re
import signal
import tempfile
from collections import deque
from collections.abc import Iterable
from pathlib import Path

from aoi_testbed.launch.child_process import signal_when_orphaned
from aoi_testbed.launch.server.access import ServerPlan
from aoi_testbed.launch.server.login_watcher import LoginWatcher
from aoi_testbed.launch.server.mosquitto_config import write_configuration
from shared.errors import COMPLETE, TestbedError, printable
from shared.system.packages import needing

_LONGEST_LINE_BYTES = 2**18  # a client's id, name and topic may take 64 KiB each


async def serve(plan: ServerPlan, is_checked: bool = False) -> int:
    """`is_checked` means that the parent will try a wrong password on purpose."""
    server = asyncio.create_task(
        _mosquitto(plan, is_checked) if plan.mosquitto else _embedded(plan)
    )
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, server.cancel)
    await asyncio.wait([server])
    return COMPLETE if server.cancelled() else server.result()


async def _mosquitto(plan: ServerPlan, is_checked: bool) -> int:
    assert plan.mosquitto
    with tempfile.TemporaryDirectory(prefix="aoi-testbed-") as folder:
        process = await asyncio.create_subprocess_exec(
            plan.mosquitto,
            "-c",
            write_configuration(plan, Path(folder).absolute()),
            cwd=folder,
            limit=_LONGEST_LINE_BYTES,
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.STDOUT,
            preexec_fn=signal_when_orphaned(signal.SIGKILL),
        )
        try:
            assert process.stdout
            watcher, last_lines = LoginWatcher(plan, is_checked), deque[str](maxlen=3)
            async for raw in process.stdout:
                line = re.sub(r"^\d+: ", "", raw.decode(errors="replace")).strip()
                if not watcher.read(line):
                    last_lines.append(line)
            raise TestbedError(_describe_end(await process.wait(), last_lines))
        finally:
            if process.returncode is None:
                process.kill()  # it holds nothing worth saving
                await process.wait()


def _describe_end(status: int, lines: Iterable[str]) -> str:
    output = printable(" ".join(filter(None, lines)), 400)
    if re.search("Unable to open (config file|acl|pwfile|password)", output):
        output += " (the file was there: AppArmor or a snap may confine it to /etc/mosquitto)"
    return f"Mosquitto ended with status {status}" + (f": {output}" if output else "")


async def _embedded(plan: ServerPlan) -> int:
    """This server has no passwords or access rules, so it is only used on loopback."""
    with needing("the embedded server", otherwise="install Mosquitto"):
        from amqtt.broker import Broker

    logging.disable(logging.CRITICAL)  # it reports every client that leaves, with a traceback
    listeners = {"default": {"type": "tcp", "bind": f"{plan.host}:{plan.port}"}}
    if plan.device_port:
        listeners["devices"] = {"type": "tcp", "bind": f"{plan.device_host}:{plan.device_port}"}
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    try:
        await Broker({"listeners": listeners, "plugins": plugins}).start()
    except Exception as error:
        raise TestbedError(str(error.__cause__ or error)) from None
    return await asyncio.Future[int]()
