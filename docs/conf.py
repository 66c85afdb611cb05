"""Sphinx's settings. The pages are plain Markdown, so what only the site needs is added here."""

import html
import os
from pathlib import Path

from docutils import nodes
from sphinx import addnodes

import aoi_testbed
from manual import DOCS, ROOT
from manual.contents import parts

project = "aoi-testbed"
release = aoi_testbed.__version__
extensions = ["myst_parser"]
myst_heading_anchors = 4
smartquotes = False  # it would turn the two hyphens of a flag into a dash
html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = html_copy_source = html_use_index = False
# A browser does not let a page on disk fetch the others, which the excerpts would need.
html_show_search_summary = False

_linked = set()


def _add_navigation(app, name, source):
    if name == "index":
        for part, pages in parts().items():
            entries = "\n".join(pages)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {part}\n\n{entries}\n```\n"


def _page_of(path):
    return f"files/{path.relative_to(ROOT).as_posix().replace('/', '-')}"


def _link_to_files(app, tree):
    """A link to a file or a folder of the repository leads to a page that shows it."""
    kinds = (addnodes.download_reference, addnodes.pending_xref)
    for link in list(tree.findall(lambda node: isinstance(node, kinds))):
        path = Path(os.path.normpath(DOCS / link["reftarget"]))
        if link.get("refdomain") != "doc" and path.exists() and path.is_relative_to(ROOT):
            _linked.add(path)
            address = f"{_page_of(path)}.html"
            link.replace_self(nodes.reference("", "", *link.children, refuri=address))


def _file_pages(app):
    waiting = sorted(_linked)
    while waiting:
        path = waiting.pop()
        if path.is_dir():
            inner = sorted(each for each in path.iterdir() if each.name[0] not in "._")
            waiting += inner
            links = (f'<a href="../{_page_of(each)}.html">{each.name}</a>' for each in inner)
            body = f"<ul>{''.join(f'<li>{link}</li>' for link in links)}</ul>"
        else:
            language = {".py": "python", ".toml": "toml", ".c": "c", ".h": "c", ".json": "json"}
            body = app.builder.highlighter.highlight_block(
                path.read_text(encoding="utf-8"), language.get(path.suffix, "text"), force=True
            )
        title = html.escape(path.relative_to(ROOT).as_posix())
        yield _page_of(path), {"title": title, "body": f"<h1>{title}</h1>{body}"}, "page.html"


def setup(app):
    app.connect("source-read", _add_navigation)
    app.connect("doctree-read", _link_to_files, priority=100)  # before downloads are collected
    app.connect("html-collect-pages", _file_pages)
