"""Who may connect to our MQTT server, at which address, and with which password."""

import ipaddress
import os
import secrets
import socket
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from aoi_testbed.launch.server.find_mosquitto import NoMosquitto, find_mosquitto
from shared.config.policy_spec import GATEWAY
from shared.errors import InputError, TestbedError
from shared.mqtt.endpoint import Endpoint
from shared.system.ports import LOOPBACK, claim_port

CHANNEL_BROKER, MONITOR, LAUNCHER = ROLE_LOGINS = "channel-broker", "monitor", "launcher"
LAN_PORT = 11883  # 1883 is taken wherever Mosquitto is installed as a service
LAN_NEEDS_MOSQUITTO = "opening the server to the LAN needs Mosquitto, for its access rules"
# This file is kept, so that a board is flashed only once. It is not in a run's folder, which the
# user may publish.
DEVICE_PASSWORDS = Path("results/device-passwords.txt")


@dataclass(frozen=True)
class ServerPlan:
    """Two listeners: one for the testbed's own processes, and one for outside devices.

    A gateway must give a password. So it uses the first listener if the second asks for none.
    """

    namespace: str
    host: str
    port: int
    passwords: dict[str, str] = field(repr=False)
    device_host: str
    device_port: int | None  # None where no device is expected
    device_passwords: dict[str, str] | None = field(repr=False)  # None: no password is asked
    mosquitto: str | None  # its path, or None for the embedded server
    why_embedded: str = ""

    def login(self, name: str) -> Endpoint:
        return Endpoint(self.host, self.port, name, self.passwords[name])


def is_lan(listen: str) -> bool:
    try:
        return not ipaddress.IPv4Address(listen).is_loopback
    except ValueError:
        raise InputError("--listen takes an IPv4 address, such as 0.0.0.0 for the LAN") from None


def outside_passwords(
    listen: str, devices: tuple[str, ...], has_gateway: bool
) -> tuple[dict[str, str], dict[str, str] | None]:
    """The outside clients' passwords at each of the two listeners of a ServerPlan."""
    gateway = (GATEWAY,) * has_gateway
    if is_lan(listen):
        return {}, load_or_add_passwords(DEVICE_PASSWORDS, devices + gateway)
    return load_or_add_passwords(DEVICE_PASSWORDS, gateway) if gateway else {}, None


def plan_local_server(
    namespace: str,
    sources: Sequence[str],
    devices: tuple[str, ...],
    listen: str,
    port: int | None,
    has_gateway: bool = False,
) -> ServerPlan:
    lan = is_lan(listen)
    if not devices and (lan or port):
        raise InputError("--listen and --port are for outside devices: give --external K too")
    try:
        mosquitto, why_embedded = find_mosquitto(), ""
    except NoMosquitto as cause:
        if lan:
            raise InputError(f"{LAN_NEEDS_MOSQUITTO}: {cause}") from None
        mosquitto, why_embedded = None, str(cause)
    device_port = claim_port(listen, port or (LAN_PORT if lan else None)) if devices else None
    gateway_password, device_passwords = outside_passwords(listen, devices, has_gateway)
    return ServerPlan(
        namespace,
        LOOPBACK,
        claim_port(LOOPBACK),
        {name: new_password() for name in (*ROLE_LOGINS, *sources)} | gateway_password,
        listen,
        device_port,
        device_passwords,
        mosquitto,
        why_embedded,
    )


def new_password() -> str:
    return secrets.token_hex(12)


def load_or_add_passwords(path: Path, names: tuple[str, ...]) -> dict[str, str]:
    """Read a file of `name password` lines, and add a new password for each name that it lacks."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(
            path, "a+", encoding="utf-8", opener=lambda name, flags: os.open(name, flags, 0o600)
        ) as file:
            file.seek(0)
            text = file.read()
            known = parse_passwords(path, text)
            added = {name: new_password() for name in names if name not in known}
            if added and text and not text.endswith("\n"):
                file.write("\n")
            file.writelines(f"{name} {password}\n" for name, password in added.items())
    except (OSError, UnicodeError) as error:
        raise TestbedError(f"cannot use {path}: {getattr(error, 'strerror', error)}") from None
    return {name: (known | added)[name] for name in names}


def parse_passwords(path: Path, text: str) -> dict[str, str]:
    lines = [line.split() for line in text.lstrip("\ufeff").splitlines() if line.strip()]
    if any(len(words) != 2 for words in lines):
        raise InputError(f"each line of {path} must hold a name, a space and a password")
    return {name: password for name, password in lines}  # noqa: C416


def read_passwords(path: Path) -> dict[str, str]:
    try:
        return parse_passwords(path, path.read_text(encoding="utf-8"))
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None


def device_instructions(
    address: str,
    namespace: str,
    devices: Sequence[str],
    login: str = "whatever this server asks for",
) -> str:
    """The text that tells the user how outside devices connect. It holds no password."""
    return (
        f"Waiting for {len(devices)} outside device{'s' * (len(devices) > 1)}.\n"
        f"  server     {address}\n"
        f"  namespace  {namespace}\n"
        f"  names      {', '.join(devices)}\n"
        f"  login      {login}\n"
        f"  topics     publish to aoi/{namespace}/up/NAME, subscribe to aoi/{namespace}/down/NAME"
    )


def own_server_instructions(
    listen: str, port: int, namespace: str, devices: tuple[str, ...], host_name: str | None = None
) -> str:
    host = (host_name or socket.gethostname()) if listen == "0.0.0.0" else listen
    password = f"its password is in {DEVICE_PASSWORDS}" if is_lan(listen) else "no password"
    login = f"the device's name as MQTT user name; {password}"
    return device_instructions(f"mqtt://{host}:{port}", namespace, devices, login)


def gateway_instructions(is_own_server: bool, port: int | str | None = None) -> str:
    """A line to follow the devices' instructions. `port` is given if it is not the devices'."""
    place = f"port {port}" if port else "the same server"
    password = f"; its password is in {DEVICE_PASSWORDS}" * is_own_server
    return f"\n  gateway    {place}, with the user name {GATEWAY}{password}"
