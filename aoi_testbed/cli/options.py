"""Flags that several commands share. Those of the scenario come from its declarations."""

import functools
from pathlib import Path
from typing import Annotated

import typer

from shared.system.files import user_path
from shared.system.ports import LOOPBACK

LOCAL_SERVER = f"mqtt://{LOOPBACK}:1883"
OUTPUT = "Report and dashboard"

_mqtt_option = functools.partial(typer.Option, rich_help_panel="MQTT server")
_output_option = functools.partial(typer.Option, rich_help_panel=OUTPUT)
_device_option = functools.partial(typer.Option, rich_help_panel="Outside devices")

ScenarioFile = Annotated[
    Path | None,
    typer.Argument(
        metavar="SCENARIO.toml",
        parser=user_path,
        help="A file of settings. Its keys are named like the flags: slot_ms for --slot-ms. A "
        "variable such as AOI_SLOT_MS overrides the file, and a flag overrides both.",
        show_default=False,
    ),
]
Out = Annotated[
    Path | None,
    typer.Option(
        help="The folder for the results.",
        metavar="DIR",
        parser=user_path,
        show_default="a new folder under results/",
    ),
]
Report = Annotated[
    bool, _output_option(help="Write report.html and its figures at the end.", envvar="AOI_REPORT")
]

Broker = Annotated[
    str | None,
    _mqtt_option(
        help="The address of a running MQTT server to use, as mqtt://[USER@]HOST[:PORT]. Write "
        "mqtts:// for an encrypted connection.",
        metavar="URL",
        envvar="AOI_BROKER",
    ),
]
Username = Annotated[
    str | None,
    _mqtt_option(help="Your user name on that server.", metavar="NAME", envvar="AOI_USERNAME"),
]
Password = Annotated[
    str | None,
    _mqtt_option(
        help="Your password on that server. The variable is safer, because other users can read "
        "a command line.",
        metavar="TEXT",
        envvar="AOI_PASSWORD",
    ),
]
CaFile = Annotated[
    Path | None,
    _mqtt_option(
        help="For mqtts://, the certificate of the authority that signed the server's own.",
        metavar="FILE",
        envvar="AOI_CA_FILE",
        parser=user_path,
    ),
]
Namespace = Annotated[
    str | None,
    _mqtt_option(
        help="A name that keeps this run's messages apart from those of other runs on the same "
        "server.",
        metavar="NAME",
        envvar="AOI_NAMESPACE",
    ),
]
Port = Annotated[
    int | None,
    _device_option(
        help="The port on which outside devices connect.",
        metavar="PORT",
        min=1,
        max=65535,
        envvar="AOI_PORT",
        show_default="a free one, or 11883 on the local network",
    ),
]
Listen = Annotated[
    str,
    _device_option(
        help="The address on which outside devices connect. 0.0.0.0 opens the server to your "
        "local network. Each device then needs a password, which is made for you.",
        metavar="IP",
        envvar="AOI_LISTEN",
    ),
]
DashboardPort = Annotated[
    int | None,
    _output_option(
        help="The port of the dashboard.",
        metavar="PORT",
        min=1,
        max=65535,
        show_default="a free one",
    ),
]
Dashboard = Annotated[bool, _output_option(help="Serve a web page that shows the run as it goes.")]
Wait = Annotated[
    float,
    typer.Option(
        help="How long to wait for the channel broker. 0 waits for ever.", min=0, metavar="SECONDS"
    ),
]
