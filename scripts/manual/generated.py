"""Rewrites the generated files of the manual."""

from manual import DOCS, states
from manual.api import api_page
from manual.commands import commands_page
from manual.keys import keys_page

PAGES = {"commands.md": commands_page, "keys.md": keys_page, "api.md": api_page}

if __name__ == "__main__":
    for name, text in PAGES.items():
        (DOCS / name).write_text(text(), encoding="utf-8")
    if not states.is_current():
        states.draw()
