#!/usr/bin/env python3
"""A source for a Raspberry Pi, or any Python: it plays DLF and needs only paho-mqtt 2.

Example: python3 paho_agent.py --host HOST --port PORT --name device-1

If the server wants a password, put it in the variable AOI_PASSWORD.
It exits after one run; with --stay it waits for the next, as firmware should.
"""

import argparse
import json
import math
import os
import secrets
import socket
import sys
import time
from collections.abc import Callable
from typing import Any

import paho.mqtt.client as mqtt

COMPLETE = "the run is complete"


class Dlf:
    def __init__(self, source: int, sources: int, channels: int) -> None:
        self.m, self.M, self.N = source, sources, channels
        self.tries = dict.fromkeys(range(1, channels + 1), 0)
        self.wins = dict.fromkeys(self.tries, 0)

    def choose(self, t: int) -> int:
        k = (self.m + t) % self.M + 1
        if k > self.N:
            return 0  # in a crowd, it is the others' turn
        if t <= max(self.M, self.N):
            return (self.m + t) % max(self.M, self.N) + 1

        def bound(n: int, side: int) -> float:
            if not self.tries[n]:
                return side * math.inf
            return self.wins[n] / self.tries[n] + side * math.sqrt(2 * math.log(t) / self.tries[n])

        top = sorted(self.tries, key=lambda n: -bound(n, +1))[:k]
        return min(sorted(top), key=lambda n: bound(n, -1))

    def observe(self, channel: int, success: bool) -> None:
        self.tries[channel] += 1
        self.wins[channel] += success


class Agent:
    label = "dlf"

    def __init__(self, client: mqtt.Client, up_topic: str) -> None:
        self.client, self.up_topic = client, up_topic
        self.token = secrets.token_hex(4)
        self.run = None
        self.result: str | None = None
        self.last_slot = -1
        self.attempt: dict[str, Any] | None = None
        self.heard_at = time.monotonic()
        self.timeout_s = 300

    def send(self, kind: str, **fields: Any) -> None:
        message = {"v": 1, "type": kind, "token": self.token, **fields}
        self.client.publish(self.up_topic, json.dumps(message, separators=(",", ":")))

    def new_policy(self, source: int, sources: int, channels: int) -> Dlf:
        return Dlf(source, sources, channels)

    def on_message(self, message: dict[str, Any]) -> None:
        kind, is_mine = message["type"], message.get("token") == self.token
        if kind == "welcome" and is_mine and self.last_slot < 0:
            if message["run"] != self.run:
                print("joined run", message["run"], "as source", message["source"], flush=True)
            self.run, self.timeout_s = message["run"], message["timeout_s"]
            self.policy = self.new_policy(
                message["source"], message["sources"], message["channels"]
            )
        elif kind == "error" and (is_mine or message["token"] is None):
            refusal = f"refused: {message['detail']}"
            if message["reason"] in ("name-taken", "place-taken", "run-full"):
                self.result = refusal
            else:
                print(refusal, file=sys.stderr)
        elif self.run is None or message.get("run") != self.run:
            return
        elif kind == "outcome":
            self.on_outcome(message)
        elif kind == "end":
            self.send("leave")
            self.client.loop_write()
            self.result = COMPLETE if message["complete"] else "the run was stopped"
        self.heard_at = time.monotonic()

    def on_outcome(self, outcome: dict[str, Any]) -> None:
        if outcome["slot"] > self.last_slot:  # learn once, however often an outcome comes
            began = time.perf_counter()
            self.last_slot, self.attempt = outcome["slot"], None
            if outcome["acquired"]:
                self.policy.observe(outcome["channel"], outcome["success"])
            if outcome["next"]:
                self.attempt = {
                    "run": self.run,
                    "slot": outcome["next"],
                    "channel": self.policy.choose(outcome["next"]),
                    "decision_us": round((time.perf_counter() - began) * 1e6),
                    "reading": round(os.getloadavg()[0], 2),  # put your sensor here
                }
        if outcome["slot"] == self.last_slot and self.attempt:
            self.send("attempt", **self.attempt)

    def play(self) -> str:
        """Returns how the run ended."""
        join_at = 0.0
        while self.result is None:
            if 0 < self.timeout_s < time.monotonic() - self.heard_at:
                return "nothing heard from the channel broker"
            if not self.client.socket():
                try:
                    self.client.reconnect()
                except OSError:
                    time.sleep(0.3)
                    continue
            self.client.loop(0.2)
            if self.last_slot < 0 and time.monotonic() > join_at:
                join_at = time.monotonic() + 0.5
                self.send("join", policy=self.label)
        return self.result


def new_parser(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--host", default="127.0.0.1", help="of the MQTT server (%(default)s)")
    parser.add_argument("--port", type=int, default=11883, help="of the MQTT server (%(default)s)")
    parser.add_argument("--name", default="device-1", help="of this device (%(default)s)")
    parser.add_argument("--namespace", default="default", help="if the run prints one")
    parser.add_argument("--stay", action="store_true", help="play one run after another")
    return parser


def main(args: argparse.Namespace, new_agent: Callable[[mqtt.Client, str], Agent]) -> None:
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, secrets.token_hex(8))
    client.username_pw_set(args.name, os.environ.get("AOI_PASSWORD"))

    def on_connect(client: mqtt.Client, _data: Any, _flags: Any, code: Any, _extra: Any) -> None:
        if code.is_failure:
            sys.exit(f"the MQTT server refused the login: {code}")
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.subscribe(f"aoi/{args.namespace}/down/{args.name}")

    def on_message(_client: mqtt.Client, _data: Any, message: mqtt.MQTTMessage) -> None:
        if not message.retain:
            agent.on_message(json.loads(message.payload))

    client.on_connect, client.on_message = on_connect, on_message
    client.connect_async(args.host, args.port, keepalive=10)
    while True:
        print("waiting for a run", flush=True)
        agent = new_agent(client, f"aoi/{args.namespace}/up/{args.name}")
        result = agent.play()
        print(result, file=sys.stdout if result == COMPLETE else sys.stderr, flush=True)
        if not args.stay:
            sys.exit(0 if result == COMPLETE else 1)
        time.sleep(2)


if __name__ == "__main__":
    main(new_parser(__doc__).parse_args(), Agent)
