"""Turns the links of a k7 connectivity trace into μ: a mean, or a replay of its changes.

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
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from aoi_testbed.inputs.k7.times import read_times
from aoi_testbed.inputs.k7.trace import Kept, Row, Trace, link_name, link_order
from shared import limits
from shared.config.fields import Rows, Silence
from shared.config.scenario import MuChange, Scenario, build_scenario
from shared.errors import InputError, printable
from shared.system.files import user_path

log = logging.getLogger(__name__)

TRACE_KEYS = ("k7", "link", "k7_replay", "k7_silence")

Measure = Callable[[Scenario], dict[str, Any]]


class _Measurement(NamedTuple):
    time: float
    line: int
    channel: int  # an index into the trace's channels
    pdr: float


def _silent_times(heard: list[float], rounds: list[float]) -> list[float]:
    """The rounds farthest from any that was heard: receivers stamp one round seconds apart."""
    heard = sorted(heard)

    def distance(time: float) -> float:
        index = bisect.bisect(heard, time)
        return min(abs(time - near) for near in heard[max(index - 1, 0) : index + 1])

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

    def measurements(self, silence: Silence, times: dict[str, float]) -> list[_Measurement]:
        timed = []
        for channel, (own, rounds) in enumerate(self._timed_rows(silence)):
            timed += [_Measurement(times[row.when], row.line, channel, row.pdr) for row in own]
            if rounds:
                silent = _silent_times(*([times[r.when] for r in of] for of in (own, rounds)))
                timed += [_Measurement(time, 0, channel, 0.0) for time in silent]
        timed.sort()
        self._check_times(timed)
        return timed

    def _check_times(self, timed: list[_Measurement]) -> None:
        latest = {(each.time, each.channel): each.pdr for each in timed}
        overwritten = sum(each.pdr != latest[each.time, each.channel] for each in timed)
        if len(latest) > len({each.channel for each in timed}):
            if overwritten:
                log.warning(
                    "warning: %s has %d measurements with the same time as a later one of their "
                    "channel; the replay leaves them out",
                    *(self, overwritten),
                )
        elif overwritten:
            raise InputError(
                f"{self} has one time for all of a channel's rows, so there is nothing to replay; "
                "give each row its time of day, or leave out --k7-replay"
            )
        else:
            log.warning("warning: %s has one time per channel, so there is nothing to replay", self)


def _split_at_spaces(text: str) -> list[str]:
    """Splits only if every word is a link: "1 : 21" is one link, and a name may have spaces."""
    words = text.split()
    return words if words and all(re.search(".(:|->|→).", word) for word in words) else [text]


def read_links(path: Path, wanted: str, timed: bool = True) -> tuple[Trace, list[Link]]:
    """The links of "1:21", "1:21,5:21" or "*:21", from one pass. A replay needs them `timed`."""
    parts = re.split("[,;]", wanted.strip(",; ")) if re.search("[:>→]", wanted) else [wanted]
    names = [link_name(link) for part in parts for link in _split_at_spaces(part)]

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
    times = read_times(trace.path, lines)
    timed = sorted(
        (each, index)
        for index, link in enumerate(links)
        for each in link.measurements(silence, times)
    )
    start = timed[0][0].time
    span = timed[-1][0].time - start or 1
    mu = [[0.0] * len(trace.channels) for _ in links]
    for each, index in reversed(timed):
        mu[index][each.channel] = each.pdr
    steps: list[tuple[int, Rows]] = []
    for slot, together in itertools.groupby(
        timed, key=lambda entry: 1 + round((entry[0].time - start) / span * (slots - 1))
    ):
        for each, index in together:
            mu[index][each.channel] = each.pdr
        rows = tuple(map(tuple, mu))
        if not steps or rows != steps[-1][1]:
            steps.append((slot, rows))
        if links[1:] and len(steps) * len(links) * len(trace.channels) > limits.MAX_REPLAY_VALUES:
            raise InputError(
                f"a replay of {len(links)} links is over the limit of {limits.MAX_REPLAY_VALUES:,} "
                "values of mu; take fewer links or slots, or leave out --k7-replay"
            )
    return steps


def measured_channels(asked: Scenario) -> dict[str, Any]:
    """The settings that the trace gives. All sources share a single link, unless * found it."""
    wanted = asked.link or ""
    trace, links = read_links(user_path(asked.k7 or ""), wanted, timed=asked.k7_replay)
    # A trace that writes down a pdr of 0 anywhere would have done so for a silent round.
    silence = asked.k7_silence or ("unknown" if trace.has_zero else "lost")
    _log_silent_rounds(links, silence)
    is_shared = len(links) == 1 and "*" not in wanted

    def stage(rows: Rows) -> dict[str, Any]:
        return {"mu": rows[0]} if is_shared else {"source_mu": rows}

    if not is_shared and (lacking := [link.name for link in links if link.lacks_a_channel]):
        names = printable(" ".join(lacking), 200)
        log.info("%s: mu is 0 on the channels for which these have no row: %s", trace.path, names)
    if not asked.k7_replay:
        return stage(tuple(link.mu(silence) for link in links)) | {"k7_silence": silence}
    (_, first), *later = replay(trace, links, silence, asked.slots)
    changes = [MuChange(slot=slot, **stage(rows)) for slot, rows in later]
    return stage(first) | {"mu_changes": changes, "k7_silence": silence}


def with_channels(settings: dict[str, Any], measure: Measure = measured_channels) -> dict[str, Any]:
    """Adds the channels of the trace, if the settings name one."""
    given = settings.keys() & set(TRACE_KEYS)
    if "k7" not in given:
        if given:
            raise InputError(f"{min(given)} needs a trace: give --k7 FILE")
        return settings
    asked = build_scenario({key: settings[key] for key in settings.keys() & {*given, "slots"}})
    if asked.k7_replay and settings.get("mu_changes"):
        raise InputError("k7_replay and mu_changes both change mu; give one of them")
    measured = measure(asked)
    if (links := len(measured.get("source_mu", ()))) and "sources" in settings:
        sources = build_scenario({"sources": settings["sources"]}).sources
        if sources != links:
            raise InputError(f"link names {links} links for {sources} sources; leave out sources")
    return settings | measured


def _log_silent_rounds(links: list[Link], silence: Silence) -> None:
    silent = [link for link in links if link.silent_rounds]
    if not silent:
        return
    done, other = {
        "lost": ("count as pdr 0", "unknown leaves them out"),
        "unknown": ("are left out", "lost counts them as pdr 0"),
    }[silence]
    log.info(
        "%s no row in %d of %s %d rounds. They %s (k7_silence = %s); --k7-silence %s",
        f"{len(silent)} links have" if silent[1:] else f"{silent[0]} has",
        sum(link.silent_rounds for link in silent),
        "their senders'" if silent[1:] else "its sender's",
        *(sum(link.rounds for link in silent), done, silence, other),
    )
