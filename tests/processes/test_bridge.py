"""The serial bridge: its turn-taking in memory, and the command on a pseudo-terminal."""

import json
import logging
import os
import select
import signal
import socket
import tty

import pytest
import serial
from serial import rfc2217

from aoi_testbed.devices.bridge import Bridge
from shared.protocol.messages import End, encode_outcome
from shared.protocol.topics import Topics
from support.basics import PATIENCE_S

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
    torn = JOIN[:20] + b"\n" + JOIN[:20] + JOIN + b"\n" + JOIN[:20] + b"ready\n"
    braces, mistaken = b'{"reading":"{"}', b"{v:1}"
    data = noise + torn + JOIN + b"\r\n" + braces + b"\n" + mistaken + b"\n" + JOIN[:9]
    for start in range(0, len(data), piece):
        bench.bridge.from_board(data[start : start + piece], 0)
    assert bench.bridge.outbox == [("aoi/default/up/uno", up) for up in (JOIN, braces, mistaken)]
    assert caplog.messages[:2] == ["board: �??[2Jboot", f"board: {'x' * 256}..."]
    assert caplog.text.count("dropped a broken line") == len(caplog.messages) - 2 == 3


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


class Board:
    """A pseudo-terminal under a fixed name, with an agent that always takes channel 1."""

    def __init__(self, path):
        self.path = path
        self.plug_in()

    def plug_in(self):
        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        self.path.symlink_to(os.ttyname(self._far))
        self._unread = b""

    def unplug(self):
        self.path.unlink()
        os.close(self._near)
        os.close(self._far)

    def write(self, data):
        os.write(self._near, data)

    def _send(self, kind, token, **fields):
        self.write(json.dumps({"v": 1, "type": kind, "token": token, **fields}).encode() + b"\r\n")

    def read(self):
        return os.read(self._near, 4096)

    def _messages(self):
        if select.select([self._near], [], [], 0.2)[0]:
            self._unread += self.read()
        *lines, self._unread = self._unread.split(b"\n")
        return [json.loads(line) for line in lines if line]

    def play(self, token, until_slot=None, is_welcomed=False):
        for _ in range(int(5 * PATIENCE_S)):
            if not is_welcomed:
                self._send("join", token)
            for message in self._messages():
                is_welcomed |= message["type"] == "welcome" and message["token"] == token
                if is_welcomed and message["type"] == "end":
                    return self._send("leave", token)
                if is_welcomed and (slot := message.get("next")):
                    if slot == until_slot:
                        return None
                    self._send("attempt", token, run=message["run"], slot=slot, channel=1)
        pytest.fail("the run did not end")


class NetworkBoard(Board):
    """The same agent behind a serial server on loopback."""

    def __init__(self, listener, scheme):
        self._near, self._unread, self._telnet = listener.accept()[0], b"", None
        if scheme == "rfc2217":
            self._telnet = rfc2217.PortManager(serial.serial_for_url("loop://"), self)

    def unplug(self):
        self._near.close()

    def write(self, data):
        self._near.sendall(data)

    def read(self):
        data = self._near.recv(4096)
        return b"".join(self._telnet.filter(data)) if self._telnet else data


@pytest.mark.usefixtures("with_mosquitto")
@pytest.mark.parametrize("scheme", ["socket", "rfc2217"])
def test_a_board_behind_a_url_plays_through_a_lost_connection(lab, scheme):
    run = lab.start_run("--sources", 1, "--external", 1, "--slots", 20)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(PATIENCE_S)
        url = f"{scheme}://127.0.0.1:{listener.getsockname()[1]}"
        bridge = lab.start("bridge", url, "--broker", f"mqtt://127.0.0.1:{run.device_port}")
        for last in (10, None):
            board = NetworkBoard(listener, scheme)
            board.play("only", until_slot=last, is_welcomed=not last)
            board.unplug()
    run.wait()
    assert lab.summary["missed"] == [0]
    bridge.popen.send_signal(signal.SIGINT)
    bridge.wait(130)
    assert "refused" in lab.start("bridge", url).wait(2)


@pytest.fixture
def board(lab):
    board = Board(lab.folder / "port")
    yield board
    board.unplug()


@pytest.mark.usefixtures("with_mosquitto")
def test_a_board_plays_through_an_unplugged_cable_and_a_reset_and_then_a_second_run(lab, board):
    flags = ("--sources", 1, "--external", 1, "--slots", 30)
    run = lab.start_run(*flags)
    bridge = lab.start("bridge", board.path, "--broker", f"mqtt://127.0.0.1:{run.device_port}")
    bridge.says("connected to the MQTT server as device-1")
    assert "another program has it" in lab.start("bridge", board.path).wait(2)
    board.write(b"\x00\xfe\nhello\n")
    board.play("first", until_slot=10)
    board.write(JOIN[:20])
    board.unplug()
    bridge.says("lost .*port; waiting.*serial monitor")
    board.plug_in()
    bridge.says("(?s)opened.*opened")
    board.play("first", until_slot=20, is_welcomed=True)
    board.write(JOIN[:20])
    board.play("second")
    assert "restarted at slot 20" in run.wait()
    assert lab.summary["missed"] == [0] and not lab.summary["rejected"]

    lab.out = lab.folder / "second"
    again = lab.start_run(*flags, "--port", run.device_port)
    board.play("third")
    again.wait()
    assert lab.summary["missed"] == [0]
    bridge.popen.send_signal(signal.SIGINT)
    output = bridge.wait(130)
    assert "board: hello" in output and output.count("is complete; waiting for the next") == 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent"], "it does not exist (ports found: "),
        (["file"], "it is no serial port"),
        (["sokcet://127.0.0.1"], "socket://HOST:PORT"),
        (["socket://127.0.0.1"], "socket://HOST:PORT"),
        (["file", "--name", "a/b"], "a name is 1 to 24"),
    ],
    ids=range(5),
)
def test_a_port_or_name_that_cannot_be_used_is_bad_input(lab, arguments, cause):
    (lab.folder / "file").write_text("kept")
    assert cause in lab.start("bridge", *arguments).wait(2)
    assert (lab.folder / "file").read_text() == "kept"
