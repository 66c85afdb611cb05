"""A run's summary for people: the same words in a terminal, a log and a report."""

import statistics
import textwrap
from collections.abc import Iterable
from typing import Any

from monitor.metrics.per_source import SOURCE_METRICS, SourceMetric
from monitor.summaries.run_warnings import CAVEATS, missed_by_fault, times
from shared.config.scenario import Scenario
from shared.errors import printable
from shared.protocol.records import Event
from shared.protocol.topics import describe_source


def spread(values: Iterable[float | None]) -> tuple[float | None, float | None, float | None]:
    """The lowest, the median and the highest of those that are known."""
    known = [value for value in values if value is not None]
    return (min(known), statistics.median(known), max(known)) if known else (None, None, None)


def worst_first(summary: dict[str, Any]) -> list[int]:
    """The sources' indices by their share of the regret; without an oracle, of the total age."""
    weights = summary["weights"] or [1] * summary["sources"]
    ages = zip(weights, summary["mean_aoi"], summary["oracle_mean_aoi"], strict=True)
    shares = [weight * ((age or 0) - (oracle or 0)) for weight, age, oracle in ages]
    return sorted(range(len(shares)), key=lambda index: -shares[index])


NEGATIVE_REGRET = (
    "A negative regret means that the sources' ages were lower than the oracle's. "
    "An oracle is not the best possible schedule, and one run can be lucky."
)
AN_ORACLE = "an all-knowing scheduler (the oracle)"
ESTIMATE = (
    "With a medium, the oracle's ages and the regret are estimates: the oracle plays on seeded "
    "draws of the given mu, and not on the medium."
)
NO_ORACLE = "A medium without a mu has no oracle, and so no regret."
TERMS = (
    "Age counts the slots since a source last delivered an update.",
    "Regret is the age in excess of an oracle's, summed over all sources and slots.",
    "See docs/glossary.md for the other terms.",
)
_TIMES = {
    "response": "until a source's answer arrives",
    "decision": "the time that the policy spends choosing",
    "lateness": "how long after its deadline a slot closes",
}
_MOST_ROWS = 12
_WORST_ROWS = 5
_MOST_LISTED = 16
_LINE_CHARS = 100


def number(value: float | None, digits: int = 0) -> str:
    return "-" if value is None else f"{value:,.{digits}f}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def estimated(text: str, metrics: dict[str, Any]) -> str:
    """For a title or a value of the regret or an oracle, in a run's summary or a sweep's cell."""
    return f"{text} (estimate)" if metrics["regret_is_estimate"] else text


def oracle_notes(*results: dict[str, Any]) -> list[str]:
    """What a medium means for the regret of these runs or cells."""
    notes = {
        ESTIMATE: any(each["regret_is_estimate"] for each in results),
        NO_ORACLE: any(not each["oracle"] for each in results),
    }
    return [note for note, holds in notes.items() if holds]


def size_text(metrics: dict[str, Any]) -> str:
    """Takes a run's summary or a sweep's cell."""
    return f"{counted(metrics['sources'], 'source')}, {counted(metrics['channels'], 'channel')}"


def channel_model(scenario: Scenario) -> dict[str, Any]:
    """How a run's or a sweep's world differs from the paper's, for its summary."""
    return {
        "channels": scenario.channels,
        "medium": scenario.medium,
        "collision": None if scenario.medium else scenario.collision,
        "power_db": list(scenario.power_db),
        "capture_db": scenario.capture_db,
        "bursts": scenario.bursts.model_dump() if scenario.bursts else None,
        "mu_change_count": len(scenario.mu_changes),
        "source_mu": [list(row) for row in scenario.source_mu],
        "weights": list(scenario.weights),
        "hide": list(scenario.hide),
        "feedback_delay": scenario.feedback_delay,
    }


def _range_text(values: Iterable[float], digits: int) -> str:
    low, median, high = (f"{value:.{digits}g}" for value in spread(values))
    return f"{low} to {high}, median {median}" if low != high else f"all {low}"


