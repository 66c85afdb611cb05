"""The channel broker's core: what it does in each state of `lifecycle.py`, and when it moves on.

It builds every part, and hands each the others that it needs. A source is declared gone only when
the heartbeat's echo arrives, so a failing MQTT server is never mistaken for failing sources.
"""

import logging
import math
from collections.abc import Sequence
from datetime import UTC, datetime

from channel_broker.lifecycle import Lifecycle
from channel_broker.membership.admission import Admission, JoinHints
from channel_broker.membership.failure_detector import FailureDetector
from channel_broker.membership.fault_schedule import FaultSchedule
from channel_broker.membership.roster import Member, Roster
from channel_broker.recovery.resume_check import ResumeCheck
from channel_broker.recovery.write_ahead_log import Entry, WriteAheadLog
from channel_broker.slots.clocks import LockStepClock, RealTimeClock
from channel_broker.slots.gateway import SILENCE_S, Gateway
from channel_broker.slots.runner import SlotRunner
from channel_broker.transport.batch_sender import BatchSender
from channel_broker.transport.link_emulator import LinkEmulator
from channel_broker.transport.source_transport import SourceTransport
from channel_broker.watchdog import Waiting, Watchdog
from shared.config.policy_spec import GATEWAY
from shared.config.scenario import Scenario
from shared.errors import COMPLETE, MediumError, TestbedError, printable
from shared.model.slot import Reception
from shared.protocol.messages import End, Leave, Up
from shared.protocol.node import Node, NodeExit
from shared.protocol.records import TO_CHANNEL_BROKER, Header, Phase, Status, Stop, Stored
from shared.protocol.topics import Topics
from shared.system.packages import package_versions

log = logging.getLogger(__name__)

_HEARTBEAT_S = 0.2
# The monitor only answers heartbeats, and is often just starting, so the first ones come quickly.
_QUICK_HEARTBEAT_S = 0.02
_QUICK_FOR_S = 1.0
_STEPS_PER_TURN = 100  # after these, waiting messages and timers are served

# How long a state lasts: `starting` at least, and the others at most.
_STARTING_S = 0.5
_FINISHING_S = 1.0
_STOPPING_S = 3.0  # also for `stepping-aside`
_ENDED_S = 1.5

