"""The channel broker's states, and the events that lead from one to the next.

The tables are plain data, so that a diagram can be drawn from them. `core.py` holds the actions.
"""

import math
from typing import NamedTuple

from shared.protocol.records import Phase


class State(NamedTuple):
    phase: Phase | None  # what heartbeats and the write-ahead log say; None keeps the one before
    description: str


STATES = {
    "starting": State("starting", "Listens for another channel broker in the namespace."),
    "recovering": State("starting", "Has replayed its log, and asks if that run is still there."),
    "resuming": State("starting", "Will go on with the logged run once the MQTT server answers."),
    "joining": State("joining", "Waits for the sources, the monitor and any fault injector."),
    "running": State("running", "Plays the slots."),
    "finishing": State("running", "Has sent the last outcomes, and waits for late attempts."),
    "stepping-aside": State(None, "Plays no more, and gives the monitor the slots so far."),
    "storing": State("storing", "Waits until the monitor has the whole record."),
    "stopping": State("storing", "Waits for the monitor too, but only for a few seconds."),
    "ended": State("ended", "Tells the sources that the run is over."),
    "exited": State(None, "The process exits, and its log is removed."),
    "suspended": State(None, "The process exits, and its log is kept for a later start."),
    "stale": State(None, "The logged run is dropped, and a new one starts in its place."),
}

EVENTS = {
    "log-found": "The write-ahead log holds a run.",
    "run-alive": "The caller, a source or the monitor confirms the logged run, or nobody could.",
    "run-gone": "The logged run had ended, or its other processes are gone.",
    "resume-joining": "The log ends before the first slot.",
    "resume-running": "The log ends in the middle of the run.",
    "resume-storing": "The log ends while the record was being stored.",
    "resume-ended": "The log ends while the sources were being told of the end.",
    "rival": "Another channel broker was in the namespace first.",
    "no-rival": "The MQTT server works, and no other channel broker was heard.",
    "all-joined": "Everyone that the run needs is there.",
    "last-slot": "The last slot has closed.",
    "all-answered": "No attempt and no scheduled fault is outstanding.",
    "stored": "The monitor has confirmed every batch.",
    "all-left": "Every source has left.",
    "timeout": "The state has lasted as long as it may.",
    "stop": "A user, the monitor, a failed source or the watchdog ends the run.",
    "step-aside": "The process must exit, but the run is to go on later.",
    "log-behind": "The monitor has stored slots that the write-ahead log lacks.",
}

# The first state is `starting`. A state without transitions is final.
TRANSITIONS: dict[str, dict[str, str]] = {
    "starting": {
        "no-rival": "joining",
        "log-found": "recovering",
        "rival": "exited",
        "stop": "stopping",
        "step-aside": "exited",
        "log-behind": "exited",
    },
    "recovering": {
        "run-alive": "resuming",
        "run-gone": "stale",
        "rival": "suspended",
        "stop": "exited",
        "step-aside": "suspended",
    },
    "resuming": {  # asked to stop, it resumes at once, and stops from there
        "resume-joining": "joining",
        "resume-running": "running",
        "resume-storing": "storing",
        "resume-ended": "ended",
        "rival": "suspended",
        "step-aside": "suspended",
    },
    "joining": {
        "all-joined": "running",
        "stop": "stopping",
        "step-aside": "stepping-aside",
        "log-behind": "exited",
    },
    "running": {
        "last-slot": "finishing",
        "stop": "stopping",
        "step-aside": "stepping-aside",
        "log-behind": "exited",
    },
    "finishing": {
        "all-answered": "storing",
        "timeout": "storing",
        "stop": "stopping",
        "step-aside": "stepping-aside",
        "log-behind": "exited",
    },
    "stepping-aside": {
        "stored": "suspended",
        "timeout": "suspended",
        "stop": "stopping",
        "log-behind": "exited",
    },
    "storing": {"stored": "ended", "stop": "stopping", "log-behind": "exited"},
    "stopping": {"stored": "ended", "timeout": "ended", "log-behind": "exited"},
    "ended": {"all-left": "exited", "timeout": "exited", "log-behind": "exited"},
    "exited": {},
    "suspended": {},
    "stale": {},
}


class Lifecycle:
    """The current state. Only `fire` changes it."""

    def __init__(self) -> None:
        self.state = "starting"
        self.phase: Phase = "starting"
        self.entered_at = -math.inf

    @property
    def is_final(self) -> bool:
        return not TRANSITIONS[self.state]

    def allows(self, event: str) -> bool:
        return event in TRANSITIONS[self.state]

    def fire(self, event: str, now: float) -> None:
        if not self.allows(event):
            raise RuntimeError(f"the state '{self.state}' has no transition for '{event}'")
        self.state, self.entered_at = TRANSITIONS[self.state][event], now
        self.phase = STATES[self.state].phase or self.phase
