"""What all containers share: the ports and paths of docker-compose.yml, health, and users."""

import asyncio
import os
import stat
from pathlib import Path

from shared.mqtt.node_runner import NodeRunner

SERVER_HOST = "mqtt"
DEVICES_HOST = "mqtt-for-devices"  # the server's name on the network that has no sources
DEVICES_PORT = 1883
ROLES_PORT = 1884
CREDENTIALS_PORT = 1885
FAULTS_PORT = 1886  # on the loopback of a source's container
DASHBOARD_PORT = 8080
UNPRIVILEGED_ID = 10001

ROLE_PASSWORDS = Path("/logins/roles/passwords")
ALIASES = ROLE_PASSWORDS.with_name("aliases")  # the sources' names where numbers are hidden
SOURCE_PASSWORDS = Path("/logins/sources/passwords")  # in the server's container alone

ALIVE = Path("/tmp/alive")  # touched while connected; the health checks look at its age
MONITOR_HOME = Path("/monitor")  # also mounts results/, as /project may be unreadable
# In the channel broker's container, which Compose replaces when a setting changes.
LOG_FOLDER = Path("/tmp/notes")
SCENARIO = Path("/tmp/scenario.json")
ALIVE_EVERY_S = 2


def report_health(runner: NodeRunner) -> None:
    """Keep the file that the health check reads fresh, while the role is connected."""
    if not runner.node.server_trouble:
        ALIVE.touch()
    asyncio.get_running_loop().call_later(ALIVE_EVERY_S, report_health, runner)


def drop_root(user: int = UNPRIVILEGED_ID, group: int = UNPRIVILEGED_ID) -> None:
    if os.getuid() == 0:
        os.setgroups([])
        os.setgid(group)
        os.setuid(user)


def give_to_user(path: Path) -> None:
    """Docker creates ./results as root. Give it to the owner of the project's folder."""
    project = Path().stat()
    if os.getuid() == 0 and path.stat().st_uid == 0:
        os.chown(path, project.st_uid, project.st_gid)


def become_user(results: Path, then_in: Path) -> None:
    give_to_user(results)
    project = Path().stat()
    os.chdir(then_in)
    if project.st_uid:
        drop_root(project.st_uid, project.st_gid)
        return
    # The owner is root, or looks so, as under rootless Docker. We will not run as root, so the
    # results are left for anyone to delete.
    results.chmod(0o777)
    os.umask(0)
    drop_root()


def become_reader() -> None:
    """Become the least privileged user that can read the project's folder."""
    project = Path().stat()
    if project.st_uid:
        drop_root(project.st_uid, project.st_gid)
    elif project.st_mode & stat.S_IROTH:
        drop_root()
