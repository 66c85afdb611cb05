"""Reads Mosquitto's log, and warns of devices whose messages the access rules will drop.

Mosquitto logs a dropped message only at debug level, which costs time in every slot. But it logs
each login and subscription once, and a wrong name or namespace shows there too.
"""

import logging
import re
from typing import Any

from aoi_testbed.launch.server.access import DEVICE_PASSWORDS, ServerPlan
from shared.config.policy_spec import GATEWAY
from shared.errors import printable
from shared.protocol.topics import NAME_RULE, Topics, is_name

log = logging.getLogger(__name__)

_CONNECTION = re.compile(r"New connection from (\S+) on port (\d+)\.")
_LOGIN = re.compile(r"New client connected from (\S+) as (.*?) \(p\d+, c\d, k\d+(?:, u'(.*)')?\)\.")
_SUBSCRIPTION = re.compile(r"(.+?) [012] (.+)")
_MAX_CLIENTS = 4096
_MAX_WARNINGS = 20


def _remember(table: dict[str, Any], key: str, value: Any) -> None:
    table[key] = value
    if len(table) > _MAX_CLIENTS:
        del table[next(iter(table))]


class LoginWatcher:
    def __init__(self, plan: ServerPlan, is_checked: bool) -> None:
        """With `is_checked`, the first refused login at the devices' port is our own check."""
        self._plan = plan
        self._topics = Topics(plan.namespace)
        self._own_refusals = int(is_checked)
        self._latest_port = 0
        self._ports: dict[str, int] = {}  # by the client's address
        self._users: dict[str, str | None] = {}  # by client id; None needs no more checks
        self._warned: set[str] = set()

    def read(self, line: str) -> bool:
        """Returns whether the line is about a client, rather than about the server."""
        if found := _CONNECTION.fullmatch(line):
            self._latest_port = int(found[2])
            _remember(self._ports, found[1], self._latest_port)
        elif found := _LOGIN.fullmatch(line):
            is_device = self._ports.pop(found[1], None) == self._plan.device_port
            is_valid = is_device and self._check_user(found[3])
            _remember(self._users, found[2], found[3] if is_valid else None)
        elif (found := _SUBSCRIPTION.fullmatch(line)) and found[1] in self._users:
            if user := self._users[found[1]]:
                self._check_topic(user, found[2])
        elif line.startswith("Client "):
            if line.endswith("not authorised.") and self._latest_port == self._plan.device_port:
                self._on_refusal()
        else:
            return False
        return True

    def _warn(self, warning: str) -> None:
        if warning not in self._warned and len(self._warned) < _MAX_WARNINGS:
            self._warned.add(warning)
            log.warning("%s", warning)

    def _warn_about(self, user: str, problem: str) -> None:
        self._warn(f"a client connected as '{printable(user)}', but {problem}")

    def _check_user(self, user: str | None) -> bool:
        if not user:
            self._warn(
                "a client connected without an MQTT user name, so its messages are dropped; "
                "the user name must be the NAME in its topics"
            )
        elif user == GATEWAY and user in self._plan.passwords:
            self._warn_about(user, "at the devices' port; the gateway has a port of its own")
        elif user in self._plan.passwords:
            self._warn_about(user, "that name is the testbed's own; give the device another")
        elif not is_name(user):
            self._warn_about(user, NAME_RULE)
        else:
            return True
        return False

    def _check_topic(self, user: str, topic: str) -> None:
        own, name = self._topics.down(user), Topics.sender(topic)
        if topic == own or name in ("+", "#"):
            return
        if topic == self._topics.down(name):
            advice = f"its MQTT user name must be '{printable(name)}' too, or nothing gets through"
        else:
            advice = f"in the namespace '{self._topics.namespace}', its topic is {own}"
        self._warn_about(user, f"subscribed to {printable(topic, 80)}; {advice}")

    def _on_refusal(self) -> None:
        """Mosquitto does not log the name that it refused."""
        if self._own_refusals:
            self._own_refusals -= 1
        else:
            self._warn(
                "a client was refused for a wrong or missing MQTT user name or password; "
                f"each device's are in {DEVICE_PASSWORDS}"
            )
