"""docs/hosts.md, with a container for each host, and TLS between them."""

import os
import re
import secrets
import subprocess

import pytest

from aoi_testbed.launch.server.mosquitto_config import password_lines
from support.basics import PATIENCE_S, ROOT, program
from support.processes import clean_trace
from support.stack import IMAGE, engine_with_image

pytestmark = [pytest.mark.compose, pytest.mark.timeout(900), pytest.mark.xdist_group("compose")]

SERVER = "mqtt.example.org"
SETTINGS = """
user root
set_tcp_nodelay true
listener 8883
certfile server.pem
keyfile server.key
password_file passwords
acl_file rules
"""


@pytest.fixture
def host(lab):
    client, started = engine_with_image(), []
    network = client.networks.create(f"aoitest{secrets.token_hex(3)}", internal=True)

    def start(command, files, alias=None, **variables):
        program_name, *arguments = command.split()
        aliases = client.api.create_endpoint_config(aliases=[alias] if alias else [])
        container = client.containers.create(
            IMAGE,
            arguments,
            entrypoint=program_name,
            environment={"AOI_BROKER": f"mqtts://{SERVER}", "AOI_CA_FILE": "ca.pem"} | variables,
            user=0 if alias else os.getuid(),
            working_dir="/lab",
            volumes=[f"{lab.folder / name}:/lab/{name}" for name in files],
            network=network.name,
            networking_config={network.name: aliases},
        )
        started.append(container)
        container.start()
        return container

    yield start
    for container in started:
        container.remove(force=True)
    network.remove()


def test_the_channel_broker_and_two_groups_of_sources_on_their_own_hosts(lab, host):
    manual = (ROOT / "docs/hosts.md").read_text()
    program("openssl")
    recipe = re.search(r"```sh\n(openssl .*?)```", manual, re.S)[1]
    subprocess.run(["sh", "-ec", recipe], cwd=lab.folder, check=True, capture_output=True)
    groups = {"roof": ["roof-1", "roof-2"], "yard": ["yard-3", "yard-4", "yard-5"]}
    logins = {name: secrets.token_hex(8) for name in ("lab", *groups["roof"], *groups["yard"])}
    files = {
        "mosquitto.conf": SETTINGS,
        "passwords": "\n".join(password_lines(logins)) + "\n",
        "rules": re.search(r"```text\n(pattern write .*?)```", manual, re.S)[1],
        "scenario.toml": "sources = 5\nslots = 300",
    }
    for group, names in groups.items():
        files[f"{group}.txt"] = "".join(f"{name} {logins[name]}\n" for name in names)
    for name, text in files.items():
        (lab.folder / name).write_text(text)
    lab.out.mkdir()

    servers_files = ["mosquitto.conf", "passwords", "rules", "server.pem", "server.key"]
    host("mosquitto -c mosquitto.conf", servers_files, alias=SERVER)
    as_lab = {"AOI_USERNAME": "lab", "AOI_PASSWORD": logins["lab"]}
    roles = [
        host(
            f"aoi-testbed source --name {group} --count {len(names)} --number {names[0][-1]} "
            f"--passwords {group}.txt",
            ["ca.pem", f"{group}.txt"],
        )
        for group, names in groups.items()
    ]
    roles += [
        host("aoi-testbed channel-broker scenario.toml", ["ca.pem", "scenario.toml"], **as_lab),
        host("aoi-testbed monitor --out out --no-report", ["ca.pem", "out"], **as_lab),
    ]
    for role in roles:
        assert role.wait(timeout=2 * PATIENCE_S)["StatusCode"] == 0, role.logs().decode()
    assert lab.summary["trace_sha256"] == clean_trace(sources=5, slots=300)
    assert [agent["name"] for agent in lab.summary["agents"]] == groups["roof"] + groups["yard"]
