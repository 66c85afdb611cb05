"""Measured channels from a k7 connectivity trace: a JSON header line, then CSV."""

import logging
from collections.abc import Callable
from typing import Any

from aoi_testbed.inputs.k7.links import Link, read_links, replay
from shared.config.scenario import MuChange, Rows, Scenario, Silence, build_scenario
from shared.errors import InputError, printable
from shared.system.files import user_path

log = logging.getLogger(__name__)

TRACE_KEYS = ("k7", "link", "k7_replay", "k7_silence")

Measure = Callable[[Scenario], dict[str, Any]]


def measured_channels(asked: Scenario) -> dict[str, Any]:
    """The settings that the trace gives. All sources share a single link, unless * found it."""
    wanted = asked.link or ""
    trace, links = read_links(user_path(asked.k7 or ""), wanted, timed=asked.k7_replay)
    # A trace that writes down a pdr of 0 anywhere would have done so for a silent round.
    silence = asked.k7_silence or ("unknown" if trace.has_zero else "lost")
    _tell_of_silence(links, silence)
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
    """With the channels of the trace, if the settings name one."""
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


def _tell_of_silence(links: list[Link], silence: Silence) -> None:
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
