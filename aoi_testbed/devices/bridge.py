"""The logic of `aoi-testbed bridge`: passes messages between MQTT and a serial line, one by one.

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
_SILENCE_S = 5.0
_UNANSWERED_TO_WARN = 3  # a reset of the board explains one or two
_WAITING_OUTCOMES = 3
_WAITING_LINES = limits.MAX_PARTS + 25  # a whole brief fits
_KEPT_BYTES = 4 * limits.PACKET_BYTES  # so that a message too large is refused by the run, as such


class _BoardMessage(NamedTuple):
    text: bytes
    outcome: Outcome | None

    @property
    def asked_slot(self) -> int:
        """The slot that the board is to answer, or 0."""
        return self.outcome.next if self.outcome else 0


def _is_truncated(line: bytes) -> bool:
    """Whether a line was cut short. Other bad JSON is passed on, for the run to report."""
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
        self._waiting: deque[_BoardMessage] = deque(maxlen=_WAITING_LINES)
        self._sent: _BoardMessage | None = None  # what the board is busy with, until `_free_at`
        self._free_at = -math.inf
        self._silence_warning_at = math.inf
        self._may_hold_half_a_line = True
        self._unanswered = 0
        self._last_logged = ""

    def plugged_in(self, now: float) -> None:
        self._fragment, self._sent, self._free_at = b"", None, now
        self._waiting.clear()
        self._may_hold_half_a_line = True
        self._silence_warning_at = now + _SILENCE_S
        self.tick(now)

    def unplugged(self, now: float) -> None:
        self._silence_warning_at = math.inf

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
        elif _is_truncated(line):
            log.warning(
                "dropped a broken line from the board: %s; %s", _shown(line), SHARED_PORT_HINT
            )
        else:
            self.outbox.append((self._up, line))
            self._silence_warning_at = math.inf
            if self._sent and self._sent.asked_slot:
                self._sent, self._free_at = None, now

    def receive(self, topic: str, payload: bytes, now: float) -> None:
        if len(payload) >= limits.PACKET_BYTES or b"\n" in payload:
            return  # no channel broker sends that, and it is not one line
        message = DOWN.read_or_none(payload)
        self._log_progress(message)
        line = _BoardMessage(payload, message if isinstance(message, Outcome) else None)
        if line not in self._waiting and not (line == self._sent and now < self._free_at):
            if line.outcome:
                self._drop_outdated(line.outcome)
            self._waiting.append(line)
        self.tick(now)

    def _drop_outdated(self, newest: Outcome) -> None:
        """Only with late feedback can an older outcome still be answered in time."""
        older = [line for line in self._waiting if line.outcome]
        useful = [line for line in older if not 0 < line.asked_slot <= newest.slot]
        for line in older:
            if line not in useful[1 - _WAITING_OUTCOMES :]:
                self._waiting.remove(line)

    def _log_progress(self, message: Down | None) -> None:
        match message:
            case Welcome():
                text = f"the board is source {message.source} in run {message.run}"
            case End():
                ending = "is complete" if message.complete else "was stopped"
                text = f"run {message.run} {ending}; waiting for the next"
            case Error():
                text = f"refused ({message.reason}): {printable(message.detail, 200)}"
            case _:
                return
        if text != self._last_logged:
            self._last_logged = text
            log.info("%s", text)

    def tick(self, now: float) -> None:
        if now >= self._silence_warning_at:
            self._silence_warning_at = math.inf
            log.warning(
                "warning: no message from the board in %g s; check that its firmware is an agent, "
                "at %d baud, and ends each line with a newline; %s",
                _SILENCE_S,
                self._baud,
                SHARED_PORT_HINT,
            )
        if self._waiting and now >= self._free_at:
            self._send(self._waiting.popleft(), now)
        self.wake_at = min(self._silence_warning_at, self._free_at if self._waiting else math.inf)

    def _send(self, line: _BoardMessage, now: float) -> None:
        went_unanswered = self._sent is not None and self._sent.asked_slot > 0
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
        self._free_at += on_the_wire_s + _ANSWER_S if line.asked_slot else _READING_S
