"""Sources are forked from one process, and still share nothing."""

import contextlib
import json
import sys
from pathlib import Path

import psutil

from support.basics import lacking, until

SEED, MU = "918273645546372819", "0.81234567"
POLICY = """
import atexit, json, os, random
import numpy as np
from source_agent import Policy

made = []
seen = open(f"{os.getpid()}.json", "w")
atexit.register(seen.close)

class Recording(Policy):
    def choose(self, slot, age):
        if slot == 1:
            made.append(self)
            json.dump([len(made), random.random(), np.random.random()], seen)
        return 1
"""


def found_in_memory(process, words):
    found = set()
    with Path(f"/proc/{process.pid}/mem").open("rb", buffering=0) as memory:
        for line in Path(f"/proc/{process.pid}/maps").read_text().splitlines():
            span, access = line.split()[:2]
            start, end = (int(address, 16) for address in span.split("-"))
            if access.startswith("rw"):
                with contextlib.suppress(OSError):
                    memory.seek(start)
                    data = memory.read(end - start)
                    found |= {word for word in words if word.encode() in data}
    return found


def test_a_sources_memory_holds_neither_the_scenario_nor_anothers_arguments(lab, with_mosquitto):
    if sys.platform != "linux":
        lacking("Linux, where processes are forked")
    run = lab.start_run("--slots", "1e6", "--hide", "number", AOI_SEED=SEED, AOI_MU=f"{MU},.5,.4")
    lab.reach_slot(1)
    fork_server, broker = run.descendant("fork-server"), run.descendant("channel-broker")
    broker.suspend()
    sources = {each.cmdline()[-1]: each for each in fork_server.children()}
    names = {name for name in sources if name.startswith("anon-")}
    secrets = {SEED, MU, *names}
    assert len(names) == 3 and found_in_memory(broker, secrets) == secrets
    assert not found_in_memory(fork_server, secrets)
    for name in names:
        assert found_in_memory(sources[name], secrets) == {name}
    broker.resume()
    run.popen.terminate()
    run.wait(1)


def test_a_users_policy_has_its_own_module_and_random_state_and_may_close_its_files(lab):
    (lab.folder / "recording.py").write_text(POLICY)
    lab.start_run("--slots", 3, "--policy", "recording.py:Recording").wait()
    seen = [json.loads(text) for file in lab.folder.glob("*.json") if (text := file.read_text())]
    made, plain, numpys = zip(*seen, strict=True)
    assert made == (1, 1, 1) and len({*plain, *numpys}) == 6


def test_a_run_outlives_its_fork_server(lab, with_mosquitto):
    if sys.platform != "linux":
        lacking("Linux, where processes are forked")
    scenario = 'faults = [{slot = 40, source = 2, action = "restart"}]'
    run = lab.start_run("--slots", 60, "--external", 1, scenario=scenario)
    port, fork_server = run.device_port, run.descendant("fork-server")
    run.descendant("source-2")
    fork_server.kill()
    until(lambda: not psutil.pid_exists(fork_server.pid), "the fork server to end")
    lab.start("source", "--broker", f"mqtt://127.0.0.1:{port}").wait()
    run.wait()
    assert lab.summary["missed"] == [0, 0, 0] and lab.summary["agents"][1]["restarts"] == 1
    assert not lab.survivors()
