"""The UDP example, on loopback and on a lossy link between two network namespaces."""

import math
import re
import socket
import subprocess
import sys

import pytest

from aoi_testbed.launch.server.access import DEVICE_PASSWORDS, read_passwords
from monitor import load_run
from support.basics import ROOT, lacking, program
from support.mqtt import Client
from support.processes import COMMAND

pytestmark = pytest.mark.usefixtures("with_mosquitto")

AGENT = sys.executable, ROOT / "examples/agents/udp_agent.py"
GATEWAY = sys.executable, ROOT / "examples/agents/udp_gateway.py"
RUN = ("run", "--medium", "gateway", "--no-report", "--no-dashboard")

BASE, FIELD = "192.0.2.1", "192.0.2.2"
DROPPED_TENTHS = {11901: 5, 11902: 1, 11903: 8}


def test_on_loopback_a_device_needs_no_password_and_cannot_pose_as_the_gateway(lab):
    sizes = ("--sources", 1, "--channels", 1, "--slots", 20, "--slot-ms", 100)
    run = lab.start(*RUN, *sizes, "--out", lab.out)
    own_port = int(run.says(r"gateway +port (\d+)")[1])
    password = read_passwords(lab.folder / DEVICE_PASSWORDS)["gateway"]
    with socket.socket(type=socket.SOCK_DGRAM) as free:
        free.bind(("127.0.0.1", 0))
        channels = ("--channels", free.getsockname()[1])

    forged = {"v": 1, "type": "heard", "run": "forged", "name": "device-1", "slot": 1}
    lab.spawn(*AGENT, "--port", run.device_port, *channels).says("joined run")
    for name in ("device-2", "gateway"):
        with Client(run.device_port, name) as device:
            device.publish("aoi/default/up/gateway", forged)
        with Client(own_port, name) as device:
            assert not device.accepted
    run.says("waiting for the gateway")

    lab.spawn(*GATEWAY, "--port", own_port, *channels, AOI_PASSWORD=password)
    assert password not in run.wait()
    assert "wrong-run" not in lab.summary["rejected"].get("gateway", {})
    assert load_run(lab.out).frame().success.sum() > 0


def new_namespace(lab):
    """The process that holds a network namespace, and the words that run a command in it."""
    if subprocess.run([program("unshare"), "--net", "true"], capture_output=True).returncode:
        lacking("the right to make network namespaces")
    holder = lab.spawn("unshare", "--net", "sh", "-c", "echo ready; exec sleep infinity")
    holder.says("ready")
    return holder.popen.pid, (program("nsenter"), f"--net=/proc/{holder.popen.pid}/ns/net")


def lossy_link(lab):
    """Two new namespaces that reach only each other. They end with the test's processes."""
    ip, nft = program("ip"), program("nft")
    (_, base), (field_pid, field) = new_namespace(lab), new_namespace(lab)

    def configure(inside, tool, text):
        subprocess.run([*inside, *tool], input=text, text=True, check=True)

    batch = (ip, "-batch", "-")
    configure(base, batch, f"link add name air type veth peer name air netns {field_pid}\n")
    for inside, address in ((base, BASE), (field, FIELD)):
        steps = f"address add {address}/24 dev air\nlink set dev air up\nlink set dev lo up\n"
        configure(inside, batch, steps)
    rules = "".join(
        f"udp dport {port} numgen random mod 10 < {tenths} drop\n"
        for port, tenths in DROPPED_TENTHS.items()
    )
    chain = f"chain loss {{\ntype filter hook input priority 0\n{rules}}}"
    configure(base, (nft, "-f", "-"), f"table ip link {{\n{chain}\n}}\n")
    return base, field


def test_a_run_finds_the_shares_that_nftables_drops_and_warns_of_a_killed_gateway(lab):
    base, field = lossy_link(lab)
    # The slots are short, but late feedback gives a busy computer half a second to answer.
    slots, delay = 1800, 25
    timing = ("--slots", slots, "--slot-ms", 20, "--feedback-delay", delay)
    run = lab.spawn(
        *base, *COMMAND, *RUN, "--channels", 3, *timing, "--listen", BASE, "--out", lab.out
    )
    link = ("--host", BASE, "--port", run.device_port, "--channels", *DROPPED_TENTHS)
    passwords = read_passwords(lab.folder / DEVICE_PASSWORDS)
    gateway = lab.spawn(*base, *GATEWAY, *link, "--listen", BASE, AOI_PASSWORD=passwords["gateway"])
    policies = {"device-1": "lone-ucb", "device-2": "survey", "device-3": "survey"}
    for name, policy in policies.items():
        flags = ("--name", name, "--policy", policy)
        lab.spawn(*field, *AGENT, *link, *flags, AOI_PASSWORD=passwords[name])
    lab.reach_slot(slots - 200)
    gateway.popen.kill()
    output = run.wait()

    summary, rows = lab.summary, load_run(lab.out).frame()
    ((first, last),) = summary["gateway_outages"]
    assert re.search(f"warning: the gateway was silent in slots {first} to {slots}", output)
    assert last == slots and slots - 250 < first <= rows.slot[rows.success == 1].max() + 1
    assert not rows.success[rows.slot > first + delay].any()

    # The gateway was last heard at `first`, with the frames of the next `delay` slots.
    alone = rows.dropna(subset="channel").drop_duplicates(["slot", "channel"], keep=False)
    late = summary["rejected"].get("gateway", {}).get("late", 0) / rows.channel.count()
    for channel, tenths in enumerate(DROPPED_TENTHS.values(), 1):
        source = 1 if tenths == 1 else 2  # on the best port, the others always have a rival
        tried = alone.slot[(alone.source == source) & (alone.channel == channel)]
        share = (1 - tenths / 10) * (tried <= first + delay).mean()
        error = math.sqrt(share * (1 - share) / len(tried))
        assert len(tried) > 100 and late < 0.05
        measured = summary["measured_mu"][source - 1][channel - 1]
        assert measured == pytest.approx(share, abs=4.5 * error + late)

    learned = rows.channel[(rows.source == 1) & rows.slot.between(first - 800, first)]
    assert (learned.dropna() == 2).mean() > 0.7
