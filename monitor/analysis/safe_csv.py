"""Writes CSV whose texts a spreadsheet does not run as formulas. It needs no pandas."""

import csv
import math
from collections.abc import Mapping, Sequence
from pathlib import Path


def as_text(value: object) -> object:
    """Spreadsheets run a text that starts like a formula. An apostrophe keeps it text."""
    risky = isinstance(value, str) and (
        value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r", "'"))
    )
    return f"'{value}" if risky else value


def _field(value: object) -> object:
    return None if isinstance(value, float) and math.isnan(value) else as_text(value)


def write_rows(rows: Sequence[Mapping[str, object]], path: Path) -> None:
    titles = dict.fromkeys(title for row in rows for title in row)
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(as_text, titles))
        writer.writerows([_field(row.get(title)) for title in titles] for row in rows)
