"""`source --count`: starts several sources, each in its own process."""

import contextlib
import dataclasses
import logging
import secrets
import signal
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from aoi_testbed.launch.child_process import ChildProcess, kill_all
from aoi_testbed.launch.fork_server import ForkServer
from aoi_testbed.launch.host_limits import check_limits
from aoi_testbed.launch.role_process import start_role
from aoi_testbed.launch.server.access import read_passwords
from shared.errors import COMPLETE, FAILED, INTERRUPTED, InputError, printable
from shared.limits import MAX_SOURCES
from shared.mqtt.endpoint import Endpoint
from shared.protocol.topics import NAME_RULE, Topics, is_name
from shared.system.signals import describe_signal, noting_stop_signals

log = logging.getLogger(__name__)

_POLL_S = 0.1
_EXIT_S = 5


class GroupMember(NamedTuple):
    name: str
    number: int | None
    login: Endpoint


def plan_group(
    count: int, stem: str | None, first: int | None, endpoint: Endpoint, file: Path | None
) -> list[GroupMember]:
    """Unless `endpoint` has a user name, which all then share, each logs in under its own name."""
    numbers = range(first or 1, (first or 1) + count)
    if numbers[-1] > MAX_SOURCES:
        raise InputError(f"the last would be source {numbers[-1]}; a run has {MAX_SOURCES} at most")
    if file and (endpoint.username or endpoint.password):
        raise InputError("--passwords gives each source its login; leave out the shared one")
    passwords = read_passwords(file) if file else {}
    if file and not stem:
        if len(names := list(passwords)[:count]) < count:
            raise InputError(f"--count is {count}, and {file} has logins for {len(names)}")
    else:
        stem = stem or ("source" if first else f"agent-{secrets.token_hex(3)}")
        names = [f"{stem}-{each}" for each in numbers]
    members = []
    for name, number in zip(names, numbers, strict=True):
        if not is_name(name):
            raise InputError(f"'{printable(name)}' cannot be a source's name: {NAME_RULE}")
        if file and name not in passwords:
            raise InputError(f"{file} has no password for {name}")
        own = dataclasses.replace(
            endpoint, username=name, password=passwords.get(name), may_be_anonymous=not file
        )
        members.append(GroupMember(name, first and number, endpoint if endpoint.username else own))
    return members


def run_group(
    members: Sequence[GroupMember], topics: Topics, policy: str | None, wait_s: float
) -> int:
    """A source goes on even if others fail. Returns the worst exit status."""
    check_limits(files=16 + len(members), tasks=2 * len(members) + 1)
    children: list[ChildProcess] = []
    with noting_stop_signals() as signals, contextlib.closing(ForkServer()) as fork_server:
        try:
            for name, number, login in members:
                if signals:
                    break
                agent = {"name": name, "number": number, "policy": policy, "join_timeout_s": wait_s}
                config = {"agent": agent, "verbose": not children}
                children.append(start_role("source", name, login, topics, fork_server, **config))
            log.info("started %s", " to ".join(dict.fromkeys([members[0].name, members[-1].name])))
            while not signals and any(child.exit_status is None for child in children):
                time.sleep(_POLL_S)
            for child in children if signals else ():
                child.ask_to_stop(describe_signal(signals[0])[0])
        finally:
            kill_all(children, after_s=_EXIT_S if signals else 0)
    failed = [child for child in children if child.exit_status]
    if not failed and len(children) == len(members):
        return COMPLETE
    if signal.SIGINT in signals:
        return INTERRUPTED
    names = ", ".join(child.name for child in failed[:8]) + ", ..." * (len(failed) > 8)
    cause = f"{len(failed)} of {len(members)} sources did not finish the run: {names}"
    log.error("error: %s", describe_signal(signals[0])[0] if signals else cause)
    return max([FAILED, *(child.exit_status or 0 for child in failed)])