def list_text(values: list[float], digits: int = 3) -> str:
    if len(values) > _MOST_LISTED:
        return _range_text(values, digits)
    return " ".join(f"{value:.{digits}g}" for value in values)


def channels_text(summary: dict[str, Any]) -> str:
    mu = list_text(summary["mu"])
    if rows := summary["source_mu"]:
        mu = f"per source, {_range_text((value for row in rows for value in row), 3)}"
    rule = summary["collision"]
    remarks = {
        f"changing {times(summary['mu_change_count'])}": summary["mu_change_count"],
        "less in bursts": summary["bursts"],
        f"collision rule {rule}": rule not in ("random-winner", None),
        f"power_db {list_text(summary['power_db'])}": rule == "capture",
        f"capture_db {summary['capture_db']:g}": rule == "capture",
    }
    return ", ".join([mu, *(text for text, holds in remarks.items() if holds)])


def medium_text(metrics: dict[str, Any]) -> str:
    return printable(metrics["medium"] or "", 200)


def _mu_text(summary: dict[str, Any]) -> str:
    if not summary["medium"]:
        return f"{channels_text(summary)} (each channel's success probability)"
    return f"{channels_text(summary)} (as given; only the oracle uses it)" if summary["mu"] else ""


def _measured_mu_text(shares: list[float | None]) -> str:
    if len(shares) <= _MOST_LISTED:
        return " ".join(number(share, 2) for share in shares)
    known = [share for share in shares if share is not None]
    return _range_text(known, 2) if known else "-"


def feedback_text(summary: dict[str, Any]) -> str:
    delay = summary["feedback_delay"]
    return f"{counted(delay, 'slot')} late" if delay else ""


def headline(summary: dict[str, Any]) -> str:
    if summary["complete"]:
        return f"Run complete: {summary['slots']:,} slots"
    stored = f"{summary['slots']:,} of {summary['planned_slots']:,} slots stored"
    return f"Run INCOMPLETE: {stored} ({summary['stopped']})"


def verdict(summary: dict[str, Any]) -> str:
    """One sentence on how the run went."""
    weights = summary["weights"] or [1] * summary["sources"]
    ages = zip(weights, summary["mean_aoi"], summary["oracle_mean_aoi"], strict=True)
    if not (played := [each for each in ages if each[0] and each[1] is not None]):
        return "No age was recorded."
    weights, ours, oracles = zip(*played, strict=True)
    age = statistics.fmean(ours, weights)
    text = f"The {'weighted ' * bool(summary['weights'])}mean age was {age:,.3f} slots"
    if not summary["oracle"]:
        return f"{text}."
    if None in oracles:
        return f"{text}, in the part of the run that was recorded."
    oracle = estimated(f"{statistics.fmean(oracles, weights):,.3f}", summary)
    return f"{text}; {AN_ORACLE} would have had {oracle}."


def oracle_title(name: str, summary: dict[str, Any]) -> str:
    is_heuristic = name == "best-rotation" and not summary["best_rotation_exact"]
    return f"{name} (a heuristic order)" if is_heuristic else name


def distinct_oracles(metrics: dict[str, Any]) -> list[str]:
    """The oracles to show for a run or a cell: its own, then others that have a regret.

    With one μ and equal weights max-weight is oldest-first, and only one of the two is named.
    """
    own, regrets = metrics["oracle"], metrics["regret_against"]
    if not own:
        return []
    names = [own, *(name for name in regrets if name != own and regrets[name] is not None)]
    twin = "oldest-first" if own == "max-weight" else "max-weight"
    are_twins = regrets["max-weight"] == regrets["oldest-first"]
    return [name for name in names if name != twin or not are_twins]


