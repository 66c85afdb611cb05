"""What a reader of a run's metrics should know before quoting them.

Regret grows with the square of a streak of missed slots, so one short stall can outweigh all that
the policy did. A small share of misses is therefore not enough to pass without a warning.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from monitor.metrics.run_counter import RunCounter
from monitor.summaries.gateway_warnings import gateway_warnings
from shared.config.policy_spec import GATEWAY
from shared.limits import MAX_FEEDBACK_DELAY
from shared.protocol.topics import describe_source

_TOLERATED_SHARE = 0.01
_TOLERATED_STREAK = 5
_SOURCES_NAMED = 10
NOTHING_TO_PLAY = "feedback_delay is as long as the run, so no source had a slot to play"
TOO_SLOW_FOR_ANY_DELAY = "a decision takes longer than a slot, so no feedback_delay can help"
BEYOND_ANY_DELAY = f"answers came over {MAX_FEEDBACK_DELAY:,} slots late, beyond any feedback_delay"
MEDIUM_MAY_STARVE = "; the cause may be the medium, and not a policy"
CAVEATS = {
    "unseeded": "draws from a global or unseeded random generator, so the seed does not fix its "
    "results; draw from self.rng",
    "shared": "shares state with other sources through a class attribute or a global, which it "
    "could not over MQTT; keep its state on self, from setup()",
}
_STARVED_SLOTS, _STARVED_RATIO = 200, 20  # the least age, in slots and over the oracle's


def times(count: int) -> str:
    return "once" if count == 1 else f"{count:,} times"


def missed_by_fault(metrics: dict[str, Any]) -> list[int]:
    """Each source's missed slots, less those in which it was idle."""
    return [missed - idle for missed, idle in zip(metrics["missed"], metrics["idle"], strict=True)]


def run_warnings(summary: dict[str, Any], counter: RunCounter, is_old: bool) -> Iterator[str]:
    """An old run gets no warning about devices or delays."""
    yield from (f"source {m}'s policy {CAVEATS[kind]}" for kind, m in counter.caveats.items())
    yield from _record_warnings(summary, counter)
    yield from gateway_warnings(summary, counter.event_counts)
    summary = _without_downtime(summary, counter.misses.while_down.tolist())
    if not is_old:
        yield from _device_warnings(summary, counter)
    missed, streaks = missed_by_fault(summary), counter.misses.longest.tolist()
    yield from _first_few(
        (_about_source(summary, m + 1, missed[m], streaks[m]) for m in range(len(missed))),
        "sources missed slots, were starved or restarted; "
        "see 'miss_rate', 'starved' and 'agents' in summary.json",
    )
    if not is_old:
        yield from _delay_warnings(summary, counter)
    unapplied = len(counter.scenario.faults) - counter.event_counts["fault"]
    if summary["complete"] and unapplied:
        yield f"{unapplied} of the scenario's faults were not applied in time"


def _first_few(by_source: Iterable[Iterable[str]], about_the_rest: str) -> Iterator[str]:
    """The warnings of the first sources that have any, and one line for the other sources."""
    troubled = [found for found in map(list, by_source) if found]
    for found in troubled[:_SOURCES_NAMED]:
        yield from found
    if unnamed := len(troubled[_SOURCES_NAMED:]):
        yield f"{unnamed} more of the {about_the_rest}"


def _without_downtime(summary: dict[str, Any], while_down: list[int]) -> dict[str, Any]:
    """Sources are not blamed for slots that they missed while the channel broker was down."""
    missed = [total - down for total, down in zip(summary["missed"], while_down, strict=True)]
    starved = [m for m in summary["starved"] if while_down[m - 1] < summary["max_aoi"][m - 1] / 2]
    return summary | {"missed": missed, "starved": starved}


def _has_own_medium(summary: dict[str, Any]) -> bool:
    """Whether a user's class plays inside the channel broker, where it also takes time."""
    return summary["medium"] not in (None, GATEWAY)