_RECOVERY_STATES = ("recovering", "resuming")
_CLOSED_PHASES = ("storing", "ended")  # the record takes no more slots or events
_MONITOR = "the monitor"
_GATEWAY = "the gateway"
_INJECTOR = "'aoi-testbed faults', which applies the scenario's faults"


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
        wal: WriteAheadLog | None = None,
        medium: Reception | None = None,
    ) -> None:
        """`reserve` keeps places for the built-in sources, which have these `names` in order.
        `alone` skips listening for another channel broker.

        If the write-ahead log `wal` holds a run, that one goes on: at once if it is `run`, and else
        when one of its agents has answered. If none does, this ends as `is_stale`.
        """
        super().__init__(topics.up("#"), topics.control, topics.status)
        self._life = Lifecycle()
        self._scenario = scenario
        self._topics = topics
        self._wal = wal = wal or WriteAheadLog()
        is_confirmed = wal.run == run
        self._run = run = wal.run or run
        self._created = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        self._listen_s = 0.0 if alone or is_confirmed else _STARTING_S
        self._stop_reason: str | None = None
        self._logged_phase: Phase = "starting"
        self._heartbeat_at = self._quick_until = -math.inf

        wal.register(lambda: [self._entry()], life=self._restore)
        self._roster = roster = Roster(scenario, reserve, names, wal)
        self._links = links = LinkEmulator(scenario, wal)
        self._batches = batches = BatchSender(run, scenario, topics, self.outbox.append, wal)
        self._transport = transport = SourceTransport(
            topics, roster, links, batches, self.outbox.append, self._on_source, self._on_refusal
        )
        has_gateway = scenario.medium == GATEWAY
        medium = self._reported if has_gateway else medium
        self._slots = slots = SlotRunner(
            scenario, run, roster, batches, transport.transmit, wal, medium
        )
        self._gateway = Gateway(run, roster, slots, batches, wal) if has_gateway else None
        self._detector = detector = FailureDetector(scenario, roster, slots, self._stop, wal)
        self._hints = hints = JoinHints(scenario, topics, roster, slots)
        self._admission = Admission(scenario, run, roster, transport, slots, detector, hints)
        self._faults = faults = FaultSchedule(scenario, roster, links, slots, detector, wal)
        self._clock = (
            RealTimeClock(scenario, slots, batches)
            if scenario.slot_ms
            else LockStepClock(slots, batches, roster, faults)
        )
        self._watchdog = Watchdog(scenario)
        self._resume_check = ResumeCheck(scenario, roster, wal.written_at)
        if wal.run:
            self._replay_log(is_confirmed)

    @property
    def phase(self) -> Phase:
        return self._life.phase

    @property
    def is_stale(self) -> bool:
        return self._life.state == "stale"

    @property
    def is_unfinished(self) -> bool:
        """Whether the write-ahead log is still needed, now that this process is exiting."""
        return self._life.state not in ("starting", "exited", "stale")

    @property
    def is_recorded(self) -> bool:
        """Whether the monitor has the whole record, with the reason for any early end."""
        return self._batches.is_closed and self._batches.are_confirmed

    @property
    def slots_played(self) -> int:
        return self._slots.closed

    @property
    def deadline(self) -> float:
        return self._clock.deadline if self._life.state == "running" else math.inf

    # Each call from outside is one turn. Its messages leave only after the log has its changes.

    def receive(self, topic: str, payload: bytes, now: float) -> None:
        if now >= self._clock.deadline:
            self._advance(now)  # the timer is late, but this message is later still
        if topic == self._topics.status or topic == self._topics.control:
            self._on_peer(payload, now)
        elif self._gateway and topic == self._topics.up(GATEWAY):
            report = self._transport.read_report(topic, payload, now)
            if report and self.phase not in _CLOSED_PHASES:
                self._gateway.take(report, now)
        else:
            self._transport.receive(topic, payload, now)
        self._advance(now)
        # After a crash, lock-step asks again for what came in since it last sent. Real time cannot.
        if self.outbox or self._scenario.slot_ms:
            self._commit(now)

    def tick(self, now: float) -> None:
        self._advance(now)
        self._links.tick(now)
        self._advance(now)
        self._clock.resend(now)
        if now >= self._heartbeat_at:
            self._heartbeat(now)
        self._advance(now)
        self._commit(now)

    def connected(self, now: float) -> None:
        if self._slots.has_started and self.phase == "running":
            self._slots.record_event("server-back", now)
        self._watchdog.connected(now)
        self._quick_until = now + _QUICK_FOR_S
        self._heartbeat_at = self.wake_at = now

    def stop(self, reason: str, now: float) -> None:
        self._stop(reason, now)
        self._commit(now)

    def step_aside(self, now: float) -> None:
        """Leave the run to a later start, once the monitor has the slots so far."""
        if self._life.allows("step-aside"):
            self._fire("step-aside", now)
            self._batches.seal(now)
            self._advance(now)
            self._commit(now)

    # Transitions

    def _fire(self, event: str, now: float) -> None:
        before = self.phase
        self._life.fire(event, now)
        if self.phase != before:
            self._heartbeat_at = now
            self._wal.append(self._entry())
        if self._life.is_final:
            self.ending = self.ending or NodeExit(COMPLETE)

    def _advance(self, now: float) -> None:
        """Do whatever has become possible, and work out when to look again."""
        life = self._life
        if life.state == "joining" and self._roster.is_complete and not self._awaited(now):
            self._fire("all-joined", now)
        next_step_at = self._play_slots(now) if life.state == "running" else math.inf
        if life.state != "running":
            self._wind_down(now)
        self.wake_at = min(next_step_at, self._heartbeat_at, self._links.wake_at)

    def _play_slots(self, now: float) -> float:
        """Open and close slots for as long as the clock allows. Returns when to go on."""
        slots, clock = self._slots, self._clock
        for _ in range(_STEPS_PER_TURN):
            if slots.is_open:
                if not clock.may_close(now):
                    return clock.wake_at
                try:
                    clock.close(now)
                except TestbedError as error:  # the medium failed, and the slot was not played
                    waited_s = error.waited_s if isinstance(error, MediumError) else 0.0
                    self._stop(str(error), now + waited_s)
                    return now
            elif slots.closed == self._scenario.slots:
                self._fire("last-slot", now)
                clock.open(now)  # only sends the last outcomes
                return math.inf
            else:
                if self._faults.reach(slots.closed + 1):
                    self._heartbeat_at = now
                if not clock.may_open(now):
                    return clock.wake_at
                clock.open(now)
        return now

    def _reported(self, slot: int, choices: list[int]) -> set[int]:
        assert self._gateway
        return self._gateway.received(slot, choices)

    def _wind_down(self, now: float) -> None:
        """Leave the states that wait for the last attempts or for the monitor."""
        life = self._life
        if life.state == "finishing":
            is_pending = self._slots.may_still_answer() or self._faults.are_pending
            longest_s = _FINISHING_S + self._scenario.source_timeout_s * self._links.is_busy
            if self._gateway and self._gateway.may_be_gone:  # or a last outage would go unnoticed
                is_pending, longest_s = True, longest_s + SILENCE_S
            if not is_pending or now - life.entered_at > longest_s:
                self._close_record(None, now)
                self._fire("timeout" if is_pending else "all-answered", now)
        if life.allows("stored") and self._batches.are_confirmed:
            self._fire("stored", now)
        elif life.state in ("stopping", "stepping-aside") and now >= life.entered_at + _STOPPING_S:
            self._fire("timeout", now)

    def _stop(self, reason: str, now: float) -> None:
        if self._life.state == "resuming":
            self._resume(now)
        if not self._life.allows("stop"):
            return
        if self._life.state == "recovering":
            self.fail(reason)  # the monitor is not told, since it may be waiting for a new run
        elif self.phase not in _CLOSED_PHASES:
            self._close_record(reason if self._slots.closed < self._scenario.slots else None, now)
        self._fire("stop", now)
        self.wake_at = now

    def _close_record(self, stop_reason: str | None, now: float) -> None:
        self._stop_reason = stop_reason
        self._slots.halt()
        self._batches.close(stop_reason, now)

    def _announce_end(self, now: float) -> None:
        error = self._stop_reason
        if not error and not self.is_recorded:
            error = "the monitor did not confirm the last slots"
        elif not error and self._batches.dropped_slots:
            error = f"{self._batches.dropped_slots} slots were not recorded"
        for member in self._roster:
            if member.name:
                self._links.reconnect(member.number)
                self._transport.send(member, End(run=self._run, complete=not error), now)
        if self._roster.is_empty or now >= self._life.entered_at + _ENDED_S:
            if error:
                self.fail(error)
            self._fire("all-left" if self._roster.is_empty else "timeout", now)

    # The write-ahead log, and recovery from it

    def _entry(self) -> Entry:
        return ("life", self._created, self.phase, self._stop_reason)

    def _restore(self, created: str, phase: Phase, stop_reason: str | None) -> None:
        self._created, self._logged_phase, self._stop_reason = created, phase, stop_reason

    def _commit(self, now: float) -> None:
        if self._life.phase == "starting":
            self._wal.discard()
        else:
            self._wal.commit(self._run, now)

    def _replay_log(self, is_confirmed: bool) -> None:
        now = self._wal.written_at
        self._wal.replay()
        self._fire("log-found", now)
        if is_confirmed:
            self._fire("run-alive", now)
        elif self._logged_phase == "ended" or self._stop_reason:
            self._drop_logged_run("it had ended", now)

    def _check_logged_run(self, now: float) -> None:
        slots, check = self._slots, self._resume_check
        is_asking = self._logged_phase == "joining" or (
            self._logged_phase == "running" and (slots.asked > 0 or not slots.has_started)
        )
        can_answer = is_asking and any(map(self._faults.can_answer, self._roster))
        if why := check.why_gone(can_answer, self._watchdog.server_worked_s, now):
            self._drop_logged_run(why, now)
        elif check.is_presumed_alive(can_answer, now):
            self._fire("run-alive", now)
        else:
            slots.repeat_outcomes(now)

    def _drop_logged_run(self, why: str, now: float) -> None:
        log.info("run %s is in the write-ahead log, but %s; this is a new run", self._run, why)
        self._fire("run-gone", now)

    def _resume(self, now: float) -> None:
        self._fire(f"resume-{self._logged_phase}", now)
        log.info("run %s goes on at slot %d", self._run, self._slots.closed + 1)
        if self._batches.confirmed:
            self._watchdog.heard_monitor(True, now)
        if self.phase in _CLOSED_PHASES:
            self._slots.halt()
            if self._stop_reason:
                self._stop(self._stop_reason, now)
        else:
            down_s = now - self._wal.written_at
            self._slots.record_event("broker-back", now, detail=f"{down_s:.1f} s")
            self._clock.resume(now)

    # Messages

    def _on_source(self, name: str, message: Up, now: float) -> None:
        life = self._life
        if life.state in _RECOVERY_STATES:
            if life.state == "recovering" and self._resume_check.is_from_run(name, message):
                self._fire("run-alive", now)
            if message.type != "leave":  # the source repeats all others
                return
        is_closed = life.phase in _CLOSED_PHASES
        if message.type == "attempt":
            if not is_closed:
                member = self._admission.sender_of(name, message)
                member.hear(now)
                if self._slots.take(member, message, now):
                    self._detector.answered(member, message, now)
                else:
                    member.spend_repeat(now)
        elif message.type == "join":
            # A source that was never asked for a slot may still lack its welcome at the end.
            may_join = not is_closed or self._admission.is_welcomed(name, message)
            if life.phase != "starting" and may_join:
                self._admission.join(name, message, now)
        elif holder := self._roster.holder(name, message.token):
            if message.type == "label":
                holder.label_parts.add(message)
            else:
                self._on_leave(holder, message, now)

    def _on_leave(self, member: Member, leave: Leave, now: float) -> None:
        if self.phase in _CLOSED_PHASES:
            member.set_present(False)
            if self.phase == "ended" and self._roster.is_empty:
                self._heartbeat_at = now
        elif leave.error:
            self._stop(f"{member} failed: {printable(leave.error, 200)}", now)
        else:
            self._detector.left(member, now)

    def _on_refusal(self, member: Member | None, detail: str, now: float) -> None:
        self._slots.record_event("rejected", now, member, detail)

    def _on_peer(self, payload: bytes, now: float) -> None:
        if (message := TO_CHANNEL_BROKER.read_or_none(payload)) is None:
            return
        if message.run != self._run:
            if isinstance(message, Status):
                self._on_rival(message, now)
        elif isinstance(message, Status):
            self._on_echo(now)
        elif isinstance(message, Stop):
            self._stop(printable(message.reason, 300), now)
        elif self._life.state in _RECOVERY_STATES:  # the monitor and the injector will repeat it
            if isinstance(message, Stored):
                self._resume_check.heard_monitor()
        elif isinstance(message, Stored):
            self._on_stored(message, now)
        else:
            self._faults.confirm(message, now)

    def _on_rival(self, rival: Status, now: float) -> None:
        was_first = rival.run < self._run if rival.phase == "starting" else rival.phase != "ended"
        if was_first and self._life.allows("rival"):
            self.fail(
                f"another run is using the namespace '{self._topics.namespace}' on this MQTT "
                "server; give this one its own with --namespace"
            )
            self._fire("rival", now)

    def _on_echo(self, now: float) -> None:
        self._watchdog.heard_echo(now)
        has_listened = self._watchdog.server_worked_s >= self._listen_s
        if self._life.state == "starting" and has_listened:
            self._fire("no-rival", now)
        elif self._life.state == "resuming" and has_listened:
            self._resume(now)
        elif self.phase == "running":
            self._detector.check_timeouts(self._watchdog.server_since, now)
            if self._gateway:
                self._gateway.check_silence(self._watchdog.server_since, now)

    def _on_stored(self, stored: Stored, now: float) -> None:
        self._watchdog.heard_monitor(stored.batches is not None, now)
        if stored.batches is None:
            header = Header(
                run=self._run,
                created=self._created,
                scenario=self._scenario.model_dump_json(),
                versions=package_versions(),
                confirmed=self._batches.confirmed,
            )
            self.send(self._topics.record, header)
        elif stored.batches <= self._batches.sealed_count:
            self._batches.confirm(stored.batches, now)
        elif self._life.allows("log-behind"):
            self.fail("the monitor has stored slots that the channel broker's log lacks")
            self._fire("log-behind", now)

    # The heartbeat

    def _heartbeat(self, now: float) -> None:
        is_quick = now < self._quick_until and not self._batches.has_monitor
        self._heartbeat_at = now + (_QUICK_HEARTBEAT_S if is_quick else _HEARTBEAT_S)
        self._wal.append(self._entry())  # so that the log says when the process was last alive
        if self._life.state == "recovering":
            self._check_logged_run(now)
        elif self.phase != "starting":
            self._batches.tick(now)
        if self._life.state == "joining":
            self._hints.still_waiting(now)
        waiting_for, give_up = self._watchdog.review(self._waiting(now), self.server_trouble, now)
        if give_up:
            self._stop(give_up, now)
        status = Status(
            run=self._run,
            phase=self.phase,
            slot=self._slots.closed,
            waiting_for=waiting_for,
            faults_due=self._faults.due,
            names="/".join([member.name for member in self._roster]),
            presences="".join([self._detector.presence(member)[0] for member in self._roster]),
        )
        self.send(self._topics.status, status)
        if self._life.state == "ended":
            self._announce_end(now)

    def _waiting(self, now: float) -> Waiting:
        scenario, slots = self._scenario, self._slots
        # Over a slow link, storing may take any time, as long as batches keep being confirmed.
        progress = self._batches.confirmed if self.phase == "storing" else slots.closed
        longest_s = scenario.peer_timeout_s if slots.is_open else scenario.join_timeout_s
        if slots.awaited:
            longest_s = math.inf  # each awaited source has its own timeout
        return Waiting(self.phase, progress, self._awaited(now), scenario.bounded(longest_s))

    def _awaited(self, now: float) -> Sequence[Member | str]:
        """Whom the run cannot go on without."""
        if self.phase == "joining":
            return [
                *self._roster.missing(),
                *([_GATEWAY] if self._gateway and not self._gateway.is_listening(now) else []),
                *([] if self._batches.has_monitor else [_MONITOR]),
                *([_INJECTOR] if self._faults.lacks_injector else []),
            ]
        if self.phase == "running" and self._clock.can_stall:
            if not self._slots.is_open:
                return [_MONITOR if self._batches.is_full else _INJECTOR]
            return [*map(self._roster.numbered, sorted(self._slots.awaited))] or ["any source"]
        return [_MONITOR] if self.phase == "storing" else []