def _regret_text(summary: dict[str, Any]) -> str:
    texts = [
        estimated(number(summary["regret_against"][name]), summary)
        + f" against {oracle_title(name, summary)}"
        for name in distinct_oracles(summary)
    ]
    return "".join(texts[:1]) + f" (other oracles: {'; '.join(texts[1:])})" * (len(texts) > 1)


def _total_age_text(summary: dict[str, Any]) -> str:
    ours, oracle = summary["total_aoi"], summary["oracle_total_aoi"]
    text = f"{number(ours, 3)} (the {'weighted ' * bool(summary['weights'])}mean ages added up)"
    if oracle:
        text += f"; the {summary['oracle']} oracle had {number(oracle, 3)}"
        text += f", a ratio of {ours / oracle:,.3f}"
        return estimated(text, summary)
    return text


def _wasted_text(summary: dict[str, Any]) -> str:
    wasted, sources = summary["wasted"], summary["sources"]
    parts = [f"{counted(wasted['lost_collisions'], 'attempt')} lost a collision"]
    if wasted["outside_best"] is not None and sources < len(summary["mu"]):
        best = "channel" if sources == 1 else f"{sources} channels"
        parts.append(f"{wasted['outside_best']:,} others were outside the best {best}")
    return ", ".join(parts) + f"; {sum(missed_by_fault(summary)):,} were missed, over all sources"


def clock_text(metrics: dict[str, Any]) -> str:
    """Takes a run's summary or a sweep's cell."""
    if not metrics["slot_ms"]:
        return "lock-step"
    clock = " on a virtual clock" if metrics["virtual_time"] else ""
    return f"{metrics['slot_ms']:g} ms slots{clock}"


def facts(summary: dict[str, Any]) -> list[tuple[str, str]]:
    idle, turns = sum(summary["idle"]), summary["sources"] * summary["slots"]
    rows = {
        "setting": f"{size_text(summary)}, seed {summary['seed']}, {clock_text(summary)}"
        + " (each slot waits for every source)" * (not summary["slot_ms"]),
        "medium": medium_text(summary),
        "mu": _mu_text(summary),
        "weights": list_text(summary["weights"], 6),
        "hidden": ", ".join(summary["hide"]),
        "feedback": feedback_text(summary),
        "total age": _total_age_text(summary),
        "regret": _regret_text(summary),
        "collisions": f"{number(summary['collisions'])} "
        "(times that two or more sources picked the same channel)",
        "wasted": _wasted_text(summary),
        "idle": f"{idle / turns:.1%} of the sources' slots (nothing sent, and nothing missed)"
        if idle
        else "",
        "fairness": f"{number(summary['fairness'], 4)} (1 means that all mean ages are equal)",
        "speed": f"{number(summary['slots_per_second'])} slots/s"
        + " of virtual time" * summary["virtual_time"],
    }
    for name, meaning in _TIMES.items():
        if ms := summary["timing"][f"{name}_ms"]:
            rows[name] = (
                f"median {ms['p50']:,.2f} ms, p99 {ms['p99']:,.2f} ms, max {ms['max']:,.2f} ms "
                f"({meaning})"
            )
    rows["trace"] = f"{summary['trace_sha256']} (hash of all slots)"
    return [(name, text) for name, text in rows.items() if text]


def _columns(summary: dict[str, Any]) -> dict[str, tuple[list[Any], str]]:
    """By title, each source's value and its format. An empty list has no column."""

    def title(metric: SourceMetric) -> str:
        label = metric.label.format_map(summary)
        return estimated(label, summary) if metric.key.startswith("oracle_") else label

    return {
        "weight": (summary["weights"], "g"),
        "best mu": ([max(row) for row in summary["source_mu"]], ".3g"),
        **{
            title(metric): (summary[metric.key], metric.format)
            for metric in SOURCE_METRICS
            if metric.label and metric.key in summary
            # A metric that applies only in some scenarios has no column in the others.
            if not metric.applies or any(value is not None for value in summary[metric.key])
        },
        "idle": (summary["idle"] if any(summary["idle"]) else [], ",.0f"),
        "missed": (missed_by_fault(summary), ",.0f"),
        "late": (summary["late"], ",.0f"),
    }


