"""Who may connect to our MQTT server, where, and with which password."""

import ipaddress
from collections.abc import Sequence
from dataclasses import dataclass, field

from aoi_testbed.launch.server.find_mosquitto import NoMosquitto, find_mosquitto
from aoi_testbed.launch.server.passwords import DEVICE_PASSWORDS, kept_passwords, new_password
from shared.errors import InputError
from shared.mqtt.endpoint import Endpoint
from shared.system.ports import LOOPBACK, claim_port

CHANNEL_BROKER, MONITOR, LAUNCHER = ROLE_LOGINS = "channel-broker", "monitor", "launcher"
LAN_PORT = 11883  # 1883 is taken wherever Mosquitto is installed as a service
LAN_NEEDS_MOSQUITTO = "opening the server to the LAN needs Mosquitto, for its access rules"


@dataclass(frozen=True)
class ServerPlan:
    """Two listeners: one for the testbed's own processes, and one for outside devices."""

    namespace: str
    host: str
    port: int
    passwords: dict[str, str] = field(repr=False)
    device_host: str
    device_port: int | None  # None where no device is expected
    device_passwords: dict[str, str] | None = field(repr=False)  # None takes names on trust
    mosquitto: str | None  # its path, or None for the embedded server
    why_embedded: str = ""

    def login(self, name: str) -> Endpoint:
        return Endpoint(self.host, self.port, name, self.passwords[name])


def is_lan(listen: str) -> bool:
    try:
        return not ipaddress.IPv4Address(listen).is_loopback
    except ValueError:
        raise InputError("--listen takes an IPv4 address, such as 0.0.0.0 for the LAN") from None


def plan_local_server(
    namespace: str, sources: Sequence[str], devices: tuple[str, ...], listen: str, port: int | None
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
    return ServerPlan(
        namespace,
        LOOPBACK,
        claim_port(LOOPBACK),
        {name: new_password() for name in (*ROLE_LOGINS, *sources)},
        listen,
        device_port,
        kept_passwords(DEVICE_PASSWORDS, devices) if lan else None,
        mosquitto,
        why_embedded,
    )
