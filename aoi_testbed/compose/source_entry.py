"""Process 1 of a source's container: fetches its logins and policy files, and runs its sources.

`aoi-testbed faults` asks it to kill and restart them. Killing the container would not do, because
under --exit-code-from the end of any container ends the run.
"""

import contextlib
import io
import json
import logging
import multiprocessing
import shutil
import socket
import tarfile
import time
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from aoi_testbed.compose import container
from aoi_testbed.console.exits import exit_with
from aoi_testbed.launch.role_process import run_on_slot_path
from shared.errors import COMPLETE, FAILED, InputError
from shared.mqtt.endpoint import Endpoint
from shared.protocol.topics import Topics
from shared.system.ports import LOOPBACK
from source_agent.agent import SourceAgent
from source_agent.policy_lookup import load_policy_class

log = logging.getLogger(__name__)

_ANSWER_S = 120
_EXIT_S = 5


def _fetch_credentials() -> tuple[dict[str, Any], bytes]:
    address, is_logged = (container.SERVER_HOST, container.CREDENTIALS_PORT), False
    while True:
        with (
            contextlib.suppress(OSError, ValueError),
            socket.create_connection(address, _ANSWER_S) as server,
            server.makefile("rb") as stream,
        ):
            reply, archive = json.loads(stream.readline()), stream.read()
            if len(archive) == reply["bytes"]:
                return reply, archive
        if not is_logged:
            is_logged = True
            log.info("waiting for the mqtt container")
        time.sleep(0.5)


def _fetch_sources() -> list[tuple[dict[str, Any], str]]:
    """A spare container idles, and goes on asking: the next run may need it."""
    while True:
        reply, archive = _fetch_credentials()
        if reply.get("refused"):
            raise InputError("this container was given no source; the log of mqtt says why")
        if reply["agents"]:
            break
        container.ALIVE.touch()
        time.sleep(container.ALIVE_EVERY_S)
    shutil.rmtree(Path.cwd(), ignore_errors=True)  # an earlier run's files; the folder is root's
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall()
    return list(zip(reply["agents"], reply["passwords"], strict=True))


def _is_not_about_the_end(record: logging.LogRecord) -> bool:
    return not str(record.msg).startswith("%s: the run ")


def _run_source(agent: dict[str, Any], password: str) -> int:
    # Compose merges the containers' output line by line. A source's line about the end of the run
    # would come just as the monitor prints its summary, which says the same.
    logging.getLogger(SourceAgent.__module__).addFilter(_is_not_about_the_end)
    if agent["policy"]:
        # Imports can be slow, so load it now. An error recurs on joining, and then stops the run.
        with contextlib.suppress(InputError):
            load_policy_class(agent["policy"])
    login = Endpoint(container.SERVER_HOST, container.ROLES_PORT, agent["name"], password)
    return run_on_slot_path(SourceAgent(Topics(), **agent), login, container.report_health)


def _start(agent: dict[str, Any], password: str) -> BaseProcess:
    fork = multiprocessing.get_context("fork")
    process = fork.Process(target=exit_with, args=[lambda: _run_source(agent, password)])
    process.start()
    return process


def run_sources() -> int:
    sources = _fetch_sources()
    faults = socket.create_server((LOOPBACK, container.FAULTS_PORT))
    processes = [_start(*source) for source in sources]
    try:
        # With no process, the sources were killed by a fault, and may yet be restarted.
        while (alive := [each.sentinel for each in processes if each.is_alive()]) or not processes:
            if faults in wait([faults, *alive]):
                with faults.accept()[0] as caller:
                    action = caller.recv(20).strip()
                    if action in (b"kill", b"restart"):
                        for process in processes:
                            process.kill()
                            process.join()
                        processes = [_start(*each) for each in sources if action == b"restart"]
                    caller.shutdown(socket.SHUT_RDWR)  # done; a new process holds the socket too
        return FAILED if any(process.exitcode for process in processes) else COMPLETE
    finally:
        for process in processes:
            process.terminate()
        for process in processes:
            process.join(_EXIT_S)
