"""What a reader of a run's figures should know before quoting them.

Regret grows with the square of a streak of missed slots, so one short stall can outweigh all that
the policy did. A small share of misses is therefore not enough to pass without a warning.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from monitor.metrics.timing import DelaysNeeded
from shared.limits import MAX_FEEDBACK_DELAY

_TOLERATED_SHARE = 0.01
_TOLERATED_STREAK = 5
_SOURCES_NAMED = 10
NOTHING_TO_PLAY = "feedback_delay is as long as the run, so no source had a slot to play"
TOO_SLOW_FOR_ANY_DELAY = "a decision takes longer than a slot, which no feedback_delay makes up for"
BEYOND_ANY_DELAY = f"answers came over {MAX_FEEDBACK_DELAY:,} slots late, beyond any feedback_delay"
CAVEATS = {
    "unseeded": "draws from a global or unseeded random generator, so the seed does not fix its "
    "results; draw from self.rng",
    "shared": "shares state with other sources through a class attribute or a global, which it "
    "could not over MQTT; keep its state on self, from setup()",
}


class Downtime(NamedTuple):
    """What the channel broker's outages cost a run in real time."""

    outages: int
    slots: int
    missed: list[int]  # by each source, in those slots


def without_downtime(summary: dict[str, Any], downtime: Downtime) -> dict[str, Any]:
    """The summary as far as the sources answer for it."""
    missed = [all_ - down for all_, down in zip(summary["missed"], downtime.missed, strict=True)]
    starved = [
        m for m in summary["starved"] if downtime.missed[m - 1] < summary["max_aoi"][m - 1] / 2
    ]
    return summary | {"missed": missed, "starved": starved}


def missed_by_fault(figures: dict[str, Any]) -> list[int]:
    return [missed - idle for missed, idle in zip(figures["missed"], figures["idle"], strict=True)]


def record_warnings(summary: dict[str, Any], outages: int, downtime: Downtime) -> Iterator[str]:
    if any(downtime.missed):
        yield (
            f"the channel broker was down {downtime.outages}×, over {downtime.slots} slots; the "
            f"{sum(downtime.missed)} attempts missed in them are not the sources' fault"
        )
    if downtime.outages and not summary["slot_ms"]:
        yield (
            f"the channel broker was down {downtime.outages}×; that changes no slot, but counts in "
            "the run's seconds, its speed and the ages in milliseconds"
        )
    if summary["feedback_delay"] >= summary["planned_slots"]:
        yield NOTHING_TO_PLAY
    if gaps := summary["gaps"]:
        lost = sum(last - first + 1 for first, last in gaps)
        yield (
            f"{lost} slots, from slot {gaps[0][0]}, were played but not recorded; "
            "regret cannot be known beyond that"
        )
    if lateness := summary["timing"]["lateness_ms"]:
        overruns, slots = summary["timing"]["overrun_slots"], summary["slots"]
        stalled = lateness["max"] > _TOLERATED_STREAK * summary["slot_ms"]
        if stalled or overruns > _TOLERATED_SHARE * slots:
            yield (
                f"the host could not keep the pace: {overruns} of {slots} slots closed over half a "
                f"slot late (at worst {lateness['max']:,.1f} ms), so misses may be its fault"
            )
        if outages:
            yield f"the MQTT server was lost {outages}×, and slots were missed meanwhile"
    if refused := sum(sum(counts.values()) for counts in summary["rejected"].values()):
        yield f"{refused} messages were refused; the summary's 'rejected' says why"


def source_warnings(summary: dict[str, Any], longest_streaks: list[int]) -> Iterator[str]:
    """Of a crowd, only the first few sources are named."""
    each = enumerate(zip(missed_by_fault(summary), longest_streaks, strict=True), 1)
    troubled = [found for source, misses in each if (found := [*_about(summary, source, *misses)])]
    for found in troubled[:_SOURCES_NAMED]:
        yield from found
    if unnamed := len(troubled[_SOURCES_NAMED:]):
        yield (
            f"{unnamed} more of the sources missed slots, were starved or restarted; "
            "see the summary's 'miss_rate', 'starved' and 'agents'"
        )


