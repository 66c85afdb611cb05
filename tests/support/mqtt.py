"""A Mosquitto of the test's own, a plain client, and a bad link."""

import asyncio
import contextlib
import getpass
import json
import math
import socket

import paho.mqtt.client as mqtt
import trustme

from shared.system.ports import LOOPBACK, claim_port
from support.basics import program, until


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


def tls_settings(folder):
    """Mosquitto's settings for a new certificate, whose authority is left in `ca.pem`."""
    authority, both = trustme.CA(), folder / "server.pem"
    authority.cert_pem.write_to_path(folder / "ca.pem")
    authority.issue_cert(LOOPBACK).private_key_and_cert_chain_pem.write_to_path(both)
    return f"certfile {both}\nkeyfile {both}\n"


def fake_mosquitto(folder, monkeypatch, script="exit 1", version="2.0.22"):
    """Puts a script first on the PATH, in place of Mosquitto. Returns its path."""
    path = folder / "mosquitto"
    usage = f'[ "$1" = -h ] && echo mosquitto version {version} && exit 3'
    path.write_text(f"#!/bin/sh\n{usage}\n{script}\n")
    path.chmod(0o755)
    monkeypatch.chdir(folder)
    monkeypatch.delenv("AOI_MQTT_SERVER", raising=False)
    monkeypatch.setenv("PATH", str(folder), prepend=":")
    return str(path)


class Mosquitto:
    def __init__(self, lab, settings="allow_anonymous true", nodelay=True):
        self.port = claim_port(LOOPBACK)
        self.url = f"mqtt://{LOOPBACK}:{self.port}"
        self._lab = lab
        self._file = lab.folder / f"mosquitto-{self.port}.conf"
        self._file.write_text(
            f"user {getpass.getuser()}\nset_tcp_nodelay {str(nodelay).lower()}\n"
            f"listener {self.port} {LOOPBACK}\n{settings}\n"
        )
        self.start()

    def start(self):
        self._process = self._lab.spawn(program("mosquitto"), "-c", self._file)
        until(lambda: is_listening(self.port), "Mosquitto")

    def signal(self, number):
        self._process.popen.send_signal(number)

    def kill(self):
        self._process.popen.kill()
        self._process.popen.wait()


class Client:
    def __init__(self, port, username=None, password=None, topics=("#",)):
        self.heard = []
        self.accepted = None
        self._client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        if username:
            self._client.username_pw_set(username, password)

        def on_connect(client, _data, _flags, code, _properties):
            if code.is_failure:
                self.accepted = False
            else:
                client.subscribe([(topic, 0) for topic in topics])

        self._client.on_connect = on_connect
        self._client.on_subscribe = lambda *_: setattr(self, "accepted", True)
        self._client.on_message = lambda _c, _d, got: self.heard.append((got.topic, got.payload))
        until(lambda: is_listening(port), "the MQTT server")
        self._client.connect(LOOPBACK, port)
        self._client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._client.loop_start()
        until(lambda: self.accepted is not None, "an answer to the login")

    def publish(self, topic, message, retain=False):
        payload = message if isinstance(message, bytes) else json.dumps(message)
        self._client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(10)

    def messages(self, topic, kind):
        decoded = [json.loads(payload) for where, payload in list(self.heard) if where == topic]
        return [message for message in decoded if message["type"] == kind]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()


class Proxy:
    """Sits in front of a server on loopback, and slows, splits or drops what it sends."""

    def __init__(self, server, bytes_per_s=math.inf, piece=1024, pongs_late_s=0):
        self.connections = 0
        self.is_dead = False  # passes nothing on, and closes nothing
        self._server, self._bytes_per_s, self._piece = server, bytes_per_s, piece
        self._pongs_late_s = pongs_late_s
        self._tasks = []

    async def __aenter__(self):
        self._listener = await asyncio.start_server(self._accept, LOOPBACK, 0)
        self.port = self._listener.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self._listener.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _accept(self, from_client, to_client):
        self.connections += 1
        from_server, to_server = await asyncio.open_connection(LOOPBACK, self._server.port)
        self._tasks += [
            asyncio.create_task(self._up(from_client, to_server)),
            asyncio.create_task(self._down(from_server, to_client)),
        ]

    @staticmethod
    async def _up(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(2**16):
                writer.write(data)

    async def _down(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
            while not writer.is_closing():
                packet = await reader.readexactly(2)
                while packet[-1] > 127:
                    packet += await reader.readexactly(1)
                length = sum(byte % 128 * 128**place for place, byte in enumerate(packet[1:]))
                packet += await reader.readexactly(length)
                if self._pongs_late_s and packet == b"\xd0\x00":
                    asyncio.get_running_loop().call_later(self._pongs_late_s, writer.write, packet)
                elif not self.is_dead:
                    for start in range(0, len(packet), self._piece):
                        piece = packet[start : start + self._piece]
                        writer.write(piece)
                        await asyncio.sleep(len(piece) / self._bytes_per_s)
