"""Writes the generated parts of the manual. `scripts/docs` runs it."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
