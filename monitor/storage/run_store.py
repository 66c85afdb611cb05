"""run.sqlite. A batch is one transaction, so a kill at any moment leaves whole slots only."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from monitor.metrics.slot_block import SlotBlock, SlotTimes
from monitor.storage.database import Database
from shared.config.scenario import Scenario
from shared.model.world import World
from shared.protocol.records import NOT_MEASURED, Batch, Event, Header, decode_states

FORMAT = 3  # the newest. A run is stored in the oldest format that can hold it
DATABASE = "run.sqlite"

_SCHEMA = (
    """CREATE TABLE slots (slot INTEGER PRIMARY KEY, {states} TEXT NOT NULL,
        opened_us INTEGER NOT NULL, closed_us INTEGER NOT NULL, lateness_us INTEGER)""",
    # `reading` has no type, so that a text stays a text and a number a number.
    """CREATE TABLE attempts (slot INTEGER, source INTEGER, channel INTEGER,
        acquired INTEGER NOT NULL, success INTEGER NOT NULL, aoi INTEGER NOT NULL,
        late INTEGER NOT NULL, response_us INTEGER, decision_us INTEGER, reading,
        PRIMARY KEY (slot, source)) WITHOUT ROWID""",
    """CREATE TABLE events (slot INTEGER NOT NULL, at_s REAL NOT NULL, kind TEXT NOT NULL,
        source INTEGER, name TEXT, detail TEXT NOT NULL)""",
)
_READ_CELLS = 30_000


def _format_of(world: World) -> int:
    """In format 2 a channel's state is a count. In format 3 nobody knows it."""
    return 3 if world.scenario.medium else 1 if world.has_one_mu else 2


def _states_column(version: int) -> str:
    """Under a medium, what the oracles play on must not pass for the channels' states."""
    return "oracle_draws" if version == 3 else "states"


def _first_meta(header: Header) -> dict[str, Any]:
    return {
        "format": _format_of(World(Scenario.model_validate_json(header.scenario))),
        "run": header.run,
        "created": header.created,
        "scenario": json.loads(header.scenario),
        "versions": header.versions,
        "batches": 0,
        "last_slot": 0,
        "rejected": {},
        "closed": False,
        "stopped": None,
    }


