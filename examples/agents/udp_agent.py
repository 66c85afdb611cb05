#!/usr/bin/env python3
"""A source that really transmits: it sends each attempt's frame to udp_gateway.py, over UDP.

python3 udp_agent.py --host HOST --port PORT --name device-1 --channels 11901 11902 11903

It needs paho_agent.py in the same folder. If the server wants a password, put it in AOI_PASSWORD.
"""

import functools
import socket
import sys
from typing import Any

import paho.mqtt.client as mqtt
from paho_agent import Agent, Dlf, main, new_parser


class UdpTransmitter:
    """To use a radio, replace this class."""

    def __init__(self, host: str, channels: list[str]) -> None:
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.addresses = []
        for channel in channels:
            own_host, _, port = channel.rpartition(":")
            if not 0 < int(port) < 2**16:
                raise ValueError(f"{port} is not a port")
            self.addresses.append((socket.gethostbyname(own_host or host), int(port)))
        self.channels = len(channels)

    def send(self, channel: int, frame: bytes) -> None:
        try:
            self.socket.sendto(frame, self.addresses[channel - 1])
        except OSError as error:  # the link is down, so the attempt fails
            print(f"channel {channel}: {error}", file=sys.stderr)


class Survey(Dlf):
    """The sources try every channel, one source at a time."""

    def choose(self, t: int) -> int:
        return (t - 1) // self.M % self.N + 1 if (t - 1) % self.M + 1 == self.m else 0


POLICIES = {
    "dlf": Dlf,
    "survey": Survey,
    "lone-ucb": lambda source, sources, channels: Dlf(1, 1, channels),  # it ignores the others
}


class TransmittingAgent(Agent):
    def __init__(
        self, name: str, label: str, radio: UdpTransmitter, client: mqtt.Client, up_topic: str
    ) -> None:
        super().__init__(client, up_topic)
        self.name, self.label, self.radio = name, label, radio

    def new_policy(self, source: int, sources: int, channels: int) -> Dlf:
        if channels != self.radio.channels:
            self.result = (
                f"the run has {channels} channels, but --channels has {self.radio.channels}"
            )
            self.send("leave", error=self.result)
            self.client.loop_write()
        return POLICIES[self.label](source, sources, channels)

    def on_outcome(self, outcome: dict[str, Any]) -> None:
        is_new = outcome["slot"] > self.last_slot
        super().on_outcome(outcome)
        # An attempt may be repeated, but never its frame: that would be a second chance.
        if is_new and self.attempt and self.attempt["channel"]:
            self.client.loop_write()  # so that the attempt does not wait for a slow radio
            frame = f"{self.run} {self.attempt['slot']} {self.name}"
            self.radio.send(self.attempt["channel"], frame.encode())


if __name__ == "__main__":
    parser = new_parser(__doc__)
    parser.add_argument(
        "--channels",
        nargs="+",
        required=True,
        metavar="[HOST:]PORT",
        help="where each channel's frames go; HOST is that of --host if left out",
    )
    parser.add_argument("--policy", choices=POLICIES, default="dlf")
    args = parser.parse_args()
    try:
        transmitter = UdpTransmitter(args.host, args.channels)
    except (OSError, ValueError) as error:
        sys.exit(f"cannot use --channels: {error}")
    main(args, functools.partial(TransmittingAgent, args.name, args.policy, transmitter))
