#!/usr/bin/env python3
"""A gateway: it reports each UDP frame of udp_agent.py to the run. It needs only paho-mqtt 2.

AOI_PASSWORD=... python3 udp_gateway.py --host HOST --port PORT --channels 11901 11902 11903

It serves one run after another, until you press Ctrl-C.
"""

import argparse
import contextlib
import json
import os
import re
import secrets
import select
import socket
import sys
import time
from typing import Any

import paho.mqtt.client as mqtt

FRAME = re.compile(rb"([A-Za-z0-9]{1,8}) ([0-9]{1,9}) ([ -~]{1,24})")  # run, slot, name


class UdpReceiver:
    """To use a radio, replace this class."""

    def __init__(self, address: str, channels: list[str]) -> None:
        self.sockets = []
        for channel in channels:
            own_address, _, port = channel.rpartition(":")
            self.sockets.append(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
            self.sockets[-1].bind((own_address or address, int(port)))

    def receive(self, timeout_s: float) -> list[bytes]:
        """Returns as soon as any channel has a frame."""
        return [each.recv(256) for each in select.select(self.sockets, [], [], timeout_s)[0]]


def serve(radio: UdpReceiver, client: mqtt.Client, topic: str) -> None:
    def send(kind: str, **fields: Any) -> None:
        client.publish(topic, json.dumps({"v": 1, "type": kind, **fields}, separators=(",", ":")))

    token = secrets.token_hex(4)  # new at each start, so that the run notices a restart
    listening_at = 0.0
    while True:
        if not client.socket():
            with contextlib.suppress(OSError):
                client.reconnect()
        client.loop(0)
        # In the loop that reads the radio, so that a stuck radio is noticed.
        if client.is_connected() and time.monotonic() > listening_at:
            listening_at = time.monotonic() + 1
            send("listening", token=token)
        for frame in radio.receive(0.1):
            if found := FRAME.fullmatch(frame):  # anything else is not one of our devices'
                send("heard", run=found[1].decode(), slot=int(found[2]), name=found[3].decode())


def on_connect(client: mqtt.Client, _data: Any, _flags: Any, code: Any, _extra: Any) -> None:
    if code.is_failure:
        sys.exit(f"the MQTT server refused the login: {code}")
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    print("connected to the MQTT server", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--host", default="127.0.0.1", help="of the MQTT server")
    parser.add_argument("--port", type=int, default=11883, help="of the MQTT server")
    parser.add_argument("--namespace", default="default")
    parser.add_argument("--listen", default="127.0.0.1", help="0.0.0.0 takes frames from the LAN")
    parser.add_argument(
        "--channels",
        nargs="+",
        required=True,
        metavar="[ADDRESS:]PORT",
        help="where each channel's frames arrive; ADDRESS is that of --listen if left out",
    )
    args = parser.parse_args()
    try:
        radio = UdpReceiver(args.listen, args.channels)
    except (OSError, OverflowError, ValueError) as error:
        sys.exit(f"cannot use --channels: {error}")

    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, secrets.token_hex(8))
    client.username_pw_set("gateway", os.environ.get("AOI_PASSWORD"))
    client.on_connect = on_connect
    client.connect_async(args.host, args.port, keepalive=10)
    print("waiting for the MQTT server", flush=True)
    with contextlib.suppress(KeyboardInterrupt):
        serve(radio, client, f"aoi/{args.namespace}/up/gateway")


if __name__ == "__main__":
    main()