def source_table(summary: dict[str, Any], whole: bool = False) -> list[list[str]]:
    """A row of titles, then a row per source. Many sources are cut to the worst and a spread."""
    columns = {title: (each, form) for title, (each, form) in _columns(summary).items() if each}
    is_cut = not whole and summary["sources"] > _MOST_ROWS

    def text(value: float | None, form: str) -> str:
        return "-" if value is None else format(value, form)

    measured = ["measured mu by channel"] if summary["medium"] else []
    rows = [["source", "name", "policy", *columns, *measured]]
    for index in worst_first(summary)[:_WORST_ROWS] if is_cut else range(summary["sources"]):
        agent = summary["agents"][index]
        cells = {title: text(values[index], form) for title, (values, form) in columns.items()}
        cells["missed"] += f" ({summary['miss_rate'][index] or 0:.1%})"
        cells |= {title: _measured_mu_text(summary["measured_mu"][index]) for title in measured}
        policy = printable(agent["policy"] or "(not stated)")
        rows.append([str(index + 1), agent["name"] or "-", policy, *cells.values()])
    if is_cut:
        spreads = [[text(each, form) for each in spread(all_)] for all_, form in columns.values()]
        for title, *texts in zip(("lowest", "median", "highest"), *spreads, strict=True):
            rows.append([title, "", "", *texts, *[""] * len(measured)])
    return rows


def source_caption(summary: dict[str, Any]) -> str:
    """Empty where `source_table` has every source."""
    if summary["sources"] <= _MOST_ROWS:
        return ""
    behind = estimated("furthest behind the oracle", summary)
    worst = "the oldest" if summary["regret"] is None else behind
    return (
        f"These {_WORST_ROWS} of the {summary['sources']:,} sources were {worst}. "
        "summary.json lists them all."
    )


def describe_event(event: Event) -> str:
    who = describe_source(event.source, event.name) if event.source else ""
    what = {
        "joined": f"{who} joined",
        "restarted": f"{who} restarted and forgot what it had learned",
        "gone": f"{who} is gone: {event.detail}",
        "back": f"{who} is back",
        "fault": f"scheduled fault: {event.detail} {who}",
        "rejected": f"refused a message from {who}{': ' if who else ''}{event.detail}",
        "caveat": f"{who} {CAVEATS.get(event.detail)}",
        "server-back": "the connection to the MQTT server is back",
        "broker-back": f"the channel broker is back after {event.detail}",
        "gateway-gone": "the gateway fell silent",
        "gateway-back": "the gateway is back",
        "lost-events": "some events were not recorded",
    }[event.kind]
    return f"slot {event.slot:,}: {what}"


def as_table(rows: list[dict[str, str]]) -> list[list[str]]:
    """A row of titles, then the rows. A column that is empty in every row is left out."""
    titles = [title for title in rows[0] if any(row[title] for row in rows)]
    return [titles, *([row[title] or "-" for title in titles] for row in rows)]


def aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def wrapped(*sentences: str) -> list[str]:
    text = " ".join(sentences)
    return textwrap.wrap(text, _LINE_CHARS, break_long_words=False, break_on_hyphens=False)


def describe(summary: dict[str, Any]) -> str:
    lines = [
        *aligned([list(fact) for fact in facts(summary)]),
        "",
        *filter(None, [source_caption(summary)]),
        *aligned(source_table(summary)),
    ]
    notes = [f"warning: {warning}" for warning in summary["warnings"]]
    if (summary["regret"] or 0) < 0:
        notes.append(NEGATIVE_REGRET)
    body = (f"  {line}".rstrip() for line in lines)
    terms = wrapped(*TERMS, *oracle_notes(summary))
    return "\n".join([headline(summary), verdict(summary), *body, "", *terms, *notes])
