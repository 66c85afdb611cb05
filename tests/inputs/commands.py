"""Runs the command line in this process."""

import shlex

import pytest

from aoi_testbed.cli import app
from shared.errors import InputError


def command(line):
    return app(shlex.split(line), standalone_mode=False)


def refusal(line):
    """The message with which the command is refused, which must be one line."""
    with pytest.raises(InputError) as raised:
        command(line)
    assert "\n" not in str(raised.value)
    return str(raised.value)
