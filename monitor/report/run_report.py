"""The report of one run, with the figures that it has, and the comparison of several runs."""

import contextlib
import dataclasses
import json
import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from monitor.metrics.run_metrics import RunMetrics
from monitor.metrics.slot_block import SlotBlock
from monitor.report import age_figures, run_figures
from monitor.report.chart import Chart, ChartMakers, draw_all, draw_one, noting_estimate
from monitor.report.html_page import Page
from monitor.report.options import Options
from monitor.storage.run_store import RunStore
from monitor.summaries import run_text
from monitor.summaries.run_summary import RunSummary, read_summary
from monitor.summaries.run_text import NEGATIVE_REGRET, describe_event, number
from monitor.summaries.run_warnings import missed_by_fault
from shared.config.scenario import Scenario
from shared.errors import InputError, printable

_COLLISION_POINTS = 500
_USUAL_STRETCH = 100
_USUAL_TURNS = 5  # with many sources, each waits about M/N slots for its turn
_MOST_EVENTS = 20
_MOST_POLICIES = 4
_MU_KEYS = {"mu", "source_mu", "mu_changes", "bursts"}
_INSTANCE_KEYS = _MU_KEYS | {"sources", "channels", "slots", "weights", "hide", "feedback_delay"}
_INSTANCE_KEYS |= {"medium", "collision", "power_db", "capture_db"}


