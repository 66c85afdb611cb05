"""Warnings that name a mistake in an outside agent, from what the record shows of it."""

from collections.abc import Iterator
from typing import Any

from shared.model.world import World
from shared.protocol.topics import describe_source

_DEVICES_NAMED = 10

Refusals = dict[int | None, list[str]]  # the first of each kind, by source; None for strangers


def device_warnings(summary: dict[str, Any], world: World, refusals: Refusals) -> Iterator[str]:
    scenario = world.scenario
    devices = range(scenario.built_in + 1, scenario.sources + 1)
    if not all(summary["agents"][source - 1]["name"] for source in devices):
        yield from (f"refused a message from {detail}" for detail in refusals.get(None, []))
    each = ([*_about(summary, world, source, refusals.get(source, []))] for source in devices)
    troubled = [found for found in each if found]
    for found in troubled[:_DEVICES_NAMED]:
        yield from found
    if unnamed := len(troubled[_DEVICES_NAMED:]):
        yield f"{unnamed} more of the devices seem mistaken; see 'pulls' and 'rejected'"


def _about(
    summary: dict[str, Any], world: World, source: int, refusals: list[str]
) -> Iterator[str]:
    scenario = world.scenario
    agent, pulls, idle, late = (summary[k][source - 1] for k in ("agents", "pulls", "idle", "late"))
    who = describe_source(source, agent["name"])
    yield from (f"refused a message from {who}: {detail}" for detail in refusals)
    waited = world.sleeps[source - 1] + scenario.feedback_delay
    asked, chose_idle = summary["slots"] - waited, max(idle - waited, 0)
    valid = sum(pulls) + chose_idle
    if asked > 0 and not valid:
        if refusals:
            why = "its messages were refused"
        elif late:
            why = f"{late} came late"
        else:
            why = (
                "it answered no outcome. It may have stopped, kept an earlier run's welcome, "
                "or not subscribed to its topic"
            )
        yield f"{who} made no valid attempt in the whole run: {why}"
    # Within one round of turns, a right agent may not have reached the last channel yet.
    elif chose_idle and not pulls[-1] and valid > max(scenario.sources, scenario.channels):
        yield (
            f"{who} chose channel 0 in {chose_idle} slots and never channel {len(pulls)}, so it "
            "may count channels from 0. They count from 1, and 0 sends nothing"
        )
