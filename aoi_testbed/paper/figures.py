"""Draws the paper's figures and tables from a finished sweep, each as PNG, PDF and CSV."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from aoi_testbed.paper import experiments
from aoi_testbed.paper.experiments import Instance
from monitor.report.axis_figures import Cells, regret_against, spacing
from monitor.report.chart import Chart, apply_options
from monitor.report.html_page import Page
from monitor.report.sweep_figures import regret_bands
from monitor.summaries.run_text import aligned, list_text, number
from monitor.summaries.sweep_text import RANKING_METHOD, instance_title, ranking_table
from shared.model.closed_forms import dlf_regret_bound, iid_age, round_robin_age


def _cells(summary: dict[str, Any], instances: Iterable[Instance]) -> Cells:
    wanted = [(each.sources, each.mu) for each in instances]
    return [cell for cell in summary["cells"] if (cell["sources"], cell["mu"]) in wanted]


def _over_time(page: Page, summary: dict[str, Any]) -> None:
    for instance in experiments.OVER_TIME:
        cells, name = _cells(summary, [instance]), f"regret-m{instance.sources}"
        page.heading(instance_title(cells[0]))
        page.figure(name, apply_options(regret_bands(cells)))
        page.table(ranking_table(cells))


def _variations(page: Page, summary: dict[str, Any]) -> None:
    page.heading("Regret at T = 20,000 against N, M and Δ")
    for key, label, instances, value, caption in (
        ("n", "channels N", experiments.AGAINST_N, lambda c: len(c["mu"]), "M=3, μ₁=0.9, Δ=0.1"),
        ("m", "sources M", experiments.AGAINST_M, lambda c: c["sources"], "N=7, μ from 0.9 to 0.3"),
        ("delta", "spacing Δ of μ", experiments.AGAINST_DELTA, spacing, "M=3, N=5, μ₁=0.9"),
    ):
        cells, name = _cells(summary, instances), f"regret-against-{key}"
        chart = apply_options(regret_against(cells, key, label, value, per_source=key == "m"))
        page.figure(name, chart._replace(caption=f"{caption}. {chart.caption}"))


def _table_figure(rows: list[list[str]]) -> Figure:
    figure = Figure(figsize=(8.5, 0.3 * len(rows) + 0.2))
    axes = figure.add_axes((0.01, 0.02, 0.98, 0.96))
    axes.set_axis_off()
    table = axes.table(rows[1:], colLabels=rows[0], cellLoc="right", bbox=(0, 0, 1, 1))  # type: ignore[arg-type]
    table.auto_set_font_size(False)
    table.set_fontsize(10)
    table.auto_set_column_width(range(len(rows[0])))
    return figure


def _tables(page: Page, summary: dict[str, Any]) -> list[str]:
    page.heading("Tables I and II: pulls per channel, ours / the paper's")
    lines = []
    for name, (instance, printed) in experiments.TABLES.items():
        ours = {cell["policy"]: cell for cell in _cells(summary, [instance])}
        channels = [f"n={n}" for n in range(1, instance.channels + 1)]
        rows, records = [["policy", "source", *channels, "collisions"]], []
        for policy, theirs in printed.items():
            collisions = (ours[policy]["collisions"]["mean"], theirs.collisions)
            for source, both in enumerate(zip(ours[policy]["pulls"], theirs.pulls, strict=True), 1):
                pairs = [*zip(*both, strict=True), collisions]
                rows.append([policy, str(source), *(f"{a:.0f} / {b}" for a, b in pairs)])
                records += [
                    {"policy": policy, "source": source, "quantity": what, "ours": a, "paper": b}
                    for what, (a, b) in zip(rows[0][2:], pairs, strict=True)
                ]
        title = f"{instance_title(ours['dlf'])}: ours / the paper's"
        page.figure(name, Chart(_table_figure(rows), records, f"{title}."))
        lines += [title, *(f"  {row}" for row in aligned(rows)), ""]
    return lines


def _theory(page: Page, summary: dict[str, Any]) -> None:
    page.heading("Closed forms")
    page.text("The expected total age per slot of two schedules, and Theorem 5's bound for DLF.")
    rows = [["M", "μ", "round-robin age", "i.i.d. age", "DLF's regret", "Theorem 5's bound"]]
    for cell in summary["cells"]:
        if cell["policy"] == "dlf":
            mu, sources = cell["mu"], cell["sources"]
            ages = [number(age(mu, sources), 6) for age in (round_robin_age, iid_age)]
            regrets = cell["regret"]["mean"], dlf_regret_bound(mu, sources, cell["slots"])
            rows.append([str(sources), list_text(mu), *ages, *map(number, regrets)])
    page.table(rows)


def write_page(summary: dict[str, Any], folder: Path) -> str:
    page = Page(folder / "paper.html", "Decentralized Age-of-Information Bandits, reproduced")
    page.text(f"Each point is the mean of {summary['cells'][0]['runs']} runs. {RANKING_METHOD}")
    for warning in summary["warnings"]:
        page.note(warning)
    _over_time(page, summary)
    _variations(page, summary)
    lines = _tables(page, summary)
    _theory(page, summary)
    return "\n".join([*lines, f"Figures: {page.figures}", f"Report:  {page.save()}"])
