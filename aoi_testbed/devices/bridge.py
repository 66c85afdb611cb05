"""The core of `aoi-testbed bridge`: a board's lines go up, and its messages go down in turn.

A small board reads nothing while it chooses and answers, and an Uno's buffer holds half an
outcome. So messages wait here, where those that go stale can still be dropped.
"""

import json
import logging
import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from shared import limits
from shared.errors import printable
from shared.protocol.messages import DOWN, Down, End, Error, Outcome, Welcome
from shared.protocol.node import Node
from shared.protocol.topics import Topics

log = logging.getLogger(__name__)

SHARED_PORT_HINT = "if a serial monitor has the port open too, close it, since it takes lines away"

_BITS_PER_BYTE = 10  # with the start and stop bits
_ANSWER_S = 0.25  # after which a line counts as lost
_READING_S = 0.01  # for a line that needs no answer
_MUTE_S = 5.0
_UNANSWERED_TO_WARN = 3  # a reset of the board explains one or two
_WAITING_OUTCOMES = 3
_WAITING_LINES = limits.MAX_PARTS + 25  # a whole brief fits
_KEPT_BYTES = 4 * limits.PACKET_BYTES  # so that a message too large is refused by the run, as such


class _Line(NamedTuple):
    text: bytes
    outcome: Outcome | None

    @property
    def asks(self) -> int:
        """The slot that the board is to answer, or 0."""
        return self.outcome.next if self.outcome else 0


def _is_torn(line: bytes) -> bool:
    """Cut short, perhaps with the next line stuck on. Other bad JSON is for the run to name."""
    if line.endswith(b"}") and line.count(b"{") == 1:
        return False
    try:
        json.loads(line)
    except (ValueError, RecursionError):
        return True
    return False


def _shown(line: bytes) -> str:
    return printable(line.decode(errors="replace").expandtabs(), limits.PACKET_BYTES)


class Bridge(Node):
    def __init__(
        self, topics: Topics, name: str, baud: int, write: Callable[[bytes], None]
    ) -> None:
        super().__init__(topics.down(name))
        self._name, self._up = name, topics.up(name)
        self._baud, self._write = baud, write
        self._fragment = b""
        self._waiting: deque[_Line] = deque(maxlen=_WAITING_LINES)
        self._sent: _Line | None = None  # what the board is busy with, until `_free_at`
        self._free_at = -math.inf
        self._mute_at = math.inf
        self._may_hold_half_a_line = True
        self._unanswered = 0
        self._news = ""

    def plugged_in(self, now: float) -> None:
        self._fragment, self._sent, self._free_at = b"", None, now
        self._waiting.clear()
        self._may_hold_half_a_line = True
        self._mute_at = now + _MUTE_S
        self.tick(now)

    def unplugged(self, now: float) -> None:
        self._mute_at = math.inf

    def connected(self, now: float) -> None:
        log.info("connected to the MQTT server as %s", self._name)

    def from_board(self, data: bytes, now: float) -> None:
        *lines, rest = (self._fragment + data).split(b"\n")
        self._fragment = rest[:_KEPT_BYTES]
        for line in lines:
            self._on_line(line[:_KEPT_BYTES].rstrip(), now)
        self.tick(now)

    def _on_line(self, line: bytes, now: float) -> None:
        if not line.startswith(b"{"):
            if line:
                log.info("board: %s", _shown(line))
        elif _is_torn(line):
            log.warning(
                "dropped a broken line from the board: %s; %s", _shown(line), SHARED_PORT_HINT
            )
        else:
            self.outbox.append((self._up, line))
            self._mute_at = math.inf
            if self._sent and self._sent.asks:
                self._sent, self._free_at = None, now

    def receive(self, topic: str, payload: bytes, now: float) -> None:
        if len(payload) >= limits.PACKET_BYTES or b"\n" in payload:
            return  # no channel broker sends that, and it is not one line
        message = DOWN.read_or_none(payload)
        self._tell_user(message)
        line = _Line(payload, message if isinstance(message, Outcome) else None)
        if line not in self._waiting and not (line == self._sent and now < self._free_at):
            if line.outcome:
                self._drop_overtaken(line.outcome)
            self._waiting.append(line)
        self.tick(now)

    def _drop_overtaken(self, newest: Outcome) -> None:
        """Only with late feedback can an older outcome still be answered in time."""
        older = [line for line in self._waiting if line.outcome]
        useful = [line for line in older if not 0 < line.asks <= newest.slot]
        for line in older:
            if line not in useful[1 - _WAITING_OUTCOMES :]:
                self._waiting.remove(line)

    def _tell_user(self, message: Down | None) -> None:
        match message:
            case Welcome():
                news = f"the board is source {message.source} in run {message.run}"
            case End():
                ending = "is complete" if message.complete else "was stopped"
                news = f"run {message.run} {ending}; waiting for the next"
            case Error():
                news = f"refused ({message.reason}): {printable(message.detail, 200)}"
            case _:
                return
        if news != self._news:
            self._news = news
            log.info("%s", news)

    def tick(self, now: float) -> None:
        if now >= self._mute_at:
            self._mute_at = math.inf
            log.warning(
                "warning: no message from the board in %g s; check that its firmware is an agent, "
                "at %d baud, and ends each line with a newline; %s",
                _MUTE_S,
                self._baud,
                SHARED_PORT_HINT,
            )
        if self._waiting and now >= self._free_at:
            self._send(self._waiting.popleft(), now)
        self.wake_at = min(self._mute_at, self._free_at if self._waiting else math.inf)

    def _send(self, line: _Line, now: float) -> None:
        went_unanswered = self._sent is not None and self._sent.asks > 0
        self._unanswered += went_unanswered
        if went_unanswered and self._unanswered == _UNANSWERED_TO_WARN:
            log.warning("warning: the board's answers are slow or lost; %s", SHARED_PORT_HINT)
        start = b"\n" if went_unanswered or self._may_hold_half_a_line else b""
        data = start + line.text + b"\n"
        self._write(data)
        self._sent, self._may_hold_half_a_line = line, False
        on_the_wire_s = len(data) * _BITS_PER_BYTE / self._baud
        # An answer is about as long as its question.
        self._free_at = now + on_the_wire_s
        self._free_at += on_the_wire_s + _ANSWER_S if line.asks else _READING_S
