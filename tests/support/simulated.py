"""The real cores on a simulated clock, joined by a network that a test can make misbehave."""

import functools
import json
import tempfile
from pathlib import Path

from aoi_testbed.launch.in_memory_bus import InMemoryBus
from aoi_testbed.launch.role_process import source_names, source_orders
from channel_broker.core import ChannelBroker
from channel_broker.recovery.write_ahead_log import WriteAheadLog
from monitor.core import Monitor
from monitor.recorder import RunRecorder
from shared.config.scenario import build_scenario
from shared.protocol.topics import Topics
from source_agent.agent import SourceAgent

TOPICS = Topics()
RUN = "run1"
HOP_S = 0.001


class LogInMemory(list):
    """Storage for the channel broker's write-ahead log."""

    def begin(self, record):
        self[:] = [record]


class World(InMemoryBus):
    def __init__(self, folder, network=None, **settings):
        """`network(topic, payload)` gives the delay of each copy that arrives."""
        super().__init__()
        self.folder = folder
        self.scenario = build_scenario(settings)
        self.network = network or (lambda topic, payload: [HOP_S])
        self.frozen = set()
        self.said = []
        self.nodes = []
        self.names = source_names(self.scenario)
        self.log = LogInMemory()
        self.start_broker()
        self.monitor = self.add_monitor()
        self.sources = [self.add_source(m) for m in range(1, self.scenario.built_in + 1)]

    def add(self, node):
        self.nodes.append(node)
        return super().add(node)

    def start_broker(self, run=RUN):
        """With another `run`, it must find out by itself whether the logged run is still there."""
        wal = WriteAheadLog(self.log, self.log)
        self.broker = self.add(
            ChannelBroker(self.scenario, TOPICS, run, True, True, self.names, wal)
        )

    @property
    def closed(self):
        return self.broker.slots_played

    def kill_broker(self, for_s=0.0, run=RUN):
        self.frozen.add(self.broker)
        self.run_for(for_s)
        self.start_broker(run)

    def add_monitor(self, folder=None):
        return self.add(Monitor(TOPICS, lambda header: RunRecorder(folder or self.folder, header)))

    def add_source(self, number):
        return self.add(SourceAgent(TOPICS, **source_orders(self.scenario, number, self.names)))

    def publish(self, name, message):
        """Speak as a device."""
        payload = message if isinstance(message, bytes) else json.dumps(message).encode()
        self.broker.receive(TOPICS.up(name), payload, self.now)
        self.attend(self.broker)

    def sent_to(self, name, kind):
        messages = [json.loads(text) for topic, text in self.said if topic == TOPICS.down(name)]
        return [message for message in messages if message["type"] == kind]

    def delays(self, sender, reader, topic, payload):
        return self.network(topic, payload)

    def is_running(self, node):
        return not node.ending and node not in self.frozen

    def attend(self, node):
        self.said += node.outbox
        super().attend(node)

    def run_until(self, condition, longest_s=2000):
        deadline = self.now + longest_s
        for node in filter(self.is_running, self.nodes):  # the test may have changed any
            self.attend(node)
        while not condition():
            assert self.now < deadline, "the run hangs"
            self.step()

    def run_for(self, seconds):
        until = self.now + seconds
        self.run_until(lambda: self.now >= until or self.broker.ending)

    def run_to_slot(self, slot):
        marker = f'"slot":{slot},'.encode()
        self.run_until(
            lambda: any(b"outcome" in text and marker in text for _, text in self.said[-9:])
        )

    def finish(self):
        self.run_until(lambda: self.broker.ending)
        summary = self.monitor.recorder.run_summary.summary()
        self.monitor.recorder.close()
        return summary


def undisturbed_trace(**settings):
    """The trace of a live run in which nothing goes wrong."""
    return _trace(json.dumps(settings))


@functools.cache
def _trace(settings):
    with tempfile.TemporaryDirectory() as folder:
        return World(Path(folder), **json.loads(settings)).finish()["trace_sha256"]
