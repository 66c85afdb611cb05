"""Flags that several commands share. Those of the scenario come from its declarations."""

import functools
from pathlib import Path
from typing import Annotated

import typer

from shared.system.files import user_path
from shared.system.ports import LOOPBACK

LOCAL_SERVER = f"mqtt://{LOOPBACK}:1883"

_mqtt_option = functools.partial(typer.Option, rich_help_panel="MQTT")

ScenarioFile = Annotated[
    Path | None,
    typer.Argument(
        metavar="[SCENARIO.toml]",
        parser=user_path,
        help="Scenario file. Flags beat AOI_* variables, which beat the file.",
        show_default=False,
    ),
]
Out = Annotated[
    Path | None,
    typer.Option(
        help="Folder for the results.",
        metavar="DIR",
        parser=user_path,
        show_default="a new folder under results/",
    ),
]
Report = Annotated[bool, typer.Option(help="Write report.html and its figures at the end.")]

Broker = Annotated[
    str | None,
    _mqtt_option(
        help="MQTT server, as mqtt://[USER@]HOST[:PORT] or mqtts://...",
        metavar="URL",
        envvar="AOI_BROKER",
    ),
]
Username = Annotated[
    str | None, _mqtt_option(help="User name on the server.", metavar="NAME", envvar="AOI_USERNAME")
]
Password = Annotated[
    str | None,
    _mqtt_option(
        help="Password. Prefer the variable: other users can read a command line.",
        metavar="TEXT",
        envvar="AOI_PASSWORD",
    ),
]
CaFile = Annotated[
    Path | None,
    _mqtt_option(
        help="Certificate authority for mqtts://.",
        metavar="FILE",
        envvar="AOI_CA_FILE",
        parser=user_path,
    ),
]
Namespace = Annotated[
    str | None,
    _mqtt_option(
        help="Topic level that keeps runs on one server apart.",
        metavar="NAME",
        envvar="AOI_NAMESPACE",
    ),
]
Port = Annotated[
    int | None,
    _mqtt_option(
        help="Port on which outside devices connect.",
        min=1,
        max=65535,
        envvar="AOI_PORT",
        show_default="a free one; 11883 on the LAN",
    ),
]
Listen = Annotated[
    str,
    _mqtt_option(
        help="Address on which outside devices connect. 0.0.0.0 opens the server to the LAN, "
        "where each device needs its own generated password.",
        metavar="IP",
        envvar="AOI_LISTEN",
    ),
]
DashboardPort = Annotated[
    int | None,
    typer.Option(help="Port of the dashboard.", min=1, max=65535, show_default="a free one"),
]
Dashboard = Annotated[bool, typer.Option(help="Serve the live dashboard.")]
Wait = Annotated[
    float,
    typer.Option(help="Seconds to wait for the channel broker; 0 for ever.", min=0, metavar="S"),
]
