"""Ports on a machine where other programs want them too."""

import asyncio
import socket
import sys

import pytest

from aoi_testbed.launch.server.access import plan_local_server
from aoi_testbed.launch.server.local import local_server
from shared import errors
from shared.system.ports import LOOPBACK, claim_port


def any_free_port():
    with socket.create_server((LOOPBACK, 0)) as listener:
        return listener.getsockname()[1]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can hold a port for a server")
def test_a_claimed_port_goes_to_nobody_but_the_server_that_names_it():
    claimed = {claim_port(LOOPBACK) for _ in range(20)}
    assert len(claimed) == 20
    # Linux draws from about 7,000 ports, so a dozen of these would hit ports that were let go.
    assert not claimed & {any_free_port() for _ in range(5000)}
    with socket.create_server((LOOPBACK, port := claimed.pop())):
        socket.create_connection((LOOPBACK, port)).close()


@pytest.mark.usefixtures("with_mosquitto")
def test_a_port_taken_by_name_while_the_server_starts_is_given_as_the_cause():
    plan = plan_local_server("default", (), ("pi",), LOOPBACK, None)

    async def start():
        async with local_server(plan):
            pass

    with (
        socket.create_server((LOOPBACK, plan.device_port)),
        pytest.raises(errors.TestbedError, match=f"port {plan.device_port} on .* is in use"),
    ):
        asyncio.run(start())
