"""Gives up on a run that has waited too long for the MQTT server, the monitor or anyone else.

The channel broker subscribes to its own heartbeat. While that echo is overdue, only the MQTT server
is blamed.
"""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

from shared.config.scenario import Scenario
from shared.protocol.node import SilenceTimer
from shared.protocol.records import Phase

log = logging.getLogger(__name__)

_OUTAGE_S = 1.0  # an echo this overdue means that the server, or this process, stood still
_STALL_S = 0.5
_FIRST_REMINDER_S = 3.0


class Waiting(NamedTuple):
    phase: Phase
    progress: int  # any count that moves while the run does
    awaited: Sequence[object]  # as `str` names them
    longest_s: float


class Watchdog:
    def __init__(self, scenario: Scenario) -> None:
        self.server_since = -math.inf  # it has worked without a break from then to the last echo
        self._long_s = scenario.bounded(scenario.join_timeout_s)
        self._short_s = scenario.bounded(scenario.peer_timeout_s)
        self._echo_at = -math.inf
        self._server_silence, self._stall = SilenceTimer(), SilenceTimer()
        self._monitor_silence: SilenceTimer | None = None  # until there is a monitor
        self._stalled_at: tuple[Phase, int] = ("starting", 0)
        self._remind_at_s = _FIRST_REMINDER_S

    @property
    def server_worked_s(self) -> float:
        return self._echo_at - self.server_since if self._echo_at > -math.inf else 0.0

    def connected(self, now: float) -> None:
        self.server_since = self._echo_at = now

    def heard_echo(self, now: float) -> None:
        if now - self._echo_at > _OUTAGE_S:
            self.server_since = now
        self._echo_at = now
        self._server_silence.broken(now)

    def heard_monitor(self, is_recording: bool, now: float) -> None:
        if self._monitor_silence or is_recording:
            self._monitor_silence = SilenceTimer()
            self._monitor_silence.broken(now)

    def review(
        self, wait: Waiting, server_trouble: str | None, now: float
    ) -> tuple[str, str | None]:
        """Whom a stalled run waits for, and any reason to give up."""
        if self._stalled_at != (wait.phase, wait.progress):
            self._stalled_at, self._remind_at_s = (wait.phase, wait.progress), _FIRST_REMINDER_S
            self._stall.broken(now)
        stalled_s, unheard_s = self._stall.seconds(now), self._server_silence.seconds(now)
        awaited = wait.awaited if stalled_s > _STALL_S or wait.phase == "joining" else []
        names = ", ".join(map(str, awaited[:8]))
        names += f" and {len(awaited) - 8} more" if awaited[8:] else ""
        give_up = None
        if unheard_s > (self._long_s if wait.phase == "starting" else self._short_s):
            cause = server_trouble or "the MQTT server passes on no messages"
            give_up = f"gave up after {unheard_s:.0f} s: {cause}"
        elif unheard_s > _OUTAGE_S:
            names = "the MQTT server"
        elif self._monitor_silence and self._monitor_silence.seconds(now) > self._long_s:
            give_up = f"the monitor has been silent for {self._long_s:g} s"
        elif awaited and stalled_s > wait.longest_s:
            give_up = f"gave up waiting for {names} after {stalled_s:.0f} s"
        if names and stalled_s > self._remind_at_s:
            self._remind_at_s += min(self._remind_at_s, 30)
            log.info("waiting for %s", names)
        return names, give_up
