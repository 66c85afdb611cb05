"""Waiting for a condition, and finding the programs that a test needs."""

import os
import shutil
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PATIENCE_S = 60 * float(os.environ.get("TEST_TIME_SCALE", "1"))  # every wait in the tests
_SERVER_FOLDERS = ("/usr/local/sbin", "/usr/sbin", "/opt/homebrew/sbin")


def lacking(part):
    """A missing real part skips on a user's machine, and fails in CI."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {part}")


def program(*names):
    path = os.pathsep.join([*os.get_exec_path(), *_SERVER_FOLDERS])
    found = (shutil.which(name, path=path) for name in names)
    return next(filter(None, found), None) or lacking(f"{names[0]} on PATH")


def until(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return result
