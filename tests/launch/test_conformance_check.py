"""The conformance check fails a right agent whose messages are spoiled on the way."""

import itertools
import json

import pytest

from aoi_testbed.devices.conformance_check import ConformanceCheck
from aoi_testbed.launch.in_memory_bus import InMemoryBus
from shared.protocol.topics import Topics
from source_agent.agent import SourceAgent

CHANNELS = itertools.cycle([1, 2, 3, 4, 5])


class SpoilingBus(InMemoryBus):
    """Changes the agent's messages of one kind by `spoil(the latest outcome)`. None drops them."""

    def __init__(self, kind, spoil):
        super().__init__()
        self._kind, self._spoil, self._outcome = kind, spoil, None

    def attend(self, node):
        sent, node.outbox[:] = list(node.outbox), []
        for topic, payload in sent:
            message = json.loads(payload)
            if message["type"] == "outcome":
                self._outcome = message
            changes = self._spoil(self._outcome) if message["type"] == self._kind else {}
            if changes is not None:
                node.outbox.append((topic, json.dumps(message | changes).encode()))
        super().attend(node)


@pytest.mark.parametrize(
    ("kind", "spoil", "failed"),
    [
        ("attempt", lambda _: {}, None),
        ("attempt", lambda _: {"channel": next(CHANNELS)}, "a repeated outcome"),
        ("attempt", lambda outcome: {"slot": outcome["slot"] + 2}, "normal slots"),
        ("attempt", lambda outcome: {"slot": outcome["slot"] + 1}, "late feedback"),
        ("leave", lambda _: None, "the end of a run"),
    ],
)
def test_the_first_failed_check_is_the_one_for_the_mistake(kind, spoil, failed):
    bus, verdicts = SpoilingBus(kind, spoil), []
    check = bus.add(ConformanceCheck(Topics(), 20, verdicts.append))
    bus.step()
    bus.add(SourceAgent(Topics(), "pi"))
    while not check.ending:
        bus.step()
    assert next((name for name, problem in verdicts if problem), None) == failed
    assert check.ending.exit_status == bool(failed)
