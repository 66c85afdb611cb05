"""The commands that test an outside agent, join a board to a run, and apply faults."""

from typing import Annotated

import typer

from aoi_testbed.cli import options
from shared.protocol.topics import DEFAULT_NAMESPACE
from shared.system.ports import LOOPBACK


def check_agent(
    name: Annotated[
        str, typer.Option(help="The device's name. It matters on the LAN, for its password.")
    ] = "device-1",
    wait: Annotated[
        float, typer.Option(help="Seconds to wait for the agent to join.", min=1)
    ] = 300,
    broker: options.Broker = None,
    username: options.Username = None,
    password: options.Password = None,
    ca_file: options.CaFile = None,
    namespace: options.Namespace = DEFAULT_NAMESPACE,
    listen: options.Listen = LOOPBACK,
    port: options.Port = None,
) -> int:
    """Take one outside agent through the protocol, and say what passed and how fast it is."""
    from aoi_testbed.devices.check_agent import check_on_given_server, check_on_own_server
    from shared.mqtt.endpoint import parse_endpoint
    from shared.protocol.topics import Topics

    if broker:
        endpoint = parse_endpoint(broker, username, password, ca_file)
        return check_on_given_server(Topics(namespace), name, wait, endpoint)
    return check_on_own_server(Topics(namespace), name, wait, listen, port)


def bridge(
    serial_port: Annotated[
        str,
        typer.Argument(
            metavar="SERIAL_PORT",
            help="The board's port, such as /dev/ttyACM0, socket://HOST:PORT or rfc2217://HOST:PORT.",
        ),
    ],
    baud: Annotated[
        int, typer.Option(help="The speed that the firmware sets.", min=300, max=12_000_000)
    ] = 115_200,
    name: Annotated[
        str | None,
        typer.Option(help="The board's name.", show_default="the MQTT user name, or device-1"),
    ] = None,
    broker: options.Broker = options.LOCAL_SERVER,
    username: options.Username = None,
    password: options.Password = None,
    ca_file: options.CaFile = None,
    namespace: options.Namespace = DEFAULT_NAMESPACE,
) -> int:
    """Join a board without a network to one run after another, until Ctrl-C."""
    from aoi_testbed.devices.bridge_port import run_bridge
    from shared.mqtt.endpoint import parse_endpoint
    from shared.protocol.topics import Topics

    fallback = name or "device-1"
    endpoint = parse_endpoint(broker or options.LOCAL_SERVER, username, password, ca_file, fallback)
    name = name or endpoint.username or fallback
    return run_bridge(serial_port, baud, Topics(namespace), name, endpoint)


def faults(
    project: Annotated[
        str | None,
        typer.Option(
            help="The Compose project.",
            envvar="COMPOSE_PROJECT_NAME",
            show_default="the one started from this folder",
        ),
    ] = None,
) -> int:
    """Apply the scenario's scheduled faults to the containers of 'docker compose up'."""
    from aoi_testbed.compose.faults import apply_faults

    return apply_faults(project)
