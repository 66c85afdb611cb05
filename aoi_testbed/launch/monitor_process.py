"""Runs the monitor as a process, with its dashboard and the closing summary and report."""

import asyncio
import contextlib
import math
from dataclasses import dataclass
from pathlib import Path

from aoi_testbed.console.conclusion import conclude
from aoi_testbed.inputs.folders import run_folder
from aoi_testbed.launch.role_process import Attach, run_node
from monitor.core import Monitor
from monitor.recorder import RunRecorder
from monitor.summaries.run_text import describe
from shared.mqtt.endpoint import Endpoint
from shared.protocol.records import Header
from shared.protocol.topics import Topics
from shared.system.ports import LOOPBACK
from shared.system.signals import handling, stop_signals


@dataclass(frozen=True)
class MonitorPlan:
    out: str | None = None  # None: a folder per run under results/
    dashboard_port: int | None = None
    dashboard_host: str = LOOPBACK
    stay: bool = False
    announce: bool = True  # print the summary; under the launcher, the launcher does
    report: bool = True
    wait_s: float = math.inf
    closing_line: str = ""  # printed after each announced run


async def run_monitor(
    plan: MonitorPlan, endpoint: Endpoint, topics: Topics, attach: Attach | None = None
) -> int:
    reports = []

    def start_recording(header: Header) -> RunRecorder:
        return RunRecorder(Path(plan.out) if plan.out else run_folder(header), header)

    def write_report(folder: Path, report: bool) -> None:
        conclude(folder, report)
        if plan.closing_line:
            print(plan.closing_line, flush=True)

    def on_finish(recorder: RunRecorder) -> None:
        if plan.announce:
            print(describe(recorder.run_summary.summary()), flush=True)
            report = plan.report and recorder.is_closed
            reports.append(
                asyncio.create_task(asyncio.to_thread(write_report, recorder.folder, report))
            )

    monitor = Monitor(topics, start_recording, plan.wait_s, plan.stay, on_finish)
    async with contextlib.AsyncExitStack() as stack:
        if plan.dashboard_port:
            from monitor.dashboard.server import serving

            await stack.enter_async_context(
                serving(monitor, plan.dashboard_host, plan.dashboard_port)
            )
        try:
            return await run_node(monitor, endpoint, attach)
        finally:
            with handling(stop_signals(), lambda *_: None):  # it is stopping already
                await asyncio.gather(*reports)
