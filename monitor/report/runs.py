"""The report of one run, and the comparison of several."""

import contextlib
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from monitor.report import run_figures
from monitor.report.chart import draw_all
from monitor.report.options import Options
from monitor.report.page import Page
from monitor.report.run_catalogue import read_run, run_catalogue
from monitor.storage.run_store import RunStore
from monitor.summaries import run_text
from monitor.summaries.run_summary import RunSummary
from monitor.summaries.run_text import NEGATIVE_REGRET, describe_event, number
from monitor.summaries.run_warnings import missed_by_fault
from shared.errors import InputError, printable

_WHAT_REGRET_IS = (
    "Regret is the sources' total age minus an oracle's, replayed on the same channel states."
)
_ONE_RUN = "One run's regret varies widely with the seed: rank policies with 'aoi-testbed sweep'."
_MOST_EVENTS = 20
_MOST_POLICIES = 4


def _count(folder: Path) -> RunSummary:
    with contextlib.closing(RunStore(folder)) as store:
        return RunSummary(store)


def _add_sources(page: Page, summary: dict[str, Any]) -> None:
    page.heading("Sources")
    if caption := run_text.source_caption(summary):
        page.text(caption)
    page.table(run_text.source_table(summary))
    if caption:
        with page.folded(f"All {summary['sources']:,} sources"):
            page.table(run_text.source_table(summary, whole=True))


def _add_events(page: Page, account: RunSummary) -> None:
    if events := [describe_event(event) for event in account.events if event.kind != "joined"]:
        page.heading("Latest events")
        if earlier := events[:-_MOST_EVENTS]:
            with page.folded(f"The {len(earlier)} before these"):
                for event in earlier:
                    page.text(event)
        for event in events[-_MOST_EVENTS:]:
            page.text(event)


def report_run(folder: Path, options: Options) -> Path:
    account = read_run(folder, options)
    summary = account.summary()
    charts = draw_all(run_catalogue(account, summary), options)
    page = Page(folder / "report.html", run_text.headline(summary))
    for warning in summary["warnings"]:
        page.note(warning)
    page.facts([("started", summary["created"]), *run_text.facts(summary)])
    page.text(f"{_WHAT_REGRET_IS} {NEGATIVE_REGRET} {_ONE_RUN}")
    for name, chart in charts.items():
        page.figure(name, chart)
    _add_sources(page, summary)
    _add_events(page, account)
    page.heading("To repeat it")
    always = {"sources", "mu", "policy", "slots", "seed"}
    changed = account.scenario.model_dump(mode="json", include=always)
    changed |= account.scenario.model_dump(mode="json", exclude_defaults=True)
    changed["policy"] = changed.pop("policy_in_full", changed["policy"])
    if account.scenario.k7:
        changed.setdefault("k7_silence", "unknown")  # the reading of runs that do not state one
        for derived in ("mu", "source_mu", *["mu_changes"] * account.scenario.k7_replay):
            changed.pop(derived, None)
    elif account.scenario.source_mu:
        del changed["mu"]  # the mean of the rows
    page.facts(
        [
            *((key, run_text.abridged(value)) for key, value in changed.items()),
            ("versions", ", ".join(map(" ".join, account.store.meta["versions"].items()))),
        ]
    )
    return page.save()


def _comparison_row(summary: dict[str, Any]) -> dict[str, str]:
    played = list(dict.fromkeys(policy or "(not stated)" for policy in summary["policy"]))
    more = f" and {len(played) - _MOST_POLICIES:,} more" if played[_MOST_POLICIES:] else ""
    return {
        "policy": "+".join(played[:_MOST_POLICIES]) + more,
        "M": str(summary["sources"]),
        "N": str(len(summary["mu"])),
        "hidden": ", ".join(summary["hide"]),
        "clock": run_text.clock_text(summary) if summary["slot_ms"] else "",
        "feedback": run_text.feedback_text(summary),
        "seed": str(summary["seed"]),
        "slots": number(summary["slots"]),
        "total age": number(summary["total_aoi"], 3),
        "oracle's": number(summary["oracle_total_aoi"], 3),
        "regret": number(summary["regret"]),
        "against": summary["oracle"],
        "collisions": number(summary["collisions"]),
        "idle": number(sum(summary["idle"])),
        "missed": number(sum(missed_by_fault(summary))),
        "fairness": number(summary["fairness"], 4),
    }


def report_comparison(folders: Sequence[Path], options: Options) -> Path:
    if options.policies or options.stretch:
        raise InputError("a comparison takes neither policies (for a sweep) nor stretch (one run)")
    accounts = [_count(folder) for folder in folders]
    page = Page(folders[0] / "comparison.html", f"Comparison of {len(folders)} runs")
    rows, curves = [], {}
    short_names: dict[str, str] = {}
    for index, (folder, account) in enumerate(zip(folders, accounts, strict=True), 1):
        summary = account.summary()
        label = f"{index}. {printable(folder.resolve().name, 255)}"
        short_names |= dict.fromkeys((str(index), folder.resolve().name), label)
        rows.append({"run": label} | _comparison_row(summary))
        points = account.metrics.regret_curve.points()
        curves[label] = (points[:, 0], points[:, 1])
        if not summary["complete"]:
            page.note(f"{label}: {run_text.headline(summary)}")
    instance = {"sources", "mu", "source_mu", "slots", "mu_changes", "bursts", "collision"}
    instance |= {"weights", "hide", "feedback_delay"}
    if len({account.scenario.model_dump_json(include=instance) for account in accounts}) > 1:
        page.note(
            "These runs differ in their sources, channels, length or what the sources are told, "
            "so their regrets differ too."
        )
    titles = [title for title in rows[0] if any(row[title] for row in rows)]
    page.table([titles, *([row[title] or "-" for title in titles] for row in rows)])
    oracles = {row["against"] for row in rows}
    against = f"against {min(oracles)}" if len(oracles) == 1 else "against each run's own oracle"
    chart = run_figures.regret_lines(curves, f"Cumulative regret {against}.", against)
    labels = {short_names.get(name, name): text for name, text in options.labels.items()}
    charts = draw_all({"comparison": lambda: chart}, dataclasses.replace(options, labels=labels))
    page.figure("comparison", charts["comparison"])
    page.text(f"{_WHAT_REGRET_IS} {NEGATIVE_REGRET} {_ONE_RUN}")
    return page.save()
