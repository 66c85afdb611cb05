"""Takes the gateway's reports of frames, which decide the attempts of a run on a real radio.

Invariants:
- An attempt succeeds only if its frame is reported before the slot closes. Either may come first.
- Every other report is counted once, by its kind, and changes nothing.
- An outage begins with the slot in which the gateway was last heard, not when it is noticed.
- A new token means a restart, which is an outage since the old token was last heard.
"""

import logging
import math
from collections.abc import Iterator

from channel_broker.membership.roster import Roster
from channel_broker.recovery.write_ahead_log import Entry, WriteAheadLog
from channel_broker.slots.runner import SlotRunner
from channel_broker.transport.batch_sender import BatchSender
from shared.config.policy_spec import GATEWAY
from shared.protocol.messages import Heard, Report
from shared.protocol.records import UnusedReport

log = logging.getLogger(__name__)

SILENCE_S = 2.5  # two `listening` messages are missing
_REMEMBERED_SLOTS = 1000  # a repeat from before these counts as late


class Gateway:
    def __init__(
        self, run: str, roster: Roster, slots: SlotRunner, batches: BatchSender, wal: WriteAheadLog
    ) -> None:
        self._log_change = wal.register(self._snapshot, gateway=self._restore, frame=self._hold)
        self._run = run
        self._roster = roster
        self._slots = slots
        self._batches = batches
        self._reported: dict[int, set[int]] = {}  # the sources, by the run's slot
        self._heard_at = -math.inf
        self._heard_in_slot = 1
        self._is_gone = False
        self._token: str | None = None
        self._token_in_slot = 1  # a `heard` has no token, so it may be a restarted gateway's

    def _entry(self) -> Entry:
        return ("gateway", self._heard_in_slot, self._is_gone, self._token, self._token_in_slot)

    def _snapshot(self) -> Iterator[Entry]:
        yield self._entry()
        for slot, sources in self._reported.items():
            if slot > self._slots.closed:
                yield from (("frame", slot, source) for source in sources)

    def _restore(
        self, heard_in_slot: int, is_gone: bool, token: str | None, token_in_slot: int
    ) -> None:
        self._heard_in_slot, self._is_gone = heard_in_slot, is_gone
        self._token, self._token_in_slot = token, token_in_slot

    def _hold(self, slot: int, source: int) -> None:
        self._reported.setdefault(slot, set()).add(source)

    def is_listening(self, now: float) -> bool:
        return now - self._heard_at <= SILENCE_S

    @property
    def may_be_gone(self) -> bool:
        """Whether it has been neither heard since the last slot closed, nor declared gone."""
        return not self._is_gone and self._heard_in_slot <= self._slots.closed

    def take(self, report: Report, now: float) -> None:
        self._heard_at, slot = now, self._slots.closed + 1
        before = self._entry()
        if report.type == "listening" and report.token:
            self._take_token(report.token, slot, now)
        if self._is_gone:
            log.info("the gateway is back at slot %d", slot)
            self._slots.record_event("gateway-back", now)
            self._token_in_slot = slot  # the slots before this are in the record already
        self._heard_in_slot, self._is_gone = slot, False
        if self._entry() != before:
            self._log_change(self._entry())
        if report.type == "heard" and (kind := self._take_frame(report)):
            self._count(kind)

    def _take_token(self, token: str, slot: int, now: float) -> None:
        if self._token not in (None, token) and self._slots.has_started and not self._is_gone:
            self._is_gone = True
            self._slots.record_event("gateway-gone", now, slot=self._token_in_slot)
            log.warning("the gateway has restarted since slot %d", self._token_in_slot)
        self._token, self._token_in_slot = token, slot

    def _take_frame(self, frame: Heard) -> UnusedReport | None:
        slots = self._slots
        if frame.run != self._run:
            return "wrong-run"
        member = self._roster.named(frame.name)
        if member is None or not slots.has_asked(member, frame.slot):
            return "no-attempt"
        slot = frame.slot + slots.session(member).sleeps
        if member.number in self._reported.get(slot, ()):
            return "repeated"
        if slot > slots.closed - _REMEMBERED_SLOTS:
            self._hold(slot, member.number)
        if slot <= slots.closed:
            return "late"
        self._log_change(("frame", slot, member.number))
        return None

    def _count(self, kind: UnusedReport, count: int = 1) -> None:
        for _ in range(count):
            self._batches.count_rejected(GATEWAY, kind)

    def received(self, slot: int, choices: list[int]) -> set[int]:
        """The sources whose attempts in the closing slot were reported."""
        self._reported.pop(slot - _REMEMBERED_SLOTS, None)
        reported = self._reported.get(slot, set())
        received = {source for source in reported if choices[source - 1]}
        self._count("no-attempt", len(reported - received))
        return received

    def check_silence(self, heard_since: float, now: float) -> None:
        """Call only when the MQTT server is known to have worked ever since `heard_since`."""
        if self._is_gone or now - max(self._heard_at, heard_since) <= SILENCE_S:
            return
        self._is_gone, slot = True, self._heard_in_slot
        self._log_change(self._entry())
        self._slots.record_event("gateway-gone", now, slot=slot)
        log.warning("the gateway has been silent since slot %d; every attempt now fails", slot)
