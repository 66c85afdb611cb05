"""Sources are forked from one process, and still share nothing."""

import contextlib
import json
import sys
from pathlib import Path

import psutil
import pytest

from aoi_testbed.launch.role_process import check_fits_our_server
from shared.config.scenario import build_scenario
from shared.errors import InputError
from support.basics import lacking, until

SEED, MU = "918273645546372819", "0.81234567"
POLICY = """
import atexit, json, os, random
import numpy as np
from source_agent import Policy

made = []
notes = open(f"{os.getpid()}.notes", "w")
atexit.register(notes.close)

class Noting(Policy):
    def choose(self, slot, age):
        if slot == 1:
            made.append(self)
            json.dump([len(made), random.random(), np.random.random()], notes)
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


def test_a_sources_memory_holds_neither_the_scenario_nor_anothers_orders(lab, with_mosquitto):
    if sys.platform != "linux":
        lacking("Linux, where processes are forked")
    run = lab.start_run("--slots", "1e6", "--hide", "number", AOI_SEED=SEED, AOI_MU=f"{MU},.5,.4")
    lab.reach_slot(1)
    template, broker = run.descendant("template"), run.descendant("channel-broker")
    broker.suspend()
    sources = {each.cmdline()[-1]: each for each in template.children()}
    names = {name for name in sources if name.startswith("anon-")}
    secrets = {SEED, MU, *names}
    assert len(names) == 3 and found_in_memory(broker, secrets) == secrets
    assert not found_in_memory(template, secrets)
    for name in names:
        assert found_in_memory(sources[name], secrets) == {name}
    broker.resume()
    run.popen.terminate()
    run.wait(1)


def test_a_users_policy_has_its_own_module_and_random_state_and_may_close_its_files(lab):
    (lab.folder / "noting.py").write_text(POLICY)
    lab.start_run("--slots", 3, "--policy", "noting.py:Noting").wait()
    notes = [json.loads(text) for file in lab.folder.glob("*.notes") if (text := file.read_text())]
    made, plain, numpys = zip(*notes, strict=True)
    assert made == (1, 1, 1) and len({*plain, *numpys}) == 6


def test_a_run_outlives_its_template(lab, with_mosquitto):
    if sys.platform != "linux":
        lacking("Linux, where processes are forked")
    scenario = 'faults = [{slot = 40, source = 2, action = "restart"}]'
    run = lab.start_run("--slots", 60, "--external", 1, scenario=scenario)
    port, template = run.device_port, run.descendant("template")
    run.descendant("source-2")
    template.kill()
    until(lambda: not psutil.pid_exists(template.pid), "the template to end")
    lab.start("source", "--broker", f"mqtt://127.0.0.1:{port}").wait()
    run.wait()
    assert lab.summary["missed"] == [0, 0, 0] and lab.summary["agents"][1]["restarts"] == 1
    assert not lab.survivors()


def test_a_scenario_too_large_for_our_server_is_refused(monkeypatch):
    monkeypatch.setattr("aoi_testbed.launch.role_process.SERVER_PACKET_BYTES", 10_000)
    check_fits_our_server(build_scenario({}))
    with pytest.raises(InputError, match="--in-process"):
        check_fits_our_server(build_scenario({"sources": 100, "source_mu": [[1 / 3] * 5] * 100}))
