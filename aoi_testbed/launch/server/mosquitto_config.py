"""Mosquitto's configuration: passwords, and access rules that enforce decentralisation."""

import base64
import hashlib
import os
import pwd
import secrets
from pathlib import Path

from aoi_testbed.launch.server.access import (
    CHANNEL_BROKER,
    LAUNCHER,
    MONITOR,
    ROLE_LOGINS,
    ServerPlan,
)
from shared.limits import SERVER_PACKET_BYTES
from shared.protocol.topics import Topics

_ITERATIONS = 101  # Mosquitto's default; the passwords are long and random


def password_lines(passwords: dict[str, str]) -> list[str]:
    """Mosquitto 2's `$7$` format, PBKDF2-SHA512."""
    lines = []
    for name, password in passwords.items():
        salt = secrets.token_bytes(12)
        key = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ITERATIONS)
        salt_text, key_text = (base64.b64encode(part).decode() for part in (salt, key))
        lines.append(f"{name}:$7${_ITERATIONS}${salt_text}${key_text}")
    return lines


def _own_topics(topics: Topics) -> list[str]:
    return [f"pattern write {topics.up('%u')}", f"pattern read {topics.down('%u')}"]


def _role_rules(topics: Topics) -> list[str]:
    return [
        *_own_topics(topics),
        f"user {CHANNEL_BROKER}",
        f"topic read {topics.up('+')}",
        f"topic write {topics.down('+')}",
        f"topic readwrite {topics.status}",
        f"topic write {topics.record}",
        f"topic read {topics.control}",
        f"user {MONITOR}",
        f"topic read {topics.status}",
        f"topic read {topics.record}",
        f"topic write {topics.control}",
        f"user {LAUNCHER}",
        f"topic read {topics.status}",
        f"topic write {topics.control}",
    ]


def _device_rules(plan: ServerPlan, topics: Topics) -> list[str]:
    # This listener may ask for no password, so it denies everything to the other one's names.
    taken = [name for name in plan.passwords if name not in ROLE_LOGINS]
    return [*_own_topics(topics), *(f"user {name}\ntopic deny #" for name in taken)]


def write_configuration(plan: ServerPlan, folder: Path) -> Path:
    """Start Mosquitto in `folder`. The paths are relative, since it refuses any not in UTF-8."""

    def write(name: str, lines: list[str]) -> str:
        path = folder / name
        path.touch(0o600)
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")
        return name

    def listener(
        name: str, host: str, port: int, passwords: dict[str, str] | None, rules: list[str]
    ) -> list[str]:
        lines = [f"listener {port} {host}", f"acl_file {write(f'{name}.acl', rules)}"]
        if passwords is None:
            return [*lines, "allow_anonymous true"]
        file = write(f"{name}.passwords", password_lines(passwords))
        return [*lines, "allow_anonymous false", f"password_file {file}"]

    topics = Topics(plan.namespace)
    lines = [
        "per_listener_settings true",
        "set_tcp_nodelay true",
        "persistence false",
        "max_queued_messages 20000",  # past this, messages are dropped with only a log line
        f"max_packet_size {SERVER_PACKET_BYTES}",
        "log_dest stderr",
        "log_type error",
    ]
    if plan.device_port:  # LoginWatcher reads these lines
        lines += ["log_type notice", "log_type subscribe"]
    if os.getuid() == 0:  # or Mosquitto changes user, and then cannot read these files
        lines.append(f"user {pwd.getpwuid(0).pw_name}")
    lines += listener("roles", plan.host, plan.port, plan.passwords, _role_rules(topics))
    if plan.device_port:
        rules = _device_rules(plan, topics)
        lines += listener(
            "devices", plan.device_host, plan.device_port, plan.device_passwords, rules
        )
    return folder / write("mosquitto.conf", lines)
