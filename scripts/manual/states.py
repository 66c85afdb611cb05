"""docs/images/broker-states.svg, which Graphviz draws from the channel broker's table."""

import hashlib
import itertools
import subprocess
import sys

from channel_broker.lifecycle import TRANSITIONS
from manual import DOCS

PICTURE = DOCS / "images/broker-states.svg"
_USUAL_PATH = ("starting", "joining", "running", "finishing", "storing", "ended", "exited")


def _graph() -> str:
    lines = [
        'graph [bgcolor=white, nodesep=0.15, ranksep=0.3, pad=0.2, fontname="Helvetica"]',
        'node [shape=box, style="rounded,filled", fillcolor=white, fontname="Helvetica"]',
        'edge [fontname="Helvetica", fontsize=11, color="#777777"]',
    ]
    usual_steps = set(itertools.pairwise(_USUAL_PATH))
    for state, events in TRANSITIONS.items():
        fill = "#d6e6fa" if state in _USUAL_PATH else "white"
        lines.append(f'"{state}" [fillcolor="{fill}", peripheries={1 if events else 2}]')
        for target in dict.fromkeys(events.values()):
            label = r"\n".join(f" {event} " for event in events if events[event] == target)
            bold = ', color="#1f5fb0", penwidth=2.5, weight=20' * ((state, target) in usual_steps)
            lines.append(f'"{state}" -> "{target}" [label="{label}"{bold}]')
    return "digraph states {\n" + "\n".join(lines) + "\n}"


def _stamp() -> str:
    """Tells whether the picture is current without Graphviz, whose versions draw differently."""
    return f"<!-- Drawn by scripts/docs from {hashlib.sha256(_graph().encode()).hexdigest()} -->\n"


def is_current() -> bool:
    return PICTURE.exists() and PICTURE.read_text(encoding="utf-8").startswith(_stamp())


def draw() -> None:
    try:
        drawn = subprocess.check_output(["dot", "-Tsvg"], input=_graph(), text=True)
    except FileNotFoundError:
        sys.exit(f"error: the states have changed; install Graphviz to redraw {PICTURE.name}")
    PICTURE.write_text(_stamp() + drawn[drawn.index("<svg") :], encoding="utf-8")
