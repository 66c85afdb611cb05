"""Finds an installed Mosquitto whose version accepts our configuration."""

import os
import re
import shutil
import subprocess
from pathlib import Path

from shared.errors import InputError, printable

VARIABLE = "AOI_MQTT_SERVER"

# Mosquitto installs into sbin, which is seldom on a user's PATH. Homebrew's prefixes are
# /opt/homebrew on Apple silicon and /usr/local on Intel.
USUAL_FOLDERS = (
    "/usr/local/sbin",
    "/usr/sbin",
    "/opt/homebrew/sbin",
    "/opt/homebrew/opt/mosquitto/sbin",
    "/usr/local/opt/mosquitto/sbin",
    "/home/linuxbrew/.linuxbrew/sbin",
    "/opt/local/sbin",
)
_ANSWER_S = 5


class NoMosquitto(InputError):
    """The message says why none can be used."""


def find_mosquitto() -> str:
    named = os.environ.get(VARIABLE, "").strip()
    if named.lower() == "embedded":
        raise NoMosquitto(f"{VARIABLE} is set to embedded")
    if named:
        found = shutil.which(os.path.expanduser(named))  # noqa: PTH111, as Path's can raise
        if not found:
            # An address is not repeated: it may hold a password.
            what = "an address goes in --broker" if "://" in named else f"not {printable(named)}"
            raise InputError(f"{VARIABLE} takes 'embedded' or the path of a Mosquitto; {what}")
    else:
        found = shutil.which(
            "mosquitto", path=os.pathsep.join([*os.get_exec_path(), *USUAL_FOLDERS])
        )
        if not found:
            raise NoMosquitto(f"Mosquitto was not found; install it, or set {VARIABLE} to its path")
    path = str(Path(found).absolute())
    _check_version(path)
    return path


def _check_version(path: str) -> None:
    """A Mosquitto that prints no version passes here. Its access rules are checked later."""
    try:
        usage = subprocess.run(
            [path, "-h"], stdin=subprocess.DEVNULL, capture_output=True, timeout=_ANSWER_S
        )
    except (OSError, subprocess.TimeoutExpired):
        return
    version = re.search(rb"mosquitto (?:version )?((\d+)\.[\d.]+)", usage.stdout + usage.stderr)
    if version and (major := int(version[2])) != 2:
        cause = (
            "cannot read our password hashes and deny rules"
            if major < 2
            else "has dropped acl_file, password_file and per_listener_settings"
        )
        raise NoMosquitto(
            f"{path} is Mosquitto {version[1].decode()}, which {cause}; "
            f"install Mosquitto 2, or set {VARIABLE} to its path"
        )
