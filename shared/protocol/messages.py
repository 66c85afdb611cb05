"""The public device protocol: what sources and the gateway exchange with the channel broker."""

import json
from typing import Annotated, Any, Generic, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from shared import limits
from shared.errors import printable

Reason = Literal[
    "not-json",
    "malformed",
    "wrong-version",
    "too-large",
    "too-frequent",
    "bad-name",
    "unknown-sender",
    "wrong-run",
    "wrong-slot",
    "bad-channel",
    "name-taken",
    "place-taken",
    "run-full",
]
Caveat = Literal["unseeded", "shared"]
CUSTOM_POLICY = "custom"
AS_TOLD = "as-told"  # a join's policy, where the agent plays whatever it is told

Tag = Annotated[str, Field(pattern=r"^[A-Za-z0-9]{1,8}$")]
Reading = str | Annotated[int, Field(gt=-(2**63), lt=2**63)] | float
_Count = Annotated[int, Field(ge=0, le=limits.INT32_MAX)]
_Part = Annotated[int, Field(ge=1, le=limits.MAX_PARTS)]
_PACKET_OVERHEAD = 7  # fixed header, topic length and, at QoS 1, packet id


def _require_envelope(schema: dict[str, Any]) -> None:
    schema["required"] = ["v", "type", *schema.get("required", [])]


class Message(BaseModel):
    # Unknown fields are ignored, so that a later release can add some.
    model_config = ConfigDict(
        frozen=True, strict=True, allow_inf_nan=False, json_schema_extra=_require_envelope
    )

    v: Literal[1] = 1

    def encode(self) -> bytes:
        return self.__pydantic_serializer__.to_json(self)


class _UpMessage(Message):
    def encode(self) -> bytes:
        return self.__pydantic_serializer__.to_json(self, exclude_none=True)


class Join(_UpMessage):
    """Asks for a place. Repeat it about once a second until the first outcome."""

    type: Literal["join"] = "join"
    token: Tag = Field(description="Drawn anew each time the agent starts.")
    source: int | None = Field(None, description="The source number wanted.")
    policy: str | None = Field(
        None, max_length=limits.LABEL_CHARS, description="What the agent plays, as a label."
    )
    takes_brief: bool | None = Field(None, description="Asks for a brief before the welcome.")
    briefed: Tag | None = Field(None, description="The run whose whole brief the agent holds.")
    long_label: bool | None = Field(None, description="The whole label comes in label messages.")
    crowds: bool | None = Field(None, description="The agent copes with M above N.")


class Label(_UpMessage):
    """A part of a label that is too long for the join."""

    type: Literal["label"] = "label"
    token: Tag
    part: _Part
    parts: _Part
    text: str


class Attempt(_UpMessage):
    """The choice for one slot."""

    type: Literal["attempt"] = "attempt"
    run: Tag
    token: Tag
    slot: int
    channel: int = Field(description="1 to N, or 0 to send nothing in this slot.")
    decision_us: _Count | None = Field(None, description="How long choosing took.")
    reading: Reading | None = Field(None, description="Reaches the monitor on a success.")
    caveat: str | None = Field(None, description="Why the seed does not fix the agent's choices.")


class Leave(_UpMessage):
    """Confirms the end of the run, or gives up the place before it."""

    type: Literal["leave"] = "leave"
    token: Tag
    error: str | None = Field(None, description="Why the agent failed. It stops the run.")


class Listening(_UpMessage):
    """From the gateway, about once a second: its radio is receiving."""

    type: Literal["listening"] = "listening"
    token: Tag | None = Field(None, description="Drawn anew each time the gateway starts.")


class Heard(_UpMessage):
    """From the gateway: it has received a frame."""

    type: Literal["heard"] = "heard"
    run: Tag
    name: str = Field(description="The device that sent the frame.")
    slot: int = Field(description="The slot of that device's attempt.")


class Brief(Message):
    """A part of the brief. The texts, joined in order, are one JSON object."""

    type: Literal["brief"] = "brief"
    run: Tag
    token: Tag = Field(description="The join's token. Ignore a brief that holds another.")
    part: _Part
    parts: _Part
    text: str


