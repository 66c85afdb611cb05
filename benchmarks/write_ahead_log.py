"""What the write-ahead log costs: lock-step at M=3 on processes, with it and without, by turns."""

import multiprocessing
import sys
import tempfile
import time
from asyncio import run
from pathlib import Path
from statistics import median

from aoi_testbed.launch.broker_process import run_channel_broker
from aoi_testbed.launch.monitor_process import MonitorPlan, run_monitor
from aoi_testbed.launch.role_process import run_on_slot_path
from harness import bare_mosquitto, verdict
from monitor import load_run
from shared.config.scenario import Scenario
from shared.mqtt.endpoint import Endpoint
from shared.protocol.topics import Topics
from shared.system.ports import LOOPBACK
from source_agent.agent import SourceAgent

ROUNDS = int(sys.argv[1]) if len(sys.argv) > 1 else 7
SLOTS = 5000


def source(topics: Topics, name: str, endpoint: Endpoint) -> None:
    run_on_slot_path(SourceAgent(topics, name), endpoint)


def measure(endpoint: Endpoint, keeps_log: bool) -> tuple[float, float]:
    """Slots per second, and the channel broker's seconds of CPU."""
    fork, topics = multiprocessing.get_context("fork").Process, Topics()
    with tempfile.TemporaryDirectory() as folder:
        plan = MonitorPlan(folder, announce=False)
        others = [fork(target=source, args=(topics, f"source-{m}", endpoint)) for m in (1, 2, 3)]
        others.append(fork(target=lambda: run(run_monitor(plan, endpoint, topics))))
        for process in others:
            process.start()
        log_file, began = Path(folder, "log") if keeps_log else None, time.process_time()
        run_channel_broker(Scenario(slots=SLOTS), topics, endpoint, log_file, alone=True)
        spent_s = time.process_time() - began
        for process in others:
            process.join()
        return load_run(folder).summary["slots_per_second"], spent_s


if __name__ == "__main__":
    rates, cpus = [], []
    with bare_mosquitto() as port:
        for turn in range(ROUNDS):
            order = (True, False) if turn % 2 else (False, True)
            found = {keeps: measure(Endpoint(LOOPBACK, port), keeps) for keeps in order}
            rates.append(found[True][0] / found[False][0])
            cpus.append(found[True][1] / found[False][1])
            print(f"with the log / without: rate {rates[-1]:.3f}, CPU {cpus[-1]:.3f}", flush=True)
    print(f"the channel broker's CPU with the log / without, median: {median(cpus):.3f}")
    verdict("slot rate lost, %", 100 * (1 - median(rates)), "< 5", median(rates) > 0.95)