class DelayAdvice(NamedTuple):
    delay: int
    serves_all: bool  # of the late answers
    unanswered: int  # slots of the same sources, if they are many


def _cannot_keep_up(summary: dict[str, Any], decision_ms: float) -> bool:
    return bool(decision_ms > summary["slot_ms"])


def delay_needed(
    summary: dict[str, Any],
    longest_streaks: list[int],
    decisions_ms: list[float],
    needed: DelaysNeeded,
) -> DelayAdvice | None:
    """For the sources that late answers cost too many slots.

    An absence is not a slow link, and no delay serves a source that falls ever further behind.
    """
    missed, late = missed_by_fault(summary), summary["late"]
    slow = [
        index + 1
        for index, streak in enumerate(longest_streaks)
        if late[index]
        and not summary["agents"][index]["absences"]
        and not _cannot_keep_up(summary, decisions_ms[index])
        and _are_too_many(summary, missed[index], streak)
    ]
    if not slow:
        return None
    for_most, for_all = (needed.smallest(slow, share) for share in (_TOLERATED_SHARE, 0))
    delay = for_most if for_most > summary["feedback_delay"] else for_all
    unanswered = int(sum(missed[m - 1] - late[m - 1] for m in slow))
    are_many = unanswered > _TOLERATED_SHARE * summary["slots"] * len(slow)
    return DelayAdvice(delay, delay == for_all, unanswered * are_many)


def delay_warnings(
    summary: dict[str, Any], longest_streaks: list[int], needed: DelaysNeeded
) -> Iterator[str]:
    spreads = summary["timing"]["decision_ms_by_source"]
    decisions_ms = [spread["p50"] if spread else 0.0 for spread in spreads]
    each = zip(decisions_ms, summary["late"], strict=True)
    if any(late and _cannot_keep_up(summary, decision_ms) for decision_ms, late in each):
        yield TOO_SLOW_FOR_ANY_DELAY
    if not (advice := delay_needed(summary, longest_streaks, decisions_ms, needed)):
        return
    if advice.delay > MAX_FEEDBACK_DELAY:
        yield BEYOND_ANY_DELAY
        return
    served = "all" if advice.serves_all else f"{1 - _TOLERATED_SHARE:.0%}"
    yield (
        f"answers came late: feedback_delay = {advice.delay} is the smallest at which {served} of "
        "them would have been in time"
    ) + (
        f". No delay mends the {advice.unanswered} slots that were never answered, as when an "
        "outcome is lost or overtaken by the next"
    ) * bool(advice.unanswered)


def is_shut_out(peak_age: int, longest_streak: int) -> bool:
    """Whether a starved source has the others to blame. If not, its misses are the news."""
    return longest_streak < peak_age / 2


def _are_too_many(summary: dict[str, Any], missed: int, longest_streak: int) -> bool:
    return bool(missed > _TOLERATED_SHARE * summary["slots"] or longest_streak > _TOLERATED_STREAK)


def _about(summary: dict[str, Any], source: int, missed: int, longest_streak: int) -> Iterator[str]:
    agent, late = (summary[key][source - 1] for key in ("agents", "late"))
    if agent["absences"]:
        yield f"source {source} was gone {agent['absences']}× and missed {missed} slots"
    elif _are_too_many(summary, missed, longest_streak):
        why = f"; {late} came late, so it, its link or the host did not keep the pace" * bool(late)
        yield f"source {source} missed {missed} slots, up to {longest_streak} in a row{why}"
    peak, oracle = (summary[key][source - 1] for key in ("max_aoi", "oracle_max_aoi"))
    if source in summary["starved"] and is_shut_out(peak, longest_streak):
        yield (
            f"source {source} was starved: its age reached {peak:,} slots, "
            f"and under the oracle only {oracle:,}"
        )
    if agent["restarts"]:
        yield f"source {source} restarted {agent['restarts']}× with fresh statistics"