class BriefContents(BaseModel):
    """What a whole brief says. Each field but `policy` becomes an attribute of the policy."""

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    horizon: int | None = None
    weight: float | None = None
    policy: str | None = None  # a built-in one, with its parameters


class Welcome(Message):
    """Answers a join."""

    type: Literal["welcome"] = "welcome"
    run: Tag
    token: Tag = Field(description="The join's token. Ignore a welcome that holds another.")
    source: int = Field(description="m, or 1 where numbers are hidden")
    sources: int = Field(description="M")
    channels: int = Field(description="N")
    policy: str = Field(description="The scenario's policy for this source, or custom.")
    seed: _Count = Field(description="For the source's own random draws.")
    slot_ms: float | None = Field(description="The slot length; null in lock-step.")
    timeout_s: int = Field(description="Give up after this much silence; 0 means never.")


class Outcome(Message):
    """The source's own result in one slot. It asks for the next attempt."""

    type: Literal["outcome"] = "outcome"
    run: Tag
    slot: int = Field(description="The slot that closed, by the source's count; 0 opens it.")
    channel: int = Field(description="The channel that counted, or 0 for a missed slot.")
    acquired: bool
    success: bool
    age: int = Field(description="The source's age on entering slot + 1.")
    next: int = Field(description="The slot to answer now, or 0 if none is left.")


class End(Message):
    """The run is over."""

    type: Literal["end"] = "end"
    run: Tag
    complete: bool


class Error(Message):
    """A message was refused."""

    type: Literal["error"] = "error"
    token: Tag | None = Field(description="The refused message's token, if it could be read.")
    reason: Reason
    detail: str


Up = Join | Label | Attempt | Leave
Report = Listening | Heard
Down = Brief | Welcome | Outcome | End | Error


# The two messages of every slot are written without building their models, which is several times
# quicker. A test holds each to its model.


def encode_outcome(
    run: str, slot: int, channel: int, acquired: bool, success: bool, age: int, next_slot: int
) -> bytes:
    return (
        f'{{"v":1,"type":"outcome","run":"{run}","slot":{slot},"channel":{channel},'
        f'"acquired":{"true" if acquired else "false"},"success":{"true" if success else "false"},'
        f'"age":{age},"next":{next_slot}}}'
    ).encode()


def encode_attempt(
    run: str,
    token: str,
    slot: int,
    channel: int,
    decision_us: int,
    reading: Reading | None,
    caveat: Caveat | None = None,
) -> bytes:
    timed = f',"decision_us":{decision_us}' if decision_us <= limits.INT32_MAX else ""
    read = "" if reading is None else f',"reading":{json.dumps(reading, ensure_ascii=False)}'
    flagged = f',"caveat":"{caveat}"' if caveat else ""
    return (
        f'{{"v":1,"type":"attempt","run":"{run}","token":"{token}","slot":{slot},'
        f'"channel":{channel}{timed}{read}{flagged}}}'
    ).encode()


def wrong_slot(answered: int, asked: int) -> str:
    """Both by the source's own count. `asked` is 0 before its first outcome."""
    when = f"while {asked} was open" if asked else "before any was open"
    advice = "send the outcome's 'next', not its 'slot' or a count"
    return f"answered slot {answered} {when}; {advice}"


class BadMessage(Exception):
    """A message that is refused. `reply` tells its sender why."""

    def __init__(self, reason: Reason, detail: str, token: str | None = None) -> None:
        super().__init__(detail)
        self.reason: Reason = reason
        self.token = token

    def reply(self) -> Error:
        return Error(token=self.token, reason=self.reason, detail=wire_text(str(self)))


def wire_text(text: str) -> str:
    """Free text, cut so that any message holding it stays within a packet."""
    plain = text.encode("ascii", "replace").decode().replace('"', "'").replace("\\", "/")
    return printable(plain, 110)


_Kind = TypeVar("_Kind", bound=Message)