def _record_warnings(summary: dict[str, Any], counter: RunCounter) -> Iterator[str]:
    restarts, misses = counter.event_counts["broker-back"], counter.misses
    if misses.while_down.any():
        yield (
            f"the channel broker was down {times(restarts)}, for {misses.slots_down} slots; the "
            f"{misses.while_down.sum()} attempts missed in them are not the sources' fault"
        )
    if restarts and not summary["slot_ms"]:
        unchanged = "no earlier slot's" if summary["medium"] else "no slot's"
        yield (
            f"the channel broker was down {times(restarts)}; {unchanged} outcome changed, but the "
            "pause counts in the run's duration, its speed and the ages in milliseconds"
        )
    if restarts and _has_own_medium(summary):
        again = f" (and again {times(restarts - 1)})" * (restarts > 1)
        yield (
            f"a new instance of the medium played from slot {counter.resumed_at[0]}{again}, "
            "because the channel broker was restarted; the seed may not repeat this run"
        )
    if summary["feedback_delay"] >= summary["planned_slots"]:
        yield NOTHING_TO_PLAY
    if gaps := summary["gaps"]:
        lost = sum(last - first + 1 for first, last in gaps)
        unknown = "; the regret is therefore unknown" if summary["oracle"] else ""
        yield f"{lost} slots, from slot {gaps[0][0]}, were played but not recorded{unknown}"
    if lateness := summary["timing"]["lateness_ms"]:
        overruns, slots = summary["timing"]["overrun_slots"], summary["slots"]
        stalled = lateness["max"] > _TOLERATED_STREAK * summary["slot_ms"]
        if stalled or overruns > _TOLERATED_SHARE * slots:
            who = "the medium or this computer" if _has_own_medium(summary) else "this computer"
            yield (
                f"{who} could not keep the pace: {overruns} of {slots} slots closed over "
                f"half a slot late (at worst {lateness['max']:,.1f} ms), so it may have caused "
                "missed slots"
            )
        if outages := counter.event_counts["server-back"]:
            yield f"the MQTT server was lost {times(outages)}, and slots were missed meanwhile"
    rejected = summary["rejected"].items()
    if refused := sum(sum(counts.values()) for sender, counts in rejected if sender != GATEWAY):
        yield f"{refused} messages were refused; 'rejected' in summary.json says why"


class DelayAdvice(NamedTuple):
    delay: int
    serves_all: bool  # whether every late answer would have been in time
    unanswered: int  # the slots that those sources never answered, or 0 if they are few


def _late_sources(counter: RunCounter) -> dict[int, bool]:
    """The index of each source with late answers, and whether it decides slower than a slot."""
    decision, slot_ms = counter.timing.decision, counter.scenario.slot_ms or math.inf
    late = counter.timing.late.nonzero()[0].tolist()
    times = {m: decision.percentiles(slice(m, m + 1)) for m in late}
    return {m: bool(each and each["p50"] > slot_ms) for m, each in times.items()}


def delay_needed(metrics: dict[str, Any], counter: RunCounter) -> DelayAdvice | None:
    """The feedback_delay that would help the sources that late answers cost too many slots.

    An absence is not a slow link, and no delay helps a source that falls ever further behind.
    """
    missed, late = missed_by_fault(metrics), counter.timing.late
    slow = [
        m + 1
        for m, is_too_slow in _late_sources(counter).items()
        if not is_too_slow
        and not counter.agents[m]["absences"]
        and _are_too_many(metrics, missed[m], counter.misses.longest[m])
    ]
    if not slow or not (needed := counter.timing.delays_needed):
        return None
    for_most, for_all = (needed.smallest(slow, share) for share in (_TOLERATED_SHARE, 0))
    delay = for_most if for_most > counter.scenario.feedback_delay else for_all
    unanswered = int(sum(missed[m - 1] - late[m - 1] for m in slow))
    are_many = unanswered > _TOLERATED_SHARE * metrics["slots"] * len(slow)
    return DelayAdvice(delay, delay == for_all, unanswered * are_many)


def _delay_warnings(summary: dict[str, Any], counter: RunCounter) -> Iterator[str]:
    if any(_late_sources(counter).values()):
        yield TOO_SLOW_FOR_ANY_DELAY
    if not (advice := delay_needed(summary, counter)):
        return
    if advice.delay > MAX_FEEDBACK_DELAY:
        yield BEYOND_ANY_DELAY
        return
    served = "all" if advice.serves_all else f"{1 - _TOLERATED_SHARE:.0%}"
    yield (
        f"answers came late: use longer slots, or set feedback_delay = {advice.delay} "
        f"(--feedback-delay {advice.delay}). Then {served} of the answers would be in time"
    ) + (
        f". No delay helps with the {advice.unanswered} slots that were never answered, which "
        "happens when a message to the source is lost or overtaken by the next"
    ) * bool(advice.unanswered)