class RunStore(Database):
    def __init__(self, folder: Path, header: Header | None = None) -> None:
        """Open a stored run. With a header, create it if the folder holds none."""
        self.path = folder / DATABASE
        with self._plain_errors("open"):
            first_meta = _first_meta(header) if header else None
        states = _states_column(first_meta["format"] if first_meta else 1)
        schema = tuple(table.format(states=states) for table in _SCHEMA)
        super().__init__(self.path, FORMAT, schema, first_meta)
        with self._plain_errors("open"):
            self.scenario = Scenario.model_validate(self.meta["scenario"])
            # Fixed now, so that a run still being written is read as one consistent whole.
            self.last_slot: int = self.meta["last_slot"]

    def progress(self) -> tuple[int, int]:
        """The slots stored and the slots planned."""
        with self._plain_errors("read"):
            return self._db.execute("SELECT count(*) FROM slots").fetchone()[0], self.scenario.slots

    def append(self, batch: Batch) -> list[tuple[int, int, int, int]]:
        """Store a batch. Returns those of its late attempts whose slots are stored."""
        last_slot = batch.first_slot + len(batch.states) - 1 if batch.states else self.last_slot
        meta = {"batches": batch.number + 1, "last_slot": last_slot, "rejected": batch.rejected}
        if batch.closing:
            meta |= {"closed": True, "stopped": batch.closing.stopped}
        with self._plain_errors("write"), self._file.transaction():
            self._insert(batch)
            late = [entry for entry in batch.late if self._mark_late(*entry)]
            self._db.executemany(
                "INSERT INTO events VALUES (:slot, :at_s, :kind, :source, :name, :detail)",
                [event.model_dump() for event in batch.events],
            )
            self._put(**meta)
        self.meta |= meta
        self.last_slot = last_slot
        if batch.closing:
            self._file.stop_writing()
        return late

    def _insert(self, batch: Batch) -> None:
        slots = range(batch.first_slot, batch.first_slot + len(batch.states))
        states = batch.states if self.scenario.mu else [""] * len(slots)
        per_slot = states, batch.opened_us, batch.closed_us, batch.lateness_us
        self._db.executemany(
            f"INSERT INTO slots VALUES (?, ?, ?, ?, nullif(?, {NOT_MEASURED}))",
            zip(slots, *per_slot, strict=True),
        )
        row, column = np.indices((len(slots), self.scenario.sources)).reshape(2, -1)
        keys = (row + batch.first_slot).tolist(), (column + 1).tolist()
        outcomes = batch.channel, map(int, batch.acquired), map(int, batch.success), batch.aoi
        self._db.executemany(
            "INSERT INTO attempts VALUES (?, ?, nullif(?, 0), ?, ?, ?, 0, "
            f"nullif(?, {NOT_MEASURED}), nullif(?, {NOT_MEASURED}), NULL)",
            zip(*keys, *outcomes, batch.response_us, batch.decision_us, strict=True),
        )
        self._db.executemany(
            "UPDATE attempts SET reading = ? WHERE slot = ? AND source = ?",
            [(value, slot, source) for slot, source, value in batch.readings],
        )

    def _mark_late(self, slot: int, source: int, response_us: int, decision_us: int) -> bool:
        changed = self._db.execute(
            "UPDATE attempts SET late = 1, response_us = ?, "
            f"decision_us = nullif(?, {NOT_MEASURED}) WHERE slot = ? AND source = ?",
            (response_us, decision_us, slot, source),
        )
        return changed.rowcount == 1

    def store_stop_reason(self, reason: str) -> None:
        """Say why an unfinished record ends here. A later closing batch overrides it."""
        with self._plain_errors("write"), self._file.transaction():
            self._put(stopped=reason)
        self.meta["stopped"] = reason
        self._file.stop_writing()

    def events(self) -> list[Event]:
        with self._plain_errors("read"):
            names = list(Event.model_fields)
            rows = self._db.execute(f"SELECT {', '.join(names)} FROM events ORDER BY rowid")
            return [Event(**dict(zip(names, row, strict=True))) for row in rows]

    def blocks(self) -> Iterator[SlotBlock]:
        """Every stored slot, in short reads, so that a live run's log can be checkpointed."""
        after, width = 0, max(self.scenario.sources, self.scenario.channels)
        states = _states_column(self.meta["format"])
        with self._plain_errors("read"):
            while rows := self._db.execute(
                f"SELECT slot, {states}, opened_us, closed_us, "
                f"ifnull(lateness_us, {NOT_MEASURED}) "
                "FROM slots WHERE slot > ? AND slot <= ? ORDER BY slot LIMIT ?",
                (after, self.last_slot, _READ_CELLS // width),
            ).fetchall():
                consecutive = [
                    row for index, row in enumerate(rows) if row[0] == rows[0][0] + index
                ]
                yield self._read_block(consecutive)
                after = consecutive[-1][0]

    def _read_block(self, rows: list[Any]) -> SlotBlock:
        slots, states, opened, closed, lateness = zip(*rows, strict=True)
        span = "FROM attempts WHERE slot BETWEEN ? AND ?"
        cells = self._db.execute(
            "SELECT ifnull(channel, 0), acquired, success, aoi, "
            f"ifnull(response_us, {NOT_MEASURED}), ifnull(decision_us, {NOT_MEASURED}), late "
            f"{span} ORDER BY slot, source",
            (slots[0], slots[-1]),
        ).fetchall()
        columns = np.array(cells, dtype=np.int64).T.reshape(7, len(rows), self.scenario.sources)
        channel, acquired, success, aoi, response, decision, late = columns
        readings = self._db.execute(
            f"SELECT slot, source, reading {span} AND reading IS NOT NULL", (slots[0], slots[-1])
        )
        times = SlotTimes(
            np.array(opened), np.array(closed), np.array(lateness), response, decision, late == 1
        )
        if not self.scenario.mu:  # only their number is used
            states = ("0" * self.scenario.channels,) * len(rows)
        outcomes = channel, acquired == 1, success == 1, aoi
        return SlotBlock(slots[0], decode_states(states), *outcomes, times, (*readings,))
