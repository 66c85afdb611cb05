"""A login or a subscription that real Mosquitto shuts out is named in the output."""

import asyncio
import dataclasses

import pytest

from aoi_testbed.launch.server.access import plan_local_server
from aoi_testbed.launch.server.local import local_server
from shared.system.ports import LOOPBACK
from support.basics import until
from support.mqtt import Client

pytestmark = pytest.mark.usefixtures("with_mosquitto")


def test_a_wrong_name_or_topic_is_named_and_a_right_one_is_not(lab):
    check = lab.start("check-agent")
    for user, topic in (
        ("pi", "aoi/default/down/pi"),
        ("pi", "aoi/default/down/#"),
        ("esp32", "aoi/default/down/device-1"),
        ("esp32", "aoi/default/down/device-1"),
        (None, "aoi/default/down/device-1"),
        ("monitor", "aoi/default/down/monitor"),
        ("%s\u202e", "aoi/default/down/device-1"),
        ("uno", "aoi/lab/down/uno"),
    ):
        with Client(check.device_port, user, topics=[topic]):
            pass
    check.says("'uno', but subscribed to aoi/lab/down/uno; .* its topic is aoi/default/down/uno")
    check.says("connected as 'esp32', but .* user name must be 'device-1'")
    check.says("connected without an MQTT user name")
    check.says("'monitor', but that name is the testbed's own")
    check.says(r"'%s\?', but a name is")
    assert check.output.count("a client connected") == 5


@pytest.mark.asyncio
async def test_a_refused_login_is_named_but_not_the_testbeds_own_trial(capfd):
    plan = plan_local_server("default", (), ("pi",), LOOPBACK, None)
    async with local_server(dataclasses.replace(plan, device_passwords={"pi": "one"})):
        await asyncio.sleep(0.1)
        assert "a client" not in capfd.readouterr().err
        with Client(plan.device_port, "esp32", "one"):
            until(lambda: "wrong or missing MQTT user name" in capfd.readouterr().err, "a warning")
