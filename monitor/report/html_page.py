"""Builds one HTML file. All text is escaped."""

import base64
import contextlib
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path

from monitor.analysis.safe_csv import write_rows
from monitor.report.chart import Chart
from shared.errors import TestbedError
from shared.system.files import replacing, write_text

_STYLE = """
body { max-width: 1100px; margin: 0 auto; padding: 16px; font: 15px/1.45 system-ui, sans-serif;
       color: #1c2430; overflow-wrap: anywhere; }
h1 { font-size: 24px; } h2 { margin-top: 28px; font-size: 18px; }
.note { padding: 8px 12px; border-left: 4px solid #e69f00; background: #fff6e0; }
.table { margin: 12px 0; overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 4px 18px 4px 0; border-bottom: 1px solid #dde2e8; text-align: left;
         vertical-align: top; white-space: nowrap; }
.facts td { white-space: normal; }
figure { display: inline-block; width: min(100%, 530px); margin: 12px 8px 12px 0;
         vertical-align: top; }
figure.wide { width: 100%; }
summary { cursor: pointer; color: #0072b2; }
img { width: 100%; } figcaption { color: #56606e; font-size: 14px; }
"""


class Page:
    def __init__(self, path: Path, title: str) -> None:
        self._path = path
        self._title = escape(title)
        self._parts: list[str] = []
        self.figures = path.with_name("figures")
        try:
            self.figures.mkdir(exist_ok=True)
        except OSError as error:
            raise TestbedError(f"cannot make {self.figures}: {error.strerror}") from None

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def note(self, text: str) -> None:
        self._parts.append(f'<p class="note">{escape(text)}</p>')

    def facts(self, pairs: Iterable[tuple[str, str]]) -> None:
        rows = "".join(f"<tr><th>{escape(key)}<td>{escape(value)}" for key, value in pairs)
        self._parts.append(f'<div class="table facts"><table>{rows}</table></div>')

    def table(self, rows: Sequence[Sequence[str]]) -> None:
        """The first row holds the titles."""
        body = "".join(
            "<tr>" + "".join(f"<{'td' if index else 'th'}>{escape(cell)}" for cell in row)
            for index, row in enumerate(rows)
        )
        self._parts.append(f'<div class="table"><table>{body}</table></div>')

    @contextlib.contextmanager
    def folded(self, title: str) -> Iterator[None]:
        """What is added inside this shows only after a click on the title."""
        self._parts.append(f"<details><summary>{escape(title)}</summary>")
        yield
        self._parts.append("</details>")

    def figure(self, name: str, chart: Chart) -> None:
        figure, caption = chart.figure, f"{chart.caption} Data: figures/{name}.csv"
        with replacing(self.figures / f"{name}.csv") as draft:
            write_rows(chart.rows, draft)
        if layout := figure.get_layout_engine():  # or each file would be laid out, and drawn twice
            layout.execute(figure)
            figure.set_layout_engine(None)
        for kind in ("pdf", "png"):
            with replacing(path := self.figures / f"{name}.{kind}") as draft:
                figure.savefig(draft, format=kind, dpi=max(170, 1000 // figure.get_figwidth()))
        picture = base64.b64encode(path.read_bytes()).decode()
        tag = '<figure class="wide">' if figure.get_figwidth() > 10 else "<figure>"
        self._parts.append(
            f'{tag}<img alt="{escape(chart.caption)}" src="data:image/png;base64,{picture}">'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )

    def save(self) -> Path:
        write_text(
            self._path,
            '<!doctype html><html lang="en"><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<link rel="icon" href="data:,"><title>{self._title}</title><style>{_STYLE}</style>'
            f"<h1>{self._title}</h1>\n" + "\n".join(self._parts) + "\n</html>\n",
        )
        return self._path
