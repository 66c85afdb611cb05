"""The Compose project, in a copy of the checkout that belongs to an ordinary user."""

import functools
import json
import os
import secrets
import shutil
import subprocess
import sys
from pathlib import Path

import docker

from shared.system.ports import LOOPBACK, claim_port
from support.basics import ROOT, lacking, until
from support.processes import read_summary, stored_slots

COMPOSE = Path(sys.executable).with_name("docker-compose")
IMAGE = "aoi-testbed:test"
OWNER = os.getuid() or 4321


@functools.cache
def engine_with_image():
    try:
        client = docker.from_env()
        client.ping()
    except (docker.errors.DockerException, OSError) as error:
        lacking(f"a Docker engine: {error}")
    environment = os.environ | {"AOI_IMAGE": IMAGE}
    built = subprocess.run([COMPOSE, "build"], cwd=ROOT, env=environment, capture_output=True)
    assert built.returncode == 0, (built.stdout + built.stderr).decode()[-3000:]
    return client


def address(container, network):
    networks = container.attrs["NetworkSettings"]["Networks"]
    return next(each["IPAddress"] for name, each in networks.items() if name.endswith(network))


class Stack:
    def __init__(self, lab, client):
        self.lab, self.client = lab, client
        self.project = f"aoitest{secrets.token_hex(3)}"
        self.dashboard_port, self.device_port = claim_port(LOOPBACK), claim_port(LOOPBACK)
        self.variables = {
            "COMPOSE_PROJECT_NAME": self.project,
            "AOI_IMAGE": IMAGE,
            "AOI_DASHBOARD_PORT": str(self.dashboard_port),
            "AOI_PORT": str(self.device_port),
        }
        shutil.copy(ROOT / "docker-compose.yml", lab.folder)
        shutil.copy(ROOT / "examples/my_policy.py", lab.folder)
        lab.folder.chmod(0o755)
        os.chown(lab.folder, OWNER, -1)
        self.override = lab.folder / "docker-compose.override.yml"
        self.override_server()

    def override_server(self, **settings):
        """All other containers wait for the server's health check, so it is made sooner here."""
        settings["healthcheck"] = {"interval": "1s", "start_period": "0s", "retries": 120}
        self.override.write_text(json.dumps({"services": {"mqtt": settings}}))

    def write(self, files):
        for name, text in files.items():
            (self.lab.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self.lab.folder / name).write_text(text)

    def close_to_others(self, owner):
        """As a clone made under umask 077 is."""
        for path in (self.lab.folder, *self.lab.folder.rglob("*")):
            path.chmod(0o700 if path.is_dir() else 0o600)
            os.chown(path, owner, -1)

    def compose(self, *arguments, **variables):
        return self.lab.spawn(COMPOSE, *arguments, **self.variables | variables)

    def up(self, *arguments, scenario="", **variables):
        (self.lab.folder / "scenario.toml").write_text(scenario or "# the defaults")
        variables["AOI_SCENARIO"] = "scenario.toml"
        return self.compose("up", "--no-build", *arguments, **variables)

    def containers(self, service=None):
        labels = [f"com.docker.compose.project={self.project}"]
        labels += [f"com.docker.compose.service={service}"] * bool(service)
        return self.client.containers.list(all=True, filters={"label": labels})

    def container(self, name):
        return self.client.containers.get(f"{self.project}-{name}")

    @property
    def runs(self):
        return sorted(path.parent for path in self.lab.folder.glob("results/2*/run.sqlite"))

    def reach_slot(self, slot):
        until(lambda: self.runs and stored_slots(self.runs[-1]) >= slot, f"slot {slot}")

    @property
    def summary(self):
        return read_summary(self.runs[-1])

    def close(self):
        command = [COMPOSE, "down", "--volumes", "--timeout", "0"]
        environment = os.environ | self.variables
        subprocess.run(command, cwd=self.lab.folder, env=environment, capture_output=True)
        ours = {"label": f"com.docker.compose.project={self.project}"}
        assert not self.containers()
        assert not self.client.networks.list(filters=ours) + self.client.volumes.list(filters=ours)
