"""The serial bridge's logic in memory, and the ports that it refuses."""

import json
import logging

import pytest

from aoi_testbed.devices.bridge import Bridge
from aoi_testbed.devices.bridge_port import run_bridge
from shared.errors import InputError
from shared.mqtt.endpoint import Endpoint
from shared.protocol.messages import End, encode_outcome
from shared.protocol.topics import Topics
from shared.system.ports import claim_port

JOIN = b'{"v":1,"type":"join","token":"k3x9"}'
ANSWER = b'{"v":1,"type":"attempt"}\n'


def outcome(slot, delay=0):
    return encode_outcome("r", slot, 1, True, True, 1, slot + 1 + delay)


class Bench:
    def __init__(self):
        self.written = []
        self.bridge = Bridge(Topics(), "uno", 115_200, self.written.append)
        self.bridge.plugged_in(0)

    def down(self, *payloads, at=0):
        for payload in payloads:
            self.bridge.receive("aoi/default/down/uno", payload, at)

    def slots_after_answers(self):
        for _ in range(20):
            self.bridge.from_board(ANSWER, 0)
        return [json.loads(line)["slot"] for line in self.written]


@pytest.fixture
def bench(caplog):
    caplog.set_level(logging.INFO)
    return Bench()


@pytest.mark.parametrize("piece", [1, 7, 10_000])
def test_only_whole_messages_go_up_and_the_rest_is_shown_as_text(bench, caplog, piece):
    noise = b"\xff\x00\x1b[2Jboot\r\n" + b"x" * 5000 + b"\n\n"
    truncated = JOIN[:20] + b"\n" + JOIN[:20] + JOIN + b"\n" + JOIN[:20] + b"ready\n"
    braces, mistaken = b'{"reading":"{"}', b"{v:1}"
    data = noise + truncated + JOIN + b"\r\n" + braces + b"\n" + mistaken + b"\n" + JOIN[:9]
    for start in range(0, len(data), piece):
        bench.bridge.from_board(data[start : start + piece], 0)
    assert bench.bridge.outbox == [("aoi/default/up/uno", up) for up in (JOIN, braces, mistaken)]
    assert caplog.messages[:2] == ["board: �??[2Jboot", f"board: {'x' * 256}..."]
    assert caplog.text.count("broken line") == len(caplog.messages) - 2 == 3


def test_a_busy_board_gets_no_repeat_and_then_only_the_newest_outcome(bench):
    bench.down(*[outcome(slot) for slot in (1, 1, 1, 2, 2, 3, 3)])
    assert bench.written == [b"\n" + outcome(1) + b"\n"]
    assert bench.slots_after_answers() == [1, 3]


def test_with_late_feedback_a_few_outcomes_wait_their_turn(bench):
    bench.down(*[outcome(slot, delay=9) for slot in range(1, 8)])
    assert bench.slots_after_answers() == [1, 5, 6, 7]


def test_a_repeat_passes_once_the_board_has_answered_or_failed_to(bench):
    bench.down(outcome(1))
    bench.bridge.from_board(ANSWER, 0.02)
    bench.down(outcome(1), at=0.03)
    bench.bridge.from_board(b"a print is no answer\n", 0.04)
    bench.down(outcome(1), at=0.05)
    bench.down(outcome(1), at=1)
    assert bench.written[1:] == [outcome(1) + b"\n", b"\n" + outcome(1) + b"\n"]


def test_lines_that_need_no_answer_are_spaced_and_only_lines_are_sent(bench):
    unknown, end = b'{"v":1,"type":"later"}', End(run="r", complete=True).encode()
    bench.down(unknown, b"{\n}", b"{" * 256, end, end)
    assert len(bench.written) == 1 and 0.01 < bench.bridge.wake_at < 0.02
    bench.bridge.tick(bench.bridge.wake_at)
    bench.bridge.tick(1)
    assert b"".join(bench.written).split() == [unknown, end]


@pytest.mark.parametrize(("data", "warnings"), [(b"\xf8\x80" * 50, 1), (JOIN + b"\n", 0)])
def test_a_board_without_a_message_gets_one_hint(bench, caplog, data, warnings):
    bench.bridge.from_board(data, 1)
    bench.bridge.tick(6)
    bench.bridge.tick(60)
    assert caplog.text.count("at 115200 baud") == warnings


@pytest.mark.parametrize("left", [None, JOIN[:20] + b"\n", JOIN + b"\n" + ANSWER[9:]], ids=range(3))
def test_each_sign_of_a_second_reader_names_a_serial_monitor(bench, caplog, left):
    """It may take every line, the end of one, or the start of one and every answer after it."""
    if left:
        bench.bridge.from_board(left, 0)
    if left and JOIN in left:
        for slot in range(1, 9):
            bench.down(outcome(slot), at=slot)
    elif not left:
        bench.bridge.tick(6)
    assert caplog.text.count("serial monitor") == 1


@pytest.mark.parametrize(
    ("port", "name", "cause"),
    [
        ("absent", "uno", "not exist.*ports found"),
        ("file", "uno", "no serial port"),
        ("sokcet://127.0.0.1", "uno", "socket://HOST:PORT"),
        ("socket://127.0.0.1", "uno", "socket://HOST:PORT"),
        ("file", "a/b", "1 to 24"),
    ],
)
def test_a_port_or_name_that_cannot_be_used_is_bad_input(tmp_path, monkeypatch, port, name, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").write_text("kept")
    with pytest.raises(InputError, match=cause):
        run_bridge(port, 115_200, Topics(), name, Endpoint("127.0.0.1", claim_port("127.0.0.1")))
    assert (tmp_path / "file").read_text() == "kept"
