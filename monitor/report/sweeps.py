"""The report of a sweep."""

import contextlib
import itertools
from pathlib import Path
from typing import Any

from monitor.report.chart import draw_all
from monitor.report.options import Options
from monitor.report.page import Page
from monitor.report.sweep_catalogue import across_instances, chosen, of_instance
from monitor.report.sweep_figures import Cells
from monitor.storage.sweep_store import SweepStore
from monitor.summaries.run_text import NEGATIVE_REGRET, distinct_oracles, number, oracle_title
from monitor.summaries.sweep_ranking import RANKING_METHOD
from monitor.summaries.sweep_summary import summarise_sweep
from monitor.summaries.sweep_text import by_instance, instance_title, ranking_table, with_interval

# These keep the page quick to make and small enough to send.
_MOST_WITH_EVERY_FIGURE = 4
_MOST_WITH_A_FIGURE = 24


def _causes(cell: dict[str, Any], oracles: list[str]) -> dict[str, str]:
    wasted = cell["wasted"]
    has_best = wasted["outside_best"] is not None and cell["sources"] < len(cell["mu"])
    return {
        "policy": cell["policy"],
        f"total age, {cell['oracle']}": with_interval(cell["oracle_total_aoi"], 3),
        **{
            f"regret, {oracle_title(name, cell)}": with_interval(cell["regret_against"][name])
            for name in oracles
        },
        "lost collisions": number(wasted["lost_collisions"]),
        **({"outside the best M": number(wasted["outside_best"])} if has_best else {}),
        "fairness": number(cell["fairness"]["mean"], 4),
    }


def _causes_table(cells: Cells) -> list[list[str]]:
    """For one instance, without the columns that have no meaning in its world."""
    rows = [_causes(cell, distinct_oracles(cells[0])[1:]) for cell in cells]
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def _oracle_text(cells: Cells) -> str:
    oracles = {cell["oracle"] for cell in cells}
    if len(oracles) == 1:
        return f"the {min(oracles)} oracle"
    return "round-robin where sources have one μ, equal weights and M ≤ N, and else max-weight"


def report_sweep(folder: Path, options: Options) -> Path:
    with contextlib.closing(SweepStore(folder)) as store:
        summary = chosen(summarise_sweep(store), options)
    instances, overview = by_instance(summary), across_instances(summary, options)
    catalogue = dict(overview)
    for index, cells in enumerate(instances[:_MOST_WITH_A_FIGURE]):
        count = None if index < _MOST_WITH_EVERY_FIGURE else 1
        catalogue |= itertools.islice(of_instance(folder, cells).items(), count)
    charts = draw_all(catalogue, options)
    page = Page(folder / "report.html", "Sweep" if summary["complete"] else "Sweep, INCOMPLETE")
    if not summary["complete"]:
        page.note("Not every run has been made. Give the same command again to resume.")
    for warning in summary["warnings"]:
        page.note(warning)
    against = _oracle_text(summary["cells"])
    page.text(f"Unless another is named, regret is against {against}. {RANKING_METHOD}")
    if any(cell["regret"]["mean"] < 0 for cell in summary["cells"]):
        page.text(NEGATIVE_REGRET)
    if options.policies:
        page.text("Only the chosen policies are shown. Tests and warnings cover the whole sweep.")
    for name in overview:
        page.figure(name, charts[name])
    for cells in instances:
        page.heading(instance_title(cells[0]))
        page.table(ranking_table(cells))
        for name in of_instance(folder, cells):
            if name in charts:
                page.figure(name, charts[name])
        page.table(_causes_table(cells))
    return page.save()
