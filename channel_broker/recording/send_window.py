"""How much of the record may be under way to the monitor, and when it counts as lost.

Heartbeats queue behind batches, so the window holds about what the link carries in two seconds.
A monitor that is silent may be in the middle of a batch. Only one that keeps answering heartbeats
without confirming anything has missed it.
"""

import math

_FEWEST_BYTES = 2**14
_MOST_BYTES = 2**21
_PROMPT_S = 2.0
_SHORTEST_WAIT_S = 1.0
_LONGEST_WAIT_S = 8.0
_LONGEST_STEP_S = 0.5  # between two answers; a longer gap is silence


class SendWindow:
    def __init__(self) -> None:
        self.bytes = _FEWEST_BYTES
        self._wait_s = _SHORTEST_WAIT_S
        self._waited_s = 0.0
        self._answered_at = -math.inf

    def confirmed_in(self, seconds: float, size: int) -> None:
        """Call only for a batch sent once: after a resend, nobody knows which was answered."""
        wanted = self.bytes + size if seconds < _PROMPT_S else self.bytes // 2
        self.bytes = min(max(wanted, _FEWEST_BYTES), _MOST_BYTES)
        self._wait_s = min(max(2 * seconds, _SHORTEST_WAIT_S), _LONGEST_WAIT_S)

    def is_lost(self, is_stuck: bool, now: float) -> bool:
        """Call for each answer of the monitor, with whether it left the oldest batch waiting."""
        step_s, self._answered_at = min(now - self._answered_at, _LONGEST_STEP_S), now
        self._waited_s = self._waited_s + step_s if is_stuck else 0.0
        if self._waited_s < self._wait_s:
            return False
        self.bytes, self._waited_s = _FEWEST_BYTES, 0.0
        self._wait_s = min(2 * self._wait_s, _LONGEST_WAIT_S)
        return True
