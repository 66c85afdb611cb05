"""Results as HTML for a Jupyter notebook. All text is escaped."""

import base64
from collections.abc import Callable, Sequence
from html import escape
from typing import Any

from monitor.summaries import run_text
from monitor.summaries.sweep_text import (
    by_instance,
    instance_title,
    ranking_method,
    ranking_table,
    sweep_verdict,
)
from shared.errors import TestbedError

_MOST_TABLES = 12


def _text(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _table(rows: Sequence[Sequence[str]], titled: bool = True) -> str:
    def cells(row: Sequence[str], tag: str) -> str:
        return "".join(f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for cell in row)

    tagged = (cells(row, "th" if titled and not i else "td") for i, row in enumerate(rows))
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in tagged)}</table>"


def _with_warnings_and_plot(
    parts: list[str], summary: dict[str, Any], plot: Callable[[], Any]
) -> str:
    parts += [_text(f"warning: {warning}") for warning in summary["warnings"]]
    try:
        picture = base64.b64encode(plot()._repr_png_()).decode()
        parts.append(
            f'<img alt="the first figure of the report" src="data:image/png;base64,{picture}">'
        )
    except TestbedError as error:  # no matplotlib, or nothing to plot yet
        parts.append(_text(str(error)))
    # The classes keep a notebook from reading dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def run_html(summary: dict[str, Any], plot: Callable[[], Any]) -> str:
    facts = _table(list(run_text.facts(summary)), titled=False)
    parts = [_text(run_text.headline(summary)), _text(run_text.verdict(summary)), facts]
    parts += map(_text, run_text.oracle_notes(summary))
    if caption := run_text.source_caption(summary):
        parts.append(_text(caption))
    parts.append(_table(run_text.source_table(summary)))
    return _with_warnings_and_plot(parts, summary, plot)


def sweep_html(summary: dict[str, Any], plot: Callable[[], Any]) -> str:
    parts = [_text(sweep_verdict(summary))]
    if not summary["complete"]:
        parts.append(_text("The same call resumes the sweep."))
    instances = by_instance(summary)
    for cells in instances[:_MOST_TABLES]:
        parts += [_text(instance_title(cells[0])), _table(ranking_table(cells))]
    if len(instances) > _MOST_TABLES:
        parts.append(_text(f"{len(instances) - _MOST_TABLES} more instances are in frame()."))
    return _with_warnings_and_plot([*parts, _text(ranking_method(summary["cells"]))], summary, plot)
