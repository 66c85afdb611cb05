"""Pieces of Markdown that the generated pages share."""

import re
from collections.abc import Iterable, Sequence


def page(source: str, parts: Iterable[str]) -> str:
    notice = f"<!-- Written by scripts/docs from {source}. Do not edit it. -->"
    return "\n\n".join([notice, *filter(None, parts)]) + "\n"


def code(text: str | None) -> str:
    return f"`{text}`" if text else ""


def prose(text: str) -> str:
    """Text written for a terminal, with its flags as code and its pages as links."""
    text = re.sub(r"[*<\[]", r"\\\g<0>", text)
    text = re.sub(r"(?<![\w`-])--[a-z][\w-]*", r"`\g<0>`", text)
    return with_links(text)


def with_links(text: str) -> str:
    return re.sub(r"\bdocs/([\w-]+\.md)", r"[\1](\1)", text)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [[" ".join(cell.split()).replace("|", r"\|") for cell in row] for row in rows]
    whole = [header, ["---"] * len(header), *lines] if lines else []
    return "\n".join(f"| {' | '.join(line)} |" for line in whole)
