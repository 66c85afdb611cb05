"""Counts bad messages, and limits how fast they are answered."""

from collections import Counter, defaultdict

from channel_broker.recovery.write_ahead_log import Entry, WriteAheadLog
from shared.protocol.messages import Reason

STRANGERS = "strangers"  # counted as one, so that made-up names take no memory


class TokenBucket:
    """A token bucket."""

    def __init__(self, per_second: float, burst: float) -> None:
        self._per_second = per_second
        self._burst = self._left = burst
        self._at = float("-inf")

    def grant(self, amount: float) -> None:
        left = self._left + amount
        self._left = left if left < self._burst else self._burst  # quicker than min(), every slot

    def spend(self, now: float) -> bool:
        self.grant((now - self._at) * self._per_second)
        self._at = now
        if self._left < 1:
            return False
        self._left -= 1
        return True


class ErrorRateLimiter:
    def __init__(self, notebook: WriteAheadLog) -> None:
        self._jot = notebook.enrol(self._whole, complaint=self.count, complaints=self._restore)
        self._counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
        # One allowance per reason, so that a flood of one kind does not hide a rarer answer.
        self._replies: defaultdict[tuple[str, str], TokenBucket] = defaultdict(
            lambda: TokenBucket(per_second=2, burst=5)
        )

    def _whole(self) -> list[Entry]:
        return [("complaints", *each) for each in self.totals().items()]

    def _restore(self, sender: str, counts: dict[str, int]) -> None:
        self._counts[sender] = Counter(counts)

    def count(self, sender: str, reason: Reason) -> bool:
        """Returns whether this is the sender's first of the kind."""
        self._counts[sender][reason] += 1
        self._jot(("complaint", sender, reason))
        return self._counts[sender][reason] == 1

    def may_reply(self, sender: str, reason: Reason, now: float) -> bool:
        return self._replies[sender, reason].spend(now)

    def totals(self) -> dict[str, dict[str, int]]:
        return {sender: dict(counts) for sender, counts in self._counts.items()}