class Decoder(Generic[_Kind]):
    def __init__(self, kinds: Any) -> None:
        self._adapter: TypeAdapter[_Kind] = TypeAdapter(
            Annotated[kinds, Field(discriminator="type")]
        )
        self._validate = self._adapter.validator.validate_json

    def read(self, payload: bytes) -> _Kind:
        try:
            message: _Kind = self._validate(payload)
        except ValidationError as error:
            raise _diagnose(payload, error) from None
        if "v" not in message.__pydantic_fields_set__:
            raise BadMessage("wrong-version", "v is missing; this testbed speaks version 1")
        return message

    def read_or_none(self, payload: bytes) -> _Kind | None:
        try:
            return self.read(payload)
        except BadMessage:
            return None

    def schema(self) -> dict[str, Any]:
        return self._adapter.json_schema()


def _diagnose(payload: bytes, error: ValidationError) -> BadMessage:
    problem = error.errors()[0]
    if problem["type"] == "json_invalid":
        return BadMessage("not-json", problem["msg"])
    fields = json.loads(payload)
    if isinstance(fields, dict) and fields.get("v") != 1:
        return BadMessage(
            "wrong-version", f"v is {fields.get('v')!r}; this testbed speaks version 1"
        )
    field = problem["loc"][1] if len(problem["loc"]) > 1 else "type"
    if problem["type"] == "int_type":
        given = printable(json.dumps(problem["input"]), 20)
        detail = f"{field} is {given}, but must be an integer, without quotes or a decimal point"
        return BadMessage("malformed", detail)
    return BadMessage("malformed", f"{field}: {problem['msg']}")


_FROM_SOURCE: Decoder[Up] = Decoder(Up)
_FROM_GATEWAY: Decoder[Report] = Decoder(Report)
UP: Decoder[Up | Report] = Decoder(Up | Report)
DOWN: Decoder[Down] = Decoder(Down)


def packet_size(topic: str, payload: bytes) -> int:
    return _PACKET_OVERHEAD + len(topic) + len(payload)


def _check_size(topic: str, payload: bytes) -> None:
    if (size := packet_size(topic, payload)) > limits.PACKET_BYTES:
        raise BadMessage(
            "too-large", f"a packet of {size} bytes; {limits.PACKET_BYTES} is the limit"
        )


def read_report(topic: str, payload: bytes) -> Report:
    """Decode what the gateway sent, within the size limit."""
    _check_size(topic, payload)
    return _FROM_GATEWAY.read(payload)


def read_up(topic: str, payload: bytes) -> Up:
    """Decode what a source sent, within the size limits."""
    _check_size(topic, payload)
    message = _FROM_SOURCE.read(payload)
    reading = message.reading if message.type == "attempt" else None
    if reading is not None and reading_size(reading) > limits.READING_BYTES:
        detail = f"a reading may take {limits.READING_BYTES} bytes as JSON"
        raise BadMessage("too-large", detail, message.token)
    return message


def reading_size(reading: str | float) -> int:
    return len(json.dumps(reading, ensure_ascii=False).encode())


def cut(text: str) -> list[str]:
    """Cuts a long text into parts that each fit a packet, however their characters are escaped."""
    pieces, room = [""], limits.PART_BYTES
    for char in text:
        size = len(json.dumps(char)) - 2
        if size > room:
            pieces.append("")
            room = limits.PART_BYTES
        pieces[-1] += char
        room -= size
    return pieces


class Parts:
    """Collects parts, which may be lost, repeated or reordered."""

    def __init__(self) -> None:
        self._count = 0
        self._pieces: dict[int, str] = {}

    def add(self, message: Brief | Label) -> None:
        if message.parts != self._count:
            self._count, self._pieces = message.parts, {}
        if message.part <= message.parts:
            self._pieces[message.part] = message.text

    def whole(self) -> str | None:
        """The text, once every part is here."""
        if not self._pieces or len(self._pieces) < self._count:
            return None
        return "".join(self._pieces[part] for part in sorted(self._pieces))
