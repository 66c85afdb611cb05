"""The commands that test an outside agent, join a board to a run, and apply faults."""

from typing import Annotated

import typer

from aoi_testbed.cli import options
from shared.protocol.topics import DEFAULT_NAMESPACE
from shared.system.ports import LOOPBACK


def check_agent(
    name: Annotated[
        str,
        typer.Option(
            help="The device's name. On the local network, its password belongs to this name.",
            metavar="NAME",
        ),
    ] = "device-1",
    wait: Annotated[
        float,
        typer.Option(help="How long to wait for the agent to join.", metavar="SECONDS", min=1),
    ] = 300,
    broker: options.Broker = None,
    username: options.Username = None,
    password: options.Password = None,
    ca_file: options.CaFile = None,
    namespace: options.Namespace = DEFAULT_NAMESPACE,
    listen: options.Listen = LOOPBACK,
    port: options.Port = None,
) -> int:
    """Test that your own device or program follows the protocol.

    This starts an MQTT server, unless you give --broker, and prints how to connect. Then start your
    agent, which is the program that acts as a source. You are told which checks it passed and how
    fast it answers.

    Example:

        aoi-testbed check-agent --port 11883
    """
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
        int,
        typer.Option(
            help="The port's speed, which must match the board's.",
            metavar="RATE",
            min=300,
            max=12_000_000,
        ),
    ] = 115_200,
    name: Annotated[
        str | None,
        typer.Option(
            help="The board's name.", metavar="NAME", show_default="the MQTT user name, or device-1"
        ),
    ] = None,
    broker: options.Broker = options.LOCAL_SERVER,
    username: options.Username = None,
    password: options.Password = None,
    ca_file: options.CaFile = None,
    namespace: options.Namespace = DEFAULT_NAMESPACE,
) -> int:
    """Connect a board on a serial port to a run.

    Use this for a board that has no network, such as an Arduino Uno. The bridge passes its messages
    to and from the MQTT server, for one run after another, until you press Ctrl-C.

    Example:

        aoi-testbed bridge /dev/ttyACM0 --broker mqtt://127.0.0.1:11883
    """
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
            help="The name of the Compose project.",
            metavar="NAME",
            envvar="COMPOSE_PROJECT_NAME",
            show_default="the one started from this folder",
        ),
    ] = None,
) -> int:
    """Kill, pause or disconnect sources of a Docker Compose run, as its scenario says.

    A scenario can kill, pause or cut off a source at a given slot. Under Compose, this command does
    that to the containers. Run it in a second terminal, beside 'docker compose up'.

    Example:

        aoi-testbed faults
    """
    from aoi_testbed.compose.faults import apply_faults

    return apply_faults(project)
