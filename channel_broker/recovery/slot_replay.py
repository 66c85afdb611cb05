"""Rebuilds a slot runner from the write-ahead log, by playing the logged slots again."""

import math
from collections.abc import Iterator
from typing import Any

from channel_broker.recovery.write_ahead_log import Entry, WriteAheadLog
from channel_broker.slots.runner import SlotRunner
from channel_broker.slots.source_session import Choice
from shared.protocol.records import NOT_MEASURED


def register_slot_replay(wal: WriteAheadLog, slots: SlotRunner) -> None:
    def snapshot() -> Iterator[Entry]:
        counts = (slots.closed, slots.is_open, slots.asked, slots.last_asked)
        yield ("slots", counts, slots.started_at, slots.opened_at, slots.model.snapshot())
        yield from (session.entry() for session in slots.sessions)

    def restore(counts: list[Any], started_at: float, opened_at: float, model: list[Any]) -> None:
        slots.closed, slots.is_open, slots.asked, slots.last_asked = counts
        slots.started_at, slots.opened_at = started_at, opened_at
        slots.model.restore(model)

    def close(closed_us: int, lateness_us: int, readings: list[Any], *columns: list[int]) -> None:
        reading_of = {source: value for _, source, value in readings}
        answers = []
        for session, channel, response_us, decision_us in zip(
            slots.sessions, *columns, strict=True
        ):
            member, answer = session.member, session.pop_answer(slots.closed + 1)
            if response_us != NOT_MEASURED and not answer[0]:  # it was not logged on arrival
                choice = Choice(member.token, channel, decision_us, reading_of.get(member.number))
                answer = choice, response_us
            answers.append(answer)
        slots.play(answers, closed_us, lateness_us, -math.inf)

    wal.register(
        snapshot,
        slots=restore,
        session=lambda index, *state: slots.sessions[index].restore(*state),
        held=lambda index, *held: slots.sessions[index].hold(*held),
        open=slots.open_silently,
        close=close,
    )
