"""The monitor's core: takes each batch once and in order, and confirms it only when stored."""

import logging
import math
from collections.abc import Callable

from monitor.recorder import RunRecorder
from monitor.storage.database import DatabaseBusy
from shared.errors import COMPLETE, FAILED, TestbedError
from shared.protocol.node import Node, NodeExit, SilenceTimer
from shared.protocol.records import FROM_CHANNEL_BROKER, Batch, Header, Status, Stop, Stored
from shared.protocol.topics import Topics

log = logging.getLogger(__name__)

_TICK_S = 0.5
_SUMMARY_EVERY_S = 5.0
_SILENT_AFTER_S = 3.0  # after this, a run that has been stored, or has a successor, is over
_REMIND_AFTER_S = 10.0


class Monitor(Node):
    def __init__(
        self,
        topics: Topics,
        start_recording: Callable[[Header], RunRecorder],
        join_timeout_s: float = math.inf,
        stay: bool = False,
        on_finish: Callable[[RunRecorder], None] = lambda recording: None,
    ) -> None:
        """With `stay` the monitor outlives a run, and records the next one too."""
        super().__init__(topics.status, topics.record)
        self.recorder: RunRecorder | None = None
        self.status: Status | None = None
        self.finished = False
        self.is_broker_silent = False
        self._control = topics.control
        self._start_recording = start_recording
        self._join_timeout_s = join_timeout_s
        self._stay = stay
        self._on_finish = on_finish
        self._run: str | None = None
        self._silence = SilenceTimer()
        self._reminded = False
        self._summary_at = -math.inf

    def receive(self, topic: str, payload: bytes, now: float) -> None:
        message = FROM_CHANNEL_BROKER.read_or_none(payload)
        if message is None:
            return
        if isinstance(message, Status) and message.phase == "starting":
            if message.run == self._run and self.recorder and not self.finished:  # a restart
                self.send(self._control, Stored(run=message.run, batches=self.recorder.batches))
            return
        if message.run != self._run and not self._switch_to(message.run, now):
            return
        self._silence.broken(now)
        try:
            self._take(message)
        except DatabaseBusy as error:
            log.warning("%s; trying again", error)
        except TestbedError as error:
            self._fail_run(str(error))
            return
        batches = self.recorder.batches if self.recorder else None
        self.send(self._control, Stored(run=message.run, batches=batches))
        if self.recorder and self.recorder.is_closed:
            self._finish()
            if isinstance(message, Status) and message.phase == "ended" and not self._stay:
                self._exit()

    def arriving(self, now: float) -> None:
        self._silence.broken(now)

    def _switch_to(self, run: str, now: float) -> bool:
        if self.recorder:
            if not self._stay or self._silence.seconds(now) < _SILENT_AFTER_S:
                return False
            self._finish("the channel broker was replaced by another run's")
            self.recorder.close()
        self._run, self.recorder, self.status, self.finished = run, None, None, False
        return True

    def _take(self, message: Status | Header | Batch) -> None:
        if isinstance(message, Status):
            if message.phase != "ended" or not self.status:  # by then the sources are leaving
                self.status = message
        elif isinstance(message, Header):
            self.recorder = self.recorder or self._start_recording(message)
        elif self.recorder and message.number == self.recorder.batches:
            self.recorder.append(message)
            self.finished = False

    def _finish(self, cut_short: str | None = None) -> None:
        if self.recorder and not self.finished:
            self.finished = True
            if cut_short:
                self.recorder.mark_incomplete(cut_short)
            self._on_finish(self.recorder)

    def _exit(self) -> None:
        assert self.recorder
        self.ending = NodeExit(
            COMPLETE if self.recorder.run_summary.summary()["complete"] else FAILED
        )

    def _fail_run(self, error: str) -> None:
        if self._run and self.recorder:
            self.send(self._control, Stop(run=self._run, reason=f"the monitor failed: {error}"))
            self.recorder.mark_incomplete(error)
        self.fail(error)

    def tick(self, now: float) -> None:
        self.wake_at = now + _TICK_S
        silent_s = self._silence.seconds(now)
        self.is_broker_silent = silent_s > _SILENT_AFTER_S
        if self.finished:
            if not self._stay and self.is_broker_silent:
                self._exit()
            return
        timeout_s = self._join_timeout_s
        if self.recorder:
            scenario = self.recorder.run_summary.scenario
            timeout_s = scenario.bounded(scenario.peer_timeout_s)
        if silent_s > timeout_s:
            cause = self.server_trouble or "nothing heard from the channel broker"
            self.stop(f"the monitor gave up after {silent_s:.0f} s: {cause}", now)
            if self._stay and self.recorder:
                self.ending = None  # the dashboard goes on showing what was stored
        elif silent_s > _REMIND_AFTER_S and not self._reminded:
            self._reminded = True
            log.info("the monitor is waiting for the channel broker")
        elif self.recorder and now >= self._summary_at:
            self._summary_at = now + _SUMMARY_EVERY_S
            try:
                self.recorder.run_summary.write_summary()
            except TestbedError as error:
                self._fail_run(str(error))

    def stop(self, reason: str, now: float) -> None:
        """The run is not told to stop: this monitor may be about to be restarted."""
        if self.finished:
            self._exit()
        else:
            self._finish(reason)
            self.fail(reason)
