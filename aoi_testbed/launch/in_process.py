"""Runs all roles in one process. They exchange the same messages, without an MQTT server."""

import contextlib
import signal
from collections.abc import Callable
from pathlib import Path

from aoi_testbed.console.progress import progress_bar
from aoi_testbed.launch.fault_injector import FaultInjector
from aoi_testbed.launch.in_memory_bus import WallClockBus
from aoi_testbed.launch.role_process import new_run_id, source_names, source_orders
from aoi_testbed.launch.virtual_time import VirtualClockBus, VirtualSource
from aoi_testbed.medium.checked_medium import CheckedMedium, playing
from channel_broker.core import ChannelBroker
from monitor.core import Monitor
from monitor.recorder import RunRecorder
from shared.config.scenario import Fault, Scenario
from shared.errors import InputError, TestbedError
from shared.protocol.node import Node
from shared.protocol.topics import Topics
from shared.system.signals import describe_signal, noting_stop_signals
from source_agent.agent import SourceAgent

TOPICS = Topics()


class LocalRun:
    """All roles of a run on one in-memory bus, with the wall clock or the virtual one."""

    def __init__(self, scenario: Scenario, monitor: Node) -> None:
        self._scenario = scenario
        self._monitor = monitor
        names, is_virtual = source_names(scenario), scenario.virtual_time
        self._bus = bus = VirtualClockBus(scenario) if is_virtual else WallClockBus()
        self._medium = CheckedMedium.of(scenario)
        self.broker = ChannelBroker(
            scenario, TOPICS, new_run_id(), alone=True, names=names, medium=self._medium
        )
        self._sources: list[VirtualSource | SourceAgent] = [
            VirtualSource(TOPICS, each, scenario.virtual_decision_ms)
            if is_virtual
            else SourceAgent(TOPICS, **each, process="shared")
            for each in (source_orders(scenario, m + 1, names) for m in range(scenario.sources))
        ]
        for node in (self.broker, monitor, *self._sources):
            bus.add(node)
        if scenario.faults:
            bus.add(FaultInjector(scenario, TOPICS, self._apply, cuts_links=False))

    def _apply(self, fault: Fault) -> None:
        source = self._sources[fault.source - 1]
        assert isinstance(source, VirtualSource)
        source.apply_fault(fault.action, self._bus.now)
        self._bus.attend(source)

    def stop(self, reason: str) -> None:
        if self.broker.phase in ("starting", "joining", "running"):
            self.broker.stop(reason, self._bus.now)
            self._bus.attend(self.broker)

    def play(self, goes_on: Callable[[], bool] = lambda: True) -> None:
        """`goes_on` is asked before each event. Raises if the monitor or a source failed."""
        with playing(self._medium):
            self._play(goes_on)

    def _play(self, goes_on: Callable[[], bool]) -> None:
        scenario, broker, bus = self._scenario, self.broker, self._bus
        # On the virtual clock no debugger can delay a source, so the wait for joins is limited.
        is_endless = scenario.virtual_time and not scenario.timeouts
        while not broker.ending and goes_on():
            bus.step()
            if is_endless and broker.phase == "joining" and bus.now > scenario.join_timeout_s:
                self.stop(f"the sources had not all joined after {scenario.join_timeout_s:g} s")
        endings = (source.failure or source.ending for source in self._sources)
        for number, ending in enumerate((self._monitor.ending, *endings)):
            if ending and ending.error:
                is_number_hidden = number and "number" in scenario.hide  # all say source 1
                prefix = f"source {number} failed: " if is_number_hidden else ""
                raise TestbedError(prefix + ending.error)


def check_in_process(scenario: Scenario) -> None:
    if scenario.external:
        raise InputError("--in-process cannot have outside devices: they need real processes")
    if scenario.faults and not scenario.virtual_time:
        raise InputError(
            "--in-process cannot have faults: they need real processes, or --virtual-time"
        )


def run_in_process(scenario: Scenario, folder: Path) -> bool:
    """Returns whether Ctrl-C cut the run short."""
    monitor = Monitor(TOPICS, lambda header: RunRecorder(folder, header))
    run, shown = LocalRun(scenario, monitor), monitor.status
    with (
        contextlib.ExitStack() as closing,
        noting_stop_signals(second_raises=True) as signals,  # in case a policy is stuck
        progress_bar(scenario.slots, "slots") as show,
    ):

        def goes_on() -> bool:
            nonlocal shown
            if signals:
                run.stop(describe_signal(signals[0])[0])
            if monitor.status is not shown and (shown := monitor.status):
                show(shown.slot)
            return monitor.recorder is not None or not monitor.ending

        closing.callback(lambda: monitor.recorder.close() if monitor.recorder else None)
        run.play(goes_on)
    return signal.SIGINT in signals
