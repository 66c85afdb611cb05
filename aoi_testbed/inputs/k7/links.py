"""The μ of a trace's links, as a mean or as it changes.

A sender measures a channel in rounds. A receiver that heard nothing in a round may have no row for
it, so the rounds are taken to be the rows of the receiver that has the most.
"""

import bisect
import functools
import itertools
import logging
import math
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from aoi_testbed.inputs.k7.times import read_times
from aoi_testbed.inputs.k7.trace import Kept, Row, Trace, link_name, link_order
from shared import limits
from shared.config.scenario import Rows, Silence
from shared.errors import InputError, printable

log = logging.getLogger(__name__)


class _Measurement(NamedTuple):
    moment: float
    line: int
    channel: int  # its place in the trace's list
    pdr: float


def _silent_moments(heard: list[float], rounds: list[float]) -> list[float]:
    """The rounds farthest from any that was heard: receivers stamp one round seconds apart."""
    heard = sorted(heard)

    def distance(moment: float) -> float:
        place = bisect.bisect(heard, moment)
        return min(abs(moment - near) for near in heard[max(place - 1, 0) : place + 1])

    unmatched = (Counter(rounds) - Counter(heard)).elements()
    return sorted(unmatched, key=distance, reverse=True)[: len(rounds) - len(heard)]


class Link:
    def __init__(self, trace: Trace, name: str) -> None:
        trace.check(name)
        self._trace, self.name = trace, name
        self._channels: list[tuple[list[Row], list[Row]]] = []  # its own rows, and the rounds
        for channel in trace.channels:
            heard = trace.heard(trace.senders[name], channel)
            self._channels.append((heard.get(name, []), max(heard.values(), key=len, default=[])))
        # On a channel without a row of its own, both readings give 0.
        self.rounds = sum(len(rounds) for own, rounds in self._channels if own)
        self.silent_rounds = self.rounds - sum(len(own) for own, _ in self._channels)
        self.lacks_a_channel = not all(own for own, _ in self._channels)

    def __str__(self) -> str:
        return f"{self._trace.path}" + (f": link {printable(self.name)}" if self.name else "")

    def mu(self, silence: Silence) -> tuple[float, ...]:
        return tuple(
            math.fsum(row.pdr for row in own) / (len(rounds if silence == "lost" else own) or 1)
            for own, rounds in self._channels
        )

    def _timed_rows(self, silence: Silence) -> list[tuple[list[Row], list[Row]]]:
        """Each channel's own rows, and its rounds if a replay needs their times."""
        return [
            (own, rounds if silence == "lost" and 0 < len(own) < len(rounds) else [])
            for own, rounds in self._channels
        ]

    def times(self, silence: Silence) -> dict[str, int]:
        """The times that a replay has to read, each with a line that has it."""
        channels = self._timed_rows(silence)
        return {row.when: row.line for own, rounds in channels for row in reversed(own + rounds)}

    def measurements(self, silence: Silence, moments: dict[str, float]) -> list[_Measurement]:
        timed = []
        for channel, (own, rounds) in enumerate(self._timed_rows(silence)):
            timed += [_Measurement(moments[row.when], row.line, channel, row.pdr) for row in own]
            if rounds:
                silent = _silent_moments(*([moments[r.when] for r in of] for of in (own, rounds)))
                timed += [_Measurement(moment, 0, channel, 0.0) for moment in silent]
        timed.sort()
        self._check_times(timed)
        return timed

    def _check_times(self, timed: list[_Measurement]) -> None:
        held = {(each.moment, each.channel): each.pdr for each in timed}
        hidden = sum(each.pdr != held[each.moment, each.channel] for each in timed)
        if len(held) > len({each.channel for each in timed}):
            if hidden:
                log.warning(
                    "warning: %s has %d measurements with the same time as a later one of their "
                    "channel; the replay leaves them out",
                    *(self, hidden),
                )
        elif hidden:
            raise InputError(
                f"{self} has one time for all of a channel's rows, so there is nothing to replay; "
                "give each row its time of day, or leave out --k7-replay"
            )
        else:
            log.warning("warning: %s has one time per channel, so there is nothing to replay", self)


def _parted_by_spaces(text: str) -> list[str]:
    """Only where every word is a link, since "1 : 21" is one, and a node's name may have spaces."""
    words = text.split()
    return words if words and all(re.search(".(:|->|→).", word) for word in words) else [text]


def read_links(path: Path, wanted: str, timed: bool = True) -> tuple[Trace, list[Link]]:
    """The links of "1:21", "1:21,5:21" or "*:21", from one pass. A replay needs them `timed`."""
    parts = re.split("[,;]", wanted.strip(",; ")) if re.search("[:>→]", wanted) else [wanted]
    names = [link_name(link) for part in parts for link in _parted_by_spaces(part)]

    @functools.cache
    def kept(sender: str, link: str) -> Kept:
        if not any(name.startswith((f"{sender}:", "*:")) for name in names):
            return "nothing"
        return "rows" if timed or link in names or "*" + link[len(sender) :] in names else "count"

    trace = Trace(path, kept)
    found = []
    for name in names:
        into = [each for each, src in trace.senders.items() if "*" + each[len(src) :] == name]
        found += sorted(into, key=link_order) or [name]
        if len(found) > limits.MAX_SOURCES:
            raise InputError(f"link names more than the limit of {limits.MAX_SOURCES:,} sources")
    return trace, [Link(trace, name) for name in found]


def replay(trace: Trace, links: list[Link], silence: Silence, slots: int) -> list[tuple[int, Rows]]:
    """Slot 1 and each slot that changes anything, with every link's μ from then on.

    The links share one clock, stretched over the run. A value holds until its channel's next.
    """
    if "datetime" not in trace.columns:
        raise InputError(
            f"{trace.path} has no column datetime, so there is nothing to replay; "
            "leave out --k7-replay"
        )
    lines = {when: line for link in links for when, line in link.times(silence).items()}
    moments = read_times(trace.path, lines)
    timed = sorted(
        (each, place)
        for place, link in enumerate(links)
        for each in link.measurements(silence, moments)
    )
    start = timed[0][0].moment
    span = timed[-1][0].moment - start or 1
    mu = [[0.0] * len(trace.channels) for _ in links]
    for each, place in reversed(timed):
        mu[place][each.channel] = each.pdr
    steps: list[tuple[int, Rows]] = []
    for slot, together in itertools.groupby(
        timed, key=lambda entry: 1 + round((entry[0].moment - start) / span * (slots - 1))
    ):
        for each, place in together:
            mu[place][each.channel] = each.pdr
        rows = tuple(map(tuple, mu))
        if not steps or rows != steps[-1][1]:
            steps.append((slot, rows))
        if links[1:] and len(steps) * len(links) * len(trace.channels) > limits.MAX_REPLAY_VALUES:
            raise InputError(
                f"a replay of {len(links)} links is over the limit of {limits.MAX_REPLAY_VALUES:,} "
                "values of mu; take fewer links or slots, or leave out --k7-replay"
            )
    return steps
