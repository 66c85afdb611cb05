"""What the dashboard shows, as JSON whose size does not grow with the slots or the sources."""

import contextlib
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from monitor.core import Monitor
from monitor.dashboard.chart_data import RecentSlots, history_data
from monitor.storage.run_store import DATABASE
from monitor.summaries.run_summary import SUMMARY, RunSummary
from monitor.summaries.run_text import (
    NEGATIVE_REGRET,
    describe_event,
    distinct_oracles,
    headline,
    oracle_notes,
    spread,
    worst_first,
)
from monitor.summaries.run_warnings import missed_by_fault
from shared.config.scenario import Rows
from shared.protocol.records import Presence, Status
from shared.protocol.topics import describe_source

_ABOUT_A_SOURCE = re.compile(r"(refused a message from )?source (\d+)\b")
_MOST_SOURCES = 20  # up to this, all are shown
_WORST_SOURCES = 10
_EVENTS_SHOWN = 12
_REPORT = "report.html"
_FIGURES = (".png", ".pdf", ".csv")
_OF_SOURCE = "max_aoi", "mean_aoi", "oracle_mean_aoi", "idle"
_TOTALS = (
    *("sources", "seed", "slot_ms", "hide", "feedback_delay", "slots", "planned_slots", "seconds"),
    *("slots_per_second", "oracle", "regret", "total_aoi", "oracle_total_aoi", "collisions"),
    *("channels", "medium", "regret_is_estimate"),
)


def one_line_per_source(summary: dict[str, Any]) -> list[str]:
    """Warnings about the whole run come first."""
    general = []
    said: dict[str, list[str]] = {}
    for warning in summary["warnings"]:
        found = _ABOUT_A_SOURCE.match(warning)
        # A refused unknown sender may have any name, "source 99" included.
        if not found or not 1 <= int(found[2]) <= len(summary["agents"]):
            general.append(warning)
            continue
        source = int(found[2])
        who = describe_source(source, summary["agents"][source - 1]["name"])
        rest = warning.removeprefix(found[1] or "")
        rest = rest.removeprefix(who if rest.startswith(who) else f"source {source}")
        said.setdefault(who, []).append(f" had a message refused{rest}" if found[1] else rest)
    return general + [who + ";".join(parts) for who, parts in said.items()]


def _shown(run: RunSummary, summary: dict[str, Any], states: list[Presence]) -> list[int]:
    """The sources to list: first the slowest, then those not connected, devices and the worst."""
    if len(states) <= _MOST_SOURCES:
        return list(range(len(states)))
    built_in = run.scenario.built_in
    p99 = [times["p99"] if times else 0 for times in summary["timing"]["response_ms_by_source"]]
    worst = worst_first(summary)
    slowest = max(worst, key=p99.__getitem__)
    ranked = sorted(worst, key=lambda m: (m != slowest, states[m] == "connected", m < built_in))
    return sorted(ranked[:_WORST_SOURCES])


def _sources(
    run: RunSummary, summary: dict[str, Any], status: Status, source_mu: Rows, recent: RecentSlots
) -> dict[str, Any]:
    states, missed = [state for _, state in status.members], missed_by_fault(summary)
    rows = [
        {
            "source": m + 1,
            "name": status.members[m][0],
            "state": states[m],
            "weight": summary["weights"][m] if summary["weights"] else None,
            "mu": [round(mu, 3) for mu in source_mu[m]] if source_mu else None,
            "measured_mu": [mu and round(mu, 3) for mu in summary["measured_mu"][m]]
            if summary["medium"]
            else None,
            "age": recent.age(m),
            **{key: summary[key][m] for key in _OF_SOURCE},
            "missed": missed[m],
            "response_ms": summary["timing"]["response_ms_by_source"][m],
            "policy": summary["agents"][m]["policy"],
            "reading": run.readings.get(m + 1),
        }
        for m in _shown(run, summary, states)
    ]
    return {"rows": rows, "states": Counter(states), "mean_aoi": spread(summary["mean_aoi"])}


def _channels(summary: dict[str, Any], mu: tuple[float, ...], has_one_mu: bool) -> dict[str, Any]:
    """Only sources that share one true μ, and leave channels over, have a set of best channels."""
    sources = summary["sources"]
    has_best = has_one_mu and sources < len(mu) and not summary["medium"]
    return {
        "mu": mu,
        "is_mean": not has_one_mu,
        "best_from": sorted(mu)[-sources] if has_best else None,
        "pulls": np.sum(summary["pulls"], axis=0).tolist(),
    }


def result_files(monitor: Monitor) -> dict[str, Path]:
    """By name within the run's folder. Symbolic links are left out: they may lead anywhere."""
    if not monitor.recorder:
        return {}
    folder = monitor.recorder.folder.resolve()
    paths = [folder / SUMMARY, folder / DATABASE]
    with contextlib.suppress(OSError):
        # A report older than the record covers only a part of the run.
        drawn, stored = ((folder / name).stat().st_mtime for name in (_REPORT, DATABASE))
        if monitor.finished and drawn >= stored:
            paths.append(folder / _REPORT)
            paths += (path for path in folder.glob("figures/[!.]*") if path.suffix in _FIGURES)
    return {
        path.relative_to(folder).as_posix(): path
        for path in paths
        if path.is_file() and path.resolve() == path
    }


def dashboard_state(monitor: Monitor) -> dict[str, Any]:
    status = monitor.status
    if not monitor.recorder or not status:
        return {"headline": "Waiting for the channel broker", "run": None}
    run = monitor.recorder.run_summary
    summary = run.summary()
    if monitor.finished:
        title = headline(summary)
    elif status.phase == "joining":
        title = f"Waiting for {status.waiting_for}"
    elif monitor.is_broker_silent:
        title = "Nothing heard from the channel broker"
    else:
        title = "Running" + (f"; waiting for {status.waiting_for}" if status.waiting_for else "")
    metrics, recent = run.metrics, RecentSlots(run)
    slots, *regrets = metrics.regret_curve.points().T.tolist()
    curves = dict(zip(metrics.oracles, regrets, strict=True))
    oracles = distinct_oracles(summary)
    ((_, stage),) = run.scenario.stages(max(metrics.last_slot, 1), 1)
    sources = _sources(run, summary, status, stage.source_mu, recent)
    grid = recent.by_source() if summary["sources"] <= _MOST_SOURCES else recent.by_channel()
    notes = one_line_per_source(summary) + [NEGATIVE_REGRET] * ((summary["regret"] or 0) < 0)
    return {
        "headline": title,
        "run": {
            "summary": {key: summary[key] for key in _TOTALS},
            "finished": monitor.finished,
            "notes": notes + oracle_notes(summary),
            "folder": str(monitor.recorder.folder),
            "files": [name for name in result_files(monitor) if "/" not in name],
            "sources": sources,
            "history": history_data(run.history, [row["source"] - 1 for row in sources["rows"]]),
            "channels": _channels(summary, stage.mu, metrics.world.has_one_mu),
            "regret": {"slot": slots, "against": {name: curves[name] for name in oracles}},
            "recent": {"slot": recent.slots, "grid": grid},
            "events": [describe_event(event) for event in list(run.events)[-_EVENTS_SHOWN:]],
        },
    }
