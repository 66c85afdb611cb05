"""The channel broker's core: the life of a run.

starting  listens for another channel broker in the namespace, and for the agents of a noted run
joining   waits for the sources, the monitor and whoever applies scheduled faults
running   plays the slots
storing   waits until the monitor has confirmed the last record
ended     tells the sources; they outlive the monitor's last write

It builds every part, and hands each the others that it needs. A part changes only its own state,
and offers no other part. A source is declared gone only as the echo of the heartbeat arrives, so a
failing MQTT server is never mistaken for failing sources.
"""

import logging
import math
from collections.abc import Sequence
from datetime import UTC, datetime

from channel_broker.fault_schedule import FaultSchedule
from channel_broker.membership.admission import Admission
from channel_broker.membership.failure_detector import FailureDetector
from channel_broker.membership.join_hints import JoinHints
from channel_broker.membership.roster import Member, Roster
from channel_broker.recording.batch_sender import BatchSender
from channel_broker.recovery.resume_check import Recovery
from channel_broker.recovery.write_ahead_log import Entry, WriteAheadLog
from channel_broker.slots.runner import SlotRunner
from channel_broker.transport.link_emulator import LinkEmulator
from channel_broker.transport.source_transport import SourceTransport
from channel_broker.watchdog import Waiting, Watchdog
from shared.config.scenario import Scenario
from shared.errors import COMPLETE, FAILED, printable
from shared.protocol.messages import Attempt, End, Leave, Up
from shared.protocol.node import Node, NodeExit
from shared.protocol.records import (
    TO_CHANNEL_BROKER,
    Event,
    EventKind,
    FaultsApplied,
    Header,
    Phase,
    Status,
    Stop,
    Stored,
)
from shared.protocol.topics import Topics
from shared.system.packages import package_versions

log = logging.getLogger(__name__)

_BEAT_S = 0.2
_EAGER_BEAT_S = 0.02  # the monitor speaks only when it is spoken to, and is often just starting
_EAGER_S = 1.0
_LISTEN_S = 0.5
_LAST_ANSWERS_S = 1.0
_STOPPING_S = 3.0
_FAREWELL_S = 1.5
_STEPS_PER_TURN = 100  # then messages and timers get theirs
_OVER = ("storing", "ended")