class PlottedRun(RunSummary):
    """Also keeps what only the figures need, so that the record is read once."""

    def __init__(self, store: RunStore, stretch: tuple[int, int] | None) -> None:
        scenario, end = store.scenario, store.last_slot
        if stretch and stretch[1] > end:
            raise InputError(
                f"stretch {stretch[0]}-{stretch[1]} goes past this run's last stored slot, {end:,}"
            )
        usual = max(_USUAL_STRETCH, _USUAL_TURNS * scenario.sources // scenario.channels)
        first, last = stretch or (max(end - usual + 1, 1), end)
        self.stretch = range(first, last + 1)
        self.stretch_ages = np.full((len(self.stretch), scenario.sources), np.nan)
        self._stride = max(math.ceil(end / _COLLISION_POINTS), 1)
        self.collision_slots = np.minimum(np.arange(0, end, self._stride) + self._stride, end)
        self.collisions = np.zeros_like(self.collision_slots)  # since the one before
        super().__init__(store)

    def add(self, block: SlotBlock) -> None:
        super().add(block)
        slots = block.slots
        np.add.at(self.collisions, (slots - 1) // self._stride, (block.contenders() > 1).sum(1))
        inside = (slots >= self.stretch.start) & (slots < self.stretch.stop)
        self.stretch_ages[slots[inside] - self.stretch.start] = block.aoi[inside]


def read_run(folder: Path, options: Options) -> PlottedRun:
    if options.policies:
        raise InputError(f"policies chooses among those of a sweep, and {folder} is a run")
    with contextlib.closing(RunStore(folder)) as store:
        return PlottedRun(store, options.stretch)


def run_charts(run: PlottedRun, summary: dict[str, Any]) -> ChartMakers:
    scenario, metrics = run.scenario, run.metrics
    if not len(metrics.age_curve.points()):
        return {}
    charts: ChartMakers = {
        "regret": partial(run_figures.regret_against_oracles, metrics),
        "ages": partial(age_figures.ages_over_time, metrics.age_curve.points(), summary),
    }
    # Round-robin gives all sources one age, so beside it the table says enough.
    if summary["oracle"] != "round-robin" and summary["regret"] is not None:
        charts["ages-by-source"] = partial(age_figures.ages_by_source, summary)
    if not summary["oracle"]:
        del charts["regret"]
    charts = {name: noting_estimate(make, summary) for name, make in charts.items()}
    if not metrics.gaps:
        charts["tail"] = partial(
            age_figures.age_tail, *metrics.ages.tail(), metrics.slots, scenario.age_limit
        )
    charts["sawtooth"] = partial(age_figures.sawtooth, run.stretch, run.stretch_ages, summary)
    if scenario.sources > 1:
        charts["collisions"] = partial(
            run_figures.collisions_over_time, run.collision_slots, run.collisions.cumsum()
        )
    if scenario.source_mu or scenario.medium:
        charts["pulls"] = partial(run_figures.pulls_beside_source_mu, summary)
    elif scenario.channels > 1 or scenario.sources == 1:
        charts["pulls"] = partial(run_figures.pulls_beside_mu, summary)
    return charts | {"response": partial(run_figures.response_times, summary)}


def _about_regret(*summaries: dict[str, Any]) -> str:
    notes = run_text.oracle_notes(*summaries)
    if any(summary["oracle"] for summary in summaries):
        replayed = "" if notes else ", replayed on the same channel states"
        notes = [
            f"Regret is the sources' total age minus an oracle's{replayed}.",
            *notes,
            NEGATIVE_REGRET,
            "One run's regret varies widely with the seed: rank policies with 'aoi-testbed sweep'.",
        ]
    return " ".join(notes)


def _add_sources(page: Page, summary: dict[str, Any]) -> None:
    page.heading("Sources")
    if caption := run_text.source_caption(summary):
        page.text(caption)
    page.table(run_text.source_table(summary))
    if caption:
        with page.folded(f"All {summary['sources']:,} sources"):
            page.table(run_text.source_table(summary, whole=True))


def _add_events(page: Page, run: RunSummary) -> None:
    if events := [describe_event(event) for event in run.events if event.kind != "joined"]:
        page.heading("Latest events")
        if earlier := events[:-_MOST_EVENTS]:
            with page.folded(f"The {len(earlier)} before these"):
                for event in earlier:
                    page.text(event)
        for event in events[-_MOST_EVENTS:]:
            page.text(event)


def report_run(folder: Path, options: Options) -> Path:
    run = read_run(folder, options)
    summary = run.summary()
    charts = draw_all(run_charts(run, summary), options)
    page = Page(folder / "report.html", run_text.headline(summary))
    page.text(run_text.verdict(summary))
    for warning in summary["warnings"]:
        page.note(warning)
    page.facts([("started", summary["created"]), *run_text.facts(summary)])
    page.text(_about_regret(summary))
    for name, chart in charts.items():
        page.figure(name, chart)
    _add_sources(page, summary)
    _add_events(page, run)
    page.heading("To repeat it")
    always = {"sources", "mu", "policy", "slots", "seed"}
    changed = run.scenario.model_dump(mode="json", include=always)
    changed |= run.scenario.model_dump(mode="json", exclude_defaults=True)
    changed["policy"] = changed.pop("policy_in_full", changed["policy"])
    if run.scenario.k7:
        changed.setdefault("k7_silence", "unknown")  # what a run without this key was played with
        for derived in ("mu", "source_mu", *["mu_changes"] * run.scenario.k7_replay):
            changed.pop(derived, None)
    elif run.scenario.source_mu_run:
        del changed["mu"], changed["source_mu"]
    elif run.scenario.source_mu or not run.scenario.mu:
        del changed["mu"]  # the mean of the rows, or empty
    texts = {k: printable(json.dumps(v, ensure_ascii=False), 600) for k, v in changed.items()}
    texts["versions"] = ", ".join(map(" ".join, run.store.meta["versions"].items()))
    page.facts(texts.items())
    return page.save()


def _comparison_row(summary: dict[str, Any]) -> dict[str, str]:
    played = list(dict.fromkeys(policy or "(not stated)" for policy in summary["policy"]))
    more = f" and {len(played) - _MOST_POLICIES:,} more" if played[_MOST_POLICIES:] else ""

    def of_oracle(key: str, digits: int) -> str:
        return run_text.estimated(number(summary[key], digits), summary) * bool(summary["oracle"])

    return {
        "policy": "+".join(played[:_MOST_POLICIES]) + more,
        "M": str(summary["sources"]),
        "N": str(summary["channels"]),
        "medium": run_text.medium_text(summary),
        "hidden": ", ".join(summary["hide"]),
        "clock": run_text.clock_text(summary) if summary["slot_ms"] else "",
        "feedback": run_text.feedback_text(summary),
        "seed": str(summary["seed"]),
        "slots": number(summary["slots"]),
        "total age": number(summary["total_aoi"], 3),
        "oracle's": of_oracle("oracle_total_aoi", 3),
        "regret": of_oracle("regret", 0),
        "against": summary["oracle"] or "",
        "collisions": number(summary["collisions"]),
        "idle": number(sum(summary["idle"])),
        "missed": number(sum(missed_by_fault(summary))),
        "fairness": number(summary["fairness"], 4),
    }


def _comparison_chart(runs: dict[str, RunMetrics]) -> Chart:
    """The regret, or the total age if any run has no oracle."""
    if not all(metrics.oracles for metrics in runs.values()):
        return age_figures.total_ages_so_far(runs)
    oracles = {metrics.oracles[0] for metrics in runs.values()}
    against = f"against {min(oracles)}" if len(oracles) == 1 else "against each run's own oracle"
    points = {label: metrics.regret_curve.points() for label, metrics in runs.items()}
    curves = {label: (each[:, 0], each[:, 1]) for label, each in points.items()}
    return run_figures.regret_lines(curves, f"Cumulative regret {against}.", against)


def _about_differences(scenarios: Sequence[Scenario]) -> str | None:
    first, *others = (
        each.model_dump(mode="json", include=_INSTANCE_KEYS) | {"channels": each.channels}
        for each in scenarios
    )
    keys = {key for key in _INSTANCE_KEYS for other in others if other.get(key) != first.get(key)}
    if not keys:
        return None
    differ = f"These runs differ in {', '.join(sorted(keys))}"
    if scenarios[0].medium and keys <= _MU_KEYS:
        return f"{differ}. With a medium, that changes the oracle and the regret, but not the link."
    return f"{differ}, so their ages and regrets differ too."


def report_comparison(folders: Sequence[Path], options: Options) -> Path:
    if options.policies or options.stretch:
        raise InputError("a comparison takes neither policies (for a sweep) nor stretch (one run)")
    runs = [read_summary(folder) for folder in folders]
    page = Page(folders[0] / "comparison.html", f"Comparison of {len(folders)} runs")
    rows, summaries, by_label = [], [], {}
    short_names: dict[str, str] = {}
    for index, (folder, run) in enumerate(zip(folders, runs, strict=True), 1):
        summaries.append(summary := run.summary())
        label = f"{index}. {printable(folder.resolve().name, 255)}"
        short_names |= dict.fromkeys((str(index), folder.resolve().name), label)
        rows.append({"run": label} | _comparison_row(summary))
        by_label[label] = run.metrics
        if not summary["complete"]:
            page.note(f"{label}: {run_text.headline(summary)}")
    if note := _about_differences([run.scenario for run in runs]):
        page.note(note)
    page.table(run_text.as_table(rows))
    make: Callable[[], Chart] = partial(_comparison_chart, by_label)
    if all(summary["oracle"] for summary in summaries):
        make = noting_estimate(make, *summaries)
    labels = {short_names.get(name, name): text for name, text in options.labels.items()}
    charts = draw_all({"comparison": make}, dataclasses.replace(options, labels=labels))
    page.figure("comparison", charts["comparison"])
    page.text(_about_regret(*summaries))
    return page.save()


def plot_run(folder: Path, name: str | None, options: Options) -> Figure:
    run = read_run(folder, options)
    if not (makers := run_charts(run, run.summary())):
        raise InputError("this run has no stored slot to plot")
    return draw_one(makers, next(iter(makers)) if name is None else name, options)
