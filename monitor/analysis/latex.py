"""Results as LaTeX tables that need no package. All text is escaped."""

import re
from collections.abc import Sequence
from typing import Any

from monitor.summaries import run_text
from monitor.summaries.sweep_text import by_instance, instance_title, ranking_method, ranking_table

_ESCAPES = str.maketrans(
    {
        **{char: f"\\{char}" for char in "#$%&_{}"},
        **{char: f"{{{char}}}" for char in "[]*"},  # or the \\ of the row before would take them
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "'": r"\textquotesingle{}",
        '"': r"\texttt{\char34}",
        "μ": r"$\mu$",
        "Δ": r"$\Delta$",
    }
)
_NUMERIC = re.compile(r"([-\d.,%() ]| to )+")


def escaped(text: str) -> str:
    line = "".join(char if char.isprintable() else "?" for char in text)
    return re.sub(r"([-,])(?=\1)", r"\1{}", line.translate(_ESCAPES))  # -- and ,, are ligatures


def _table(rows: Sequence[Sequence[str]], caption: str) -> str:
    numeric = [all(map(_NUMERIC.fullmatch, column)) for column in zip(*rows[1:], strict=True)]
    kinds = ["r" if is_numeric else "l" for is_numeric in numeric]
    if not numeric[-1]:
        kinds[-1] = r"p{0.2\linewidth}"  # a list of policies

    def cell(text: str, is_numeric: bool) -> str:
        return re.sub(r"-(?=\d)", "$-$", escaped(text)) if is_numeric else escaped(text)

    titles, *body = (" & ".join(map(cell, row, numeric)) + r" \\" for row in rows)
    return "\n".join(
        [
            r"\begin{table*}",
            r"\centering\footnotesize",
            rf"\caption{{{escaped(caption)}}}",
            rf"\begin{{tabular}}{{{''.join(kinds)}}}",
            *(r"\hline", titles, r"\hline", *body, r"\hline"),
            r"\end{tabular}",
            "\\end{table*}\n",
        ]
    )


def _with_warnings(tables: list[str], summary: dict[str, Any]) -> str:
    comments = "".join(f"% warning: {escaped(warning)}\n" for warning in summary["warnings"])
    return comments + "\n".join(tables)


def sweep_latex(summary: dict[str, Any]) -> str:
    """The ranking of each instance."""
    state = "" if summary["complete"] else "INCOMPLETE. "
    tables = [
        _table(ranking_table(cells), f"{state}{instance_title(cells[0])}. {ranking_method(cells)}")
        for cells in by_instance(summary)
    ]
    return _with_warnings(tables, summary)


def run_latex(summary: dict[str, Any]) -> str:
    """The table of sources, as the report first shows it."""
    notes = run_text.source_caption(summary), *run_text.oracle_notes(summary)
    caption = " ".join([f"{run_text.headline(summary)}.", *filter(None, notes)])
    return _with_warnings([_table(run_text.source_table(summary), caption)], summary)