class ChannelBroker(Node):
    sets_the_pace = True

    def __init__(
        self,
        scenario: Scenario,
        topics: Topics,
        run: str,
        reserve: bool = False,
        alone: bool = False,
        names: Sequence[str] = (),
        notebook: WriteAheadLog | None = None,
    ) -> None:
        """`reserve` keeps places for built-in sources, whose `names` say which is whose. `alone`
        skips listening for a rival.

        If the `notebook` holds a run, that one goes on: at once if it is `run`, and else when one
        of its agents has answered. If none does, this ends as `is_stale`.
        """
        super().__init__(topics.up("#"), topics.control, topics.status)
        self.phase: Phase = "starting"
        self._scenario = scenario
        self._topics = topics
        self._peer_topics = topics.control, topics.status
        self.is_stale = False
        self._notebook = notebook = notebook or WriteAheadLog()
        is_vouched_for = notebook.run == run
        self._run = run = notebook.run or run
        self._created = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        self._listen_s = 0.0 if alone or is_vouched_for else _LISTEN_S
        self._stopped: str | None = None
        self._beat_at = self._eager_until = -math.inf
        self._finished_at = self._leave_at = self._aside_at = math.inf
        self._is_giving_way = False
        self._is_first_connection = bool(notebook.run)  # of a run that has had others
        self._warned: set[str] = set()

        # Lock-step asks again for whatever came in since it last spoke. Real time cannot.
        self._notes_every_turn = notebook.is_kept and bool(scenario.slot_ms)
        self._jot = notebook.enrol(lambda: [self._entry()], life=self._restore)
        self._roster = roster = Roster(scenario, reserve, names, notebook)
        self._links = links = LinkEmulator(scenario, notebook)
        self._post = post = SourceTransport(
            topics, roster, links, self._publish, self._on_source, self._note, notebook
        )
        self._journal = BatchSender(run, scenario, self._publish_batch, post.rejected, notebook)
        self._slots = slots = SlotRunner(
            scenario, run, roster, self._journal, post.transmit, notebook
        )
        self._attendance = attendance = FailureDetector(
            scenario, roster, slots, self._note, self._stop, notebook
        )
        self._hints = hints = JoinHints(scenario, topics, roster, slots)
        self._admission = Admission(
            scenario, run, roster, post, slots, attendance, hints, self._note
        )
        self._faults = FaultSchedule(
            scenario, roster, links, slots, attendance, self._note, notebook
        )
        self._patience = Watchdog(scenario)
        self._comeback = self._read_notes(is_vouched_for) if notebook.run else None

    def _entry(self) -> Entry:
        return ("life", self._created, self.phase, self._stopped)

    def _restore(self, created: str, phase: Phase, stopped: str | None) -> None:
        self._created, self.phase, self._stopped = created, phase, stopped

    def _read_notes(self, is_vouched_for: bool) -> Recovery:
        self._notebook.read_back()
        comeback = Recovery(self._scenario, self._roster, self.phase, self._notebook.noted_at)
        if is_vouched_for:
            comeback.confirm()
        elif self.phase == "ended" or self._stopped:
            self._abandon("it had ended")
        self.phase = "starting"
        self._slots.stand_by()
        return comeback

    @property
    def is_unfinished(self) -> bool:
        """Whether the notes are still wanted, now that this process is leaving."""
        if self.ending and not self._is_giving_way:
            return False
        return self.phase != "starting" or self._comeback is not None

    @property
    def is_recorded(self) -> bool:
        """Whether the monitor has the whole record, with the reason for any early end."""
        return self._journal.is_stored

    @property
    def slots_played(self) -> int:
        return self._slots.closed

    @property
    def deadline(self) -> float:
        return self._slots.deadline

    def receive(self, topic: str, payload: bytes, now: float) -> None:
        if now >= self._slots.deadline:
            self._advance(now)  # the timer is late, but this message is later still
        if topic in self._peer_topics:
            self._on_peer(TO_CHANNEL_BROKER.read_or_none(payload), now)
        else:
            self._post.receive(topic, payload, now)
        self._advance(now)
        if self.outbox or self._notes_every_turn:
            self._keep_notes(now)

    def tick(self, now: float) -> None:
        self._advance(now)
        self._links.tick(now)
        self._advance(now)
        self._slots.resend(now)
        if now >= self._beat_at:
            self._beat(now)
        self._advance(now)
        self._keep_notes(now)

    def connected(self, now: float) -> None:
        if self._slots.has_started and not self._comeback and not self._is_first_connection:
            self._note("server-back", now, None, "")
        self._is_first_connection = False
        self._patience.connected(now)
        self._eager_until = now + _EAGER_S
        self._beat_at = self.wake_at = now

    def stop(self, reason: str, now: float) -> None:
        self._stop(reason, now)
        self._keep_notes(now)

    def step_aside(self, now: float) -> None:
        """Leave the run to a later start, once the monitor has the slots so far."""
        if self.phase not in _OVER:
            self._aside_at = min(self._aside_at, now + _STOPPING_S * (self.phase != "starting"))
            self._journal.seal(now)
            self._advance(now)
            self._keep_notes(now)

    def _keep_notes(self, now: float) -> None:
        """The last thing in a turn. The shell sends nothing before the turn is over."""
        if self.phase == "starting":
            self._notebook.skip()
        else:
            self._notebook.keep(self._run, now)

    def _seek_agents(self, comeback: Recovery, now: float) -> None:
        slots = self._slots
        is_asking = comeback.phase not in _OVER and (slots.asked > 0 or not slots.has_started)
        can_answer = is_asking and any(m.present and self._faults.spare(m) for m in self._roster)
        if why := comeback.review(can_answer, self._patience.server_worked_s, now):
            self._abandon(why)
        elif not comeback.is_certain:
            slots.call_out(now)

    def _abandon(self, why: str) -> None:
        log.info("run %s is in the notes, but %s; this is a new run", self._run, why)
        self.is_stale, self.ending = True, NodeExit(COMPLETE)

    def _come_back(self, comeback: Recovery, now: float) -> None:
        self._comeback = None
        self._enter(comeback.phase, now)
        log.info("run %s goes on at slot %d", self._run, self._slots.closed + 1)
        if self._journal.confirmed:
            self._patience.heard_monitor(True, now)
        if self.phase not in _OVER:
            self._note("broker-back", now, None, f"{now - comeback.noted_at:.1f} s")
            self._slots.come_back(now)
            return
        self._slots.halt()
        if self._stopped or self.phase == "ended":
            self._leave_at = now + (_FAREWELL_S if self.phase == "ended" else _STOPPING_S)

    def _stop(self, reason: str, now: float) -> None:
        if self._comeback and not self._comeback.is_certain:
            self.fail(reason)  # a monitor that is there may be waiting for a new run
            return
        if self._comeback:
            self._come_back(self._comeback, now)
        self._leave_at = min(self._leave_at, now + _STOPPING_S)
        if self.phase not in _OVER:
            self._store(reason if self._slots.closed < self._scenario.slots else None, now)
        self.wake_at = now

    def _publish(self, topic: str, payload: bytes) -> None:
        self.outbox.append((topic, payload))

    def _publish_batch(self, payload: bytes) -> None:
        self._publish(self._topics.record, payload)

    def _note(self, kind: EventKind, now: float, member: Member | None, detail: str) -> None:
        self._journal.add_event(
            Event(
                slot=self._slots.closed + 1,
                at_s=round(self._slots.seconds_played(now), 6),
                kind=kind,
                source=member.number if member else None,
                name=member.name if member else None,
                detail=detail,
            )
        )

    def _on_source(self, name: str, message: Up, now: float) -> None:
        if self._comeback:
            self._comeback.hear(name, message)
            if message.type != "leave":  # all else is said again
                return
        if message.type == "attempt":
            if self.phase not in _OVER:
                self._on_attempt(self._admission.sender_of(name, message), message, now)
        elif message.type == "join":
            # A source that was never asked for a slot may still lack its welcome.
            if self.phase in ("joining", "running") or (
                self.phase in _OVER and self._admission.is_welcomed(name, message)
            ):
                self._admission.join(name, message, now)
        elif (member := self._roster.named(name)) and member.token == message.token:
            if message.type == "label":
                member.add_to_label(message)
            else:
                self._on_leave(member, message, now)

    def _on_attempt(self, member: Member, attempt: Attempt, now: float) -> None:
        member.hear(now)
        if self._slots.take(member, attempt, now):
            self._attendance.answered(member, attempt, now)
        else:
            member.spend_repeat(now)

    def _on_leave(self, member: Member, leave: Leave, now: float) -> None:
        if self.phase in _OVER:
            member.depart()
            if self.phase == "ended" and self._roster.is_deserted:
                self._beat_at = now
        elif leave.error:
            self._stop(f"{member} failed: {printable(leave.error, 200)}", now)
        else:
            self._attendance.left(member, now)

    def _on_peer(self, message: Status | Stored | Stop | FaultsApplied | None, now: float) -> None:
        if message is None:
            return
        if message.run != self._run:
            if isinstance(message, Status):
                self._on_rival(message)
        elif isinstance(message, Status):
            self._on_echo(now)
        elif isinstance(message, Stop):
            self._stop(printable(message.reason, 300), now)
        elif self._comeback:
            if isinstance(message, Stored):  # both are said again
                self._comeback.hear_monitor()
        elif isinstance(message, Stored):
            self._on_stored(message, now)
        else:
            self._faults.confirm(message, self._slots.closed + 1, now)

    def _on_rival(self, rival: Status) -> None:
        was_first = rival.run < self._run if rival.phase == "starting" else rival.phase != "ended"
        if self.phase == "starting" and was_first:
            self._is_giving_way = True
            self.fail(
                f"another run is using the namespace '{self._topics.namespace}' on this MQTT "
                "server; give this one its own with --namespace"
            )

    def _on_echo(self, now: float) -> None:
        self._patience.heard_echo(now)
        if self.phase == "starting" and now - self._patience.server_since >= self._listen_s:
            if not self._comeback:
                self._enter("joining", now)
            elif self._comeback.is_certain:
                self._come_back(self._comeback, now)
        elif self.phase == "running":
            self._attendance.find_absentees(self._patience.server_since, now)

    def _on_stored(self, stored: Stored, now: float) -> None:
        self._patience.heard_monitor(stored.batches is not None, now)
        if (stored.batches or 0) > self._journal.batches:
            self.fail("the monitor has stored slots that the channel broker's notes lack")
            return
        if stored.batches is not None:
            self._journal.confirm(stored.batches, now)
            return
        header = Header(
            run=self._run,
            created=self._created,
            scenario=self._scenario.model_dump_json(),
            versions=package_versions(),
            confirmed=self._journal.confirmed,
        )
        self.send(self._topics.record, header)

    def _enter(self, phase: Phase, now: float) -> None:
        self.phase, self._beat_at = phase, now
        self._jot(self._entry())

    def _advance(self, now: float) -> None:
        """Do whatever has become possible, and work out when to look again."""
        if self._aside_at < math.inf and self.phase not in _OVER:
            if now >= self._aside_at or self._journal.confirmed == self._journal.batches:
                self._is_giving_way, self.ending = True, NodeExit(COMPLETE)
            self.wake_at = min(self._beat_at, self._slots.wake_at)
            return
        steps = 0
        if self.phase == "joining" and self._roster.is_complete and not self._awaited():
            self._enter("running", now)
        while self.phase == "running" and steps < _STEPS_PER_TURN and self._step(now):
            steps += 1
        if self.phase == "storing" and (self._journal.is_stored or now >= self._leave_at):
            self._enter("ended", now)
            self._leave_at = now + _FAREWELL_S
        self.wake_at = min(
            now if steps == _STEPS_PER_TURN else self._beat_at,
            self._slots.wake_at,
            self._links.wake_at,
        )

    def _step(self, now: float) -> bool:
        """Open or close one slot, if the time has come."""
        slots, real_time = self._slots, self._scenario.slot_ms is not None
        if slots.is_open:
            if now < slots.deadline if real_time else not slots.is_answered or self._are_all_lost():
                return False
            is_timed = real_time and not slots.is_behind
            if is_timed and now - slots.deadline > max((self._scenario.slot_ms or 0) / 1000, 0.1):
                self._warn_once("this host is not keeping the pace; slots are closing late")
            slots.close(now)
            return True
        if slots.closed == self._scenario.slots:
            self._finish(now)
            return False
        if self._faults.reach(slots.closed + 1):
            self._beat_at = now
        if not real_time and (self._journal.is_full or self._faults.are_pending):
            return False
        if slots.is_behind and self._journal.is_full:
            return False  # more missed slots are better than a gap
        slots.open(now)
        return True

    def _are_all_lost(self) -> bool:
        """With every source gone, and not by design, lock-step would burn the run in a moment."""
        return self._roster.is_deserted and not self._faults.harm_everyone

    def _finish(self, now: float) -> None:
        if self._finished_at == math.inf:
            self._finished_at = now
            self._slots.open(now)
        pending = self._slots.may_still_answer() or self._faults.are_pending
        longest_s = _LAST_ANSWERS_S + self._scenario.source_timeout_s * self._links.is_busy
        if not pending or now - self._finished_at > longest_s:
            self._store(None, now)

    def _store(self, stopped: str | None, now: float) -> None:
        self._stopped = stopped
        self._slots.halt()
        self._journal.close(stopped, now)
        self._enter("storing", now)

    def _awaited(self) -> Sequence[Member | str]:
        """Whom the run cannot go on without."""
        monitor = ["the monitor"]
        injector = ["'aoi-testbed faults', which applies the scenario's faults"]
        if self.phase == "joining":
            return [
                *self._roster.missing(),
                *([] if self._journal.has_monitor else monitor),
                *(injector if self._faults.lacks_injector else []),
            ]
        if self.phase == "running" and (not self._scenario.slot_ms or self._slots.is_behind):
            if not self._slots.is_open:
                return monitor if self._journal.is_full else injector
            return self._slots.awaited() or ["any source"]
        return monitor if self.phase == "storing" else []

    def _beat(self, now: float) -> None:
        is_eager = now < self._eager_until and not self._journal.has_monitor
        self._beat_at = now + (_EAGER_BEAT_S if is_eager else _BEAT_S)
        self._jot(self._entry())  # so that the notes say when it was last alive
        if self._comeback:
            self._seek_agents(self._comeback, now)
        else:
            self._journal.tick(now)
        if self.phase == "joining":
            self._hints.still_waiting(now)
        waiting_for, give_up = self._patience.review(self._wait(), self.server_trouble, now)
        if give_up:
            self._stop(give_up, now)
        status = Status(
            run=self._run,
            phase=self.phase,
            slot=self._slots.closed,
            waiting_for=waiting_for,
            faults_due=self._faults.due,
            names="/".join([member.name for member in self._roster]),
            presences="".join([self._attendance.presence(member)[0] for member in self._roster]),
        )
        self.send(self._topics.status, status)
        if self._journal.dropped_slots:
            self._warn_once("the monitor is too far behind; the record will have a gap")
        if self.phase == "ended":
            self._bid_farewell(now)

    def _wait(self) -> Waiting:
        scenario, slots = self._scenario, self._slots
        # On a slow link, storing takes as long as it takes.
        progress = self._journal.confirmed if self.phase == "storing" else slots.closed
        longest_s = scenario.peer_timeout_s if slots.is_open else scenario.join_timeout_s
        if not slots.is_answered:
            longest_s = math.inf  # each awaited source has its own timeout
        return Waiting(self.phase, progress, self._awaited(), scenario.bounded(longest_s))

    def _warn_once(self, warning: str) -> None:
        if warning not in self._warned:
            self._warned.add(warning)
            log.warning("slot %d: %s", self._slots.closed + 1, warning)

    def _bid_farewell(self, now: float) -> None:
        error = self._stopped
        if not error and not self._journal.is_stored:
            error = "the monitor did not confirm the last slots"
        elif not error and self._journal.dropped_slots:
            error = f"{self._journal.dropped_slots} slots were not recorded"
        for member in self._roster:
            if member.name:
                self._links.mend(member.number)
                self._post.send(member, End(run=self._run, complete=not error), now)
        if now >= self._leave_at or self._roster.is_deserted:
            self.ending = NodeExit(FAILED if error else COMPLETE, error)
