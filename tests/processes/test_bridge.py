"""The `bridge` command, on a pseudo-terminal and on serial servers."""

import json
import os
import select
import signal
import socket
import tty

import pytest
import serial
from serial import rfc2217

from support.basics import PATIENCE_S

JOIN = b'{"v":1,"type":"join","token":"k3x9"}'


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
    bridge.says("connected .* device-1")
    assert "another program" in lab.start("bridge", board.path).wait(2)
    board.write(b"\x00\xfe\nhello\n")
    board.play("first", until_slot=10)
    board.write(JOIN[:20])
    board.unplug()
    bridge.says("lost .*port.*serial monitor")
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
    assert "board: hello" in output and output.count("is complete") == 2
