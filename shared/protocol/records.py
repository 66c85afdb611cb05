"""The messages between the channel broker, the monitor and the launcher. No source sees them."""

from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field

from shared.protocol.messages import Decoder, Message, Reading, Tag

Phase = Literal["starting", "joining", "running", "storing", "ended"]

Presence = Literal["awaited", "connected", "late", "gone"]

EventKind = Literal[
    "joined",
    "restarted",
    "gone",
    "back",
    "fault",
    "rejected",
    "caveat",
    "server-back",
    "broker-back",
    "gateway-gone",
    "gateway-back",
    "lost-events",
]

# Why a report of the gateway changed nothing. These are counted with its refused messages.
UnusedReport = Literal["late", "repeated", "wrong-run", "no-attempt"]


_PRESENCES: dict[str, Presence] = {each[0]: each for each in get_args(Presence)}


class Status(Message):
    """The channel broker's heartbeat."""

    type: Literal["status"] = "status"
    run: Tag
    phase: Phase
    slot: int  # the last that closed
    waiting_for: str
    faults_due: int  # how many of the schedule should have been applied by now
    # Strings parse quickly: three processes read these, and only the dashboard uses them.
    names: str  # joined by "/", which no name holds
    presences: str  # each one's first letter

    @property
    def members(self) -> list[tuple[str, Presence]]:
        presences = map(_PRESENCES.__getitem__, self.presences)
        return list(zip(self.names.split("/"), presences, strict=True))


class Header(Message):
    type: Literal["header"] = "header"
    run: Tag
    created: str = Field(pattern=r"^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ$")
    scenario: str  # as JSON
    versions: dict[str, str]
    confirmed: int  # batches that the channel broker no longer holds


class Event(BaseModel):
    slot: int  # the first that it affects
    at_s: float
    kind: EventKind
    source: int | None = None
    name: str | None = None
    detail: str = ""


class Closing(BaseModel):
    stopped: str | None  # why the run ended before its last slot


class Batch(Message):
    """Consecutive slots. Lists run slot by slot and, within a slot, source by source."""

    type: Literal["batch"] = "batch"
    run: Tag
    number: int
    first_slot: int
    states: list[str]  # per slot, each channel's: see `encode_states`
    opened_us: list[int]
    closed_us: list[int]
    lateness_us: list[int]
    channel: list[int]
    acquired: list[bool]
    success: list[bool]
    aoi: list[int]
    response_us: list[int]
    decision_us: list[int]
    readings: list[tuple[int, int, Reading]]  # slot, source, value
    late: list[tuple[int, int, int, int]]  # slot, source, response_us, decision_us
    events: list[Event]
    rejected: dict[str, dict[str, int]]  # totals so far, by sender and reason
    closing: Closing | None


class Stored(Message):
    """The monitor's answer to each status and batch."""

    type: Literal["stored"] = "stored"
    run: Tag
    batches: int | None  # None asks for the header


class Stop(Message):
    type: Literal["stop"] = "stop"
    run: Tag
    reason: str


class FaultsApplied(Message):
    type: Literal["faults-applied"] = "faults-applied"
    run: Tag
    count: int
    cuts_links: bool  # if not, the channel broker cuts a source off by dropping its messages


NOT_MEASURED = -1


FROM_CHANNEL_BROKER: Decoder[Status | Header | Batch] = Decoder(Status | Header | Batch)

TO_CHANNEL_BROKER: Decoder[Status | Stored | Stop | FaultsApplied] = Decoder(
    Status | Stored | Stop | FaultsApplied
)


def encode_states(states: list[int], has_one_mu: bool) -> str:
    """One slot's channel states as they are sent and stored."""
    return "".join(map(str, states)) if has_one_mu else " ".join(map(str, states)) + " "


def decode_states(states: Sequence[str]) -> NDArray[np.uint16]:
    """From the stored form. Per slot: digits, or numbers that each end in a space."""
    if " " in states[0]:
        return np.array([row.split() for row in states], np.uint16)
    digits = np.frombuffer("".join(states).encode(), dtype=np.uint8) - ord("0")
    return digits.astype(np.uint16).reshape(len(states), -1)
