"""The manual's parts and their pages, as docs/index.md lists them."""

import re

from manual import DOCS


def parts() -> dict[str, list[str]]:
    """A part is a heading, and its pages are the links that start the items of its list."""
    _, *sections = re.split(r"^## ", (DOCS / "index.md").read_text(encoding="utf-8"), flags=re.M)
    return {
        section.partition("\n")[0]: re.findall(r"^- \[[^]]+\]\(([\w-]+\.md)\)", section, re.M)
        for section in sections
    }
