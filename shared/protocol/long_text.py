"""Cuts a text that is too long for one packet into numbered parts, and joins them again."""

import json

from shared import limits
from shared.protocol.messages import Brief, Label


def cut(text: str) -> list[str]:
    """Pieces that fit a packet, however their characters are escaped."""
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
