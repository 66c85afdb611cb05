"""sweep.sqlite: the plan, and each run's metrics as it finishes, so that a sweep can resume."""

import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from monitor.storage.database import Database
from shared.config.policy_spec import mix_label
from shared.config.scenario import Scenario
from shared.model.seeds import stream
from shared.system.packages import package_versions

SWEEP_FORMAT = 1
SWEEP_DATABASE = "sweep.sqlite"
SWEEP_SUMMARY = "sweep.json"

_SCHEMA = (
    """CREATE TABLE runs (cell INTEGER, run INTEGER, figures TEXT NOT NULL, curve BLOB NOT NULL,
        PRIMARY KEY (cell, run))""",
)
_READ_RUNS = 200


@dataclass(frozen=True)
class Cell:
    """One policy on one instance. Run i has the scenario's seed + i."""

    scenario: Scenario
    runs: int
    shuffle: bool
    varied: dict[str, Any] = field(default_factory=dict, hash=False)  # by the axes of `vary`
    # For the figures: its values of the sweep's own lists, and its label before any was varied.
    grid: dict[str, Any] = field(default_factory=dict, compare=False)
    series: str = field(default="", compare=False)

    @property
    def label(self) -> str:
        return mix_label(self.scenario.policy)

    @property
    def is_shuffled(self) -> bool:
        """A medium's channels are its own, and reordering μ would not move them."""
        return self.shuffle and not self.scenario.medium

    def channel_order(self, seed: int) -> list[int]:
        """For each channel of that seed's run, its place in μ as it was given."""
        channels = self.scenario.channels
        if not self.is_shuffled:
            return list(range(channels))
        return list(map(int, stream(seed, "shuffle").permutation(channels)))

    def as_json(self) -> dict[str, Any]:
        return vars(self) | {"scenario": self.scenario.model_dump(mode="json")}


def holds_sweep(folder: Path) -> bool:
    return (folder / SWEEP_DATABASE).is_file()


def _with_later_keys(run: dict[str, Any]) -> dict[str, Any]:
    """A run stored without `oracle` is of the paper's world, so the later keys can be derived."""
    if "oracle" in run:
        return run
    against = run["regret_against"]
    return run | {
        "oracle": "round-robin",
        "regret_against": against | {"max-weight": against["oldest-first"]},
        "total_aoi": sum(run["mean_aoi"]),
        "oracle_total_aoi": sum(run["oracle_mean_aoi"]),
        "idle": run["missed"],  # without a network, only a policy's own choice left a slot unused
    }


class SweepStore(Database):
    def __init__(self, folder: Path, cells: list[Cell] | None = None, code: str = "") -> None:
        """`code` identifies the code that computes the runs."""
        first_meta = cells and {
            "cells": [cell.as_json() for cell in cells],
            "code": code,
            "versions": package_versions(),
        }
        super().__init__(folder / SWEEP_DATABASE, SWEEP_FORMAT, _SCHEMA, first_meta or None)
        with self._plain_errors("open"):
            self.cells = [
                Cell(**cell | {"scenario": Scenario.model_validate(cell["scenario"])})
                for cell in self.meta["cells"]
            ]

    def finished(self, cell: int) -> set[int]:
        with self._plain_errors("read"):
            rows = self._db.execute("SELECT run FROM runs WHERE cell = ?", [cell])
            return {run for (run,) in rows}

    def progress(self) -> tuple[int, int]:
        """The runs stored and the runs planned."""
        with self._plain_errors("read"):
            stored = self._db.execute("SELECT count(*) FROM runs").fetchone()[0]
        return stored, sum(cell.runs for cell in self.cells)

    def passed_audit(self, cell: int) -> bool | None:
        """None if the cell has had no audit."""
        return self.meta.get(f"audit/{cell}")

    def add_audit(self, cell: int, passed: bool) -> None:
        """The runs of a cell that failed cannot be trusted, and are removed."""
        verdict = {f"audit/{cell}": passed}
        with self._plain_errors("write"), self._file.transaction():
            self._put(**verdict)
            if not passed:
                self._db.execute("DELETE FROM runs WHERE cell = ?", [cell])
        self.meta |= verdict

    def add(self, cell: int, runs: dict[int, dict[str, Any]]) -> int:
        """Returns how many were stored."""
        if self.passed_audit(cell) is False:  # these may have been under way before the verdict
            runs = {run: metrics for run, metrics in runs.items() if not metrics["compiled"]}
        rows = []
        for run, metrics in runs.items():
            rest = {key: value for key, value in metrics.items() if key != "curve"}
            rows.append(
                (cell, run, json.dumps(rest), zlib.compress(json.dumps(metrics["curve"]).encode()))
            )
        with self._plain_errors("write"), self._file.transaction():
            self._db.executemany("INSERT OR IGNORE INTO runs VALUES (?, ?, ?, ?)", rows)
        return len(rows)

    def runs(self, cell: int) -> Iterator[dict[str, Any]]:
        """In order of seed, however they were computed."""
        after = -1
        query = (
            "SELECT run, figures, curve FROM runs WHERE cell = ? AND run > ? ORDER BY run LIMIT ?"
        )
        with self._plain_errors("read"):
            while rows := self._db.execute(query, (cell, after, _READ_RUNS)).fetchall():
                for _, metrics, curve in rows:
                    run = _with_later_keys(json.loads(metrics))
                    yield run | {"curve": json.loads(zlib.decompress(curve))}
                after = rows[-1][0]