def is_shut_out(peak_age: int, longest_streak: int) -> bool:
    """Whether other sources caused a starved source's age, and not its own missed slots."""
    return longest_streak < peak_age / 2


def _are_too_many(summary: dict[str, Any], missed: int, longest_streak: int) -> bool:
    return bool(missed > _TOLERATED_SHARE * summary["slots"] or longest_streak > _TOLERATED_STREAK)


def _about_source(
    summary: dict[str, Any], source: int, missed: int, longest_streak: int
) -> Iterator[str]:
    agent, late = (summary[key][source - 1] for key in ("agents", "late"))
    if agent["absences"]:
        yield f"source {source} was gone {times(agent['absences'])} and missed {missed} slots"
    elif _are_too_many(summary, missed, longest_streak):
        medium = ", the medium" * _has_own_medium(summary)
        cause = "the source or its link"
        if not summary["virtual_time"]:
            cause = f"the source, its link{medium} or this computer"
        why = f". {late} answers came late, because {cause} was too slow" * bool(late)
        yield f"source {source} missed {missed} slots, up to {longest_streak} in a row{why}"
    peak, oracle = (summary[key][source - 1] for key in ("max_aoi", "oracle_max_aoi"))
    if source in summary["starved"] and is_shut_out(peak, longest_streak):
        text = f"source {source} was starved (kept from delivering): its age reached {peak:,} slots"
        if oracle:
            only = "an estimated" if summary["regret_is_estimate"] else "only"
            text += f", but with the oracle it would have reached {only} {oracle:,}"
        yield text + (MEDIUM_MAY_STARVE if summary["medium"] else "")
    if agent["restarts"]:
        yield f"source {source} restarted {times(agent['restarts'])} and forgot what it had learned"


def _device_warnings(summary: dict[str, Any], counter: RunCounter) -> Iterator[str]:
    """Name the mistakes that the record shows in outside agents."""
    devices = range(counter.scenario.built_in + 1, counter.scenario.sources + 1)
    if not all(counter.agents[source - 1]["name"] for source in devices):
        yield from (f"refused a message from {detail}" for detail in counter.refusals.get(None, []))
    yield from _first_few(
        (_about_device(summary, counter, source) for source in devices),
        "devices seem to have a bug; see 'pulls' and 'rejected' in summary.json",
    )


def _about_device(summary: dict[str, Any], counter: RunCounter, source: int) -> Iterator[str]:
    scenario, world = counter.scenario, counter.metrics.world
    refusals = counter.refusals.get(source, [])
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


def starved_sources(metrics: dict[str, Any], longest_wait: int = 0) -> list[int]:
    """The sources that were shut out for far longer than their channels explain.

    Weak channels, outages and long waits for a turn raise the oracle's age too, so they do not
    count. A sweep stored without peak ages is judged by its mean ages. Without an oracle, the
    measure is the age that taking turns on perfect channels would give, after `longest_wait`.
    """
    key = "max_aoi" if "max_aoi" in metrics else "mean_aoi"
    # The oracle knows the good channels, and a source must first find them. In a crowd it also
    # never collides, where random access, which starves nobody, takes e times as long.
    sources, channels = len(metrics[key]), len(metrics["pulls"][0])
    channels_each = channels / sources
    allowance = channels_each if channels_each >= 1 else math.e
    if metrics["oracle"] is None:
        turn = math.ceil(sources / channels)
        limit = longest_wait + max(_STARVED_SLOTS, _STARVED_RATIO * allowance * turn)
        return [source for source, age in enumerate(metrics[key], 1) if age and age > limit]
    ages = zip(metrics[key], metrics[f"oracle_{key}"], strict=True)
    return [
        source
        for source, (age, oracle) in enumerate(ages, 1)
        if oracle and age > max(_STARVED_SLOTS, _STARVED_RATIO * allowance * oracle)
    ]
