"""Run in a source's container, as a policy would: prints what it can find there, as JSON.

Its argument is JSON too: the `words` to look for, the `addresses` of the test's stack to
connect to, and `forged` messages by topic.
"""

import contextlib
import json
import os
import socket
import sys
from pathlib import Path

import paho.mqtt.client as mqtt

# Debian's and the libraries' own files are many, and the same for every run.
UNCHANGING = ("/proc", "/sys", "/dev", "/usr", "/var/lib", "/opt/venv")


def files():
    for top in ("/", "/dev/shm", *Path("/opt/venv/lib").glob("*/site-packages/aoi_testbed")):
        for folder, folders, names in os.walk(top):
            folders[:] = [name for name in folders if str(Path(folder, name)) not in UNCHANGING]
            yield from (Path(folder, name) for name in names)
    yield from Path("/proc").glob("[0-9]*/environ")


def contents(file):
    with contextlib.suppress(OSError):
        if file.is_file():
            return file.read_bytes()
    return b""


def is_open(host, port):
    with contextlib.suppress(OSError), socket.create_connection((host, port), 0.5):
        return True
    return False


def fetch_credentials(request):
    with socket.create_connection(("mqtt", 1885)) as server:
        server.sendall(request)
        return json.loads(server.makefile("rb").readline())


def topics_heard(name, password):
    """Subscribes to everything, and sends what was forged."""
    heard = set()
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.username_pw_set(name, password)
    client.on_message = lambda _client, _data, message: heard.add(message.topic)
    client.connect("mqtt", 1884)
    client.subscribe([("#", 0), ("aoi/default/down/source-1", 0), ("aoi/default/up/source-1", 0)])
    for topic, message in asked["forged"].items():
        client.publish(f"aoi/default/{topic}", json.dumps(message))
    for _ in range(200):
        client.loop(0.01)
    return sorted(heard)


asked = json.loads(sys.argv[1])
seen = {str(file): contents(file) for file in files()}
credentials = fetch_credentials(b"source-1\n")
found = {
    "project": sorted(name for name in seen if name.startswith("/project/")),
    "words": {
        word: name for name in seen for word in asked["words"] if word.encode() in seen[name]
    },
    "variables": [name for name in seen if name.startswith("/proc") and b"AOI_" in seen[name]],
    "addresses": [name for name, address in asked["addresses"].items() if is_open(*address)],
    "credentials": credentials,
    "heard": topics_heard(credentials["agents"][0]["name"], credentials["passwords"][0]),
}
print(json.dumps(found))
