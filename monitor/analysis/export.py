"""Writes a run or a sweep as CSV, Parquet or a LaTeX table."""

import contextlib
from collections.abc import Iterable
from pathlib import Path

from monitor.analysis.latex import run_latex, sweep_latex
from monitor.analysis.results import Run, Sweep
from monitor.analysis.safe_csv import as_text
from monitor.storage.run_store import RunStore
from monitor.storage.sweep_store import SweepStore, holds_sweep
from shared.errors import InputError
from shared.system.files import replacing, write_text
from shared.system.packages import needing

with needing("writing a table"):
    import pandas as pd

    from monitor.analysis.data_frames import run_frames, sweep_frame


def _write_csv(frames: Iterable[pd.DataFrame], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        for index, frame in enumerate(frames):
            texts = {
                name: pd.Series(map(as_text, frame[name]), index=frame.index, dtype=object)
                for name in frame.select_dtypes(exclude=["number", "bool"])
            }
            # With CRLF as the line end, a lone CR or LF inside a text gets its quotes.
            frame.assign(**texts).to_csv(file, header=not index, index=False, lineterminator="\r\n")


def _write_parquet(frames: Iterable[pd.DataFrame], path: Path) -> None:
    with needing("a Parquet file"):
        import pyarrow
        import pyarrow.parquet

    with path.open("wb") as file:  # pyarrow opens only names in UTF-8
        writer = None
        for frame in frames:
            # A Parquet column has one type, and a reading may be a number or a text.
            typed = frame.astype({"reading": "string"}) if "reading" in frame else frame
            table = pyarrow.Table.from_pandas(typed, preserve_index=False)
            writer = writer or pyarrow.parquet.ParquetWriter(file, table.schema)
            writer.write_table(table)
        if writer:
            writer.close()


def export(folder: Path, path: Path, overwrite: bool) -> str | None:
    """Returns what is missing, if the results are incomplete."""
    write = {".csv": _write_csv, ".parquet": _write_parquet}.get(path.suffix.lower())
    if write is None and path.suffix.lower() != ".tex":
        raise InputError(f"--to must end in .csv, .parquet or .tex, and {path.name} does not")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or give --force")
    is_sweep = holds_sweep(folder)
    with contextlib.closing(SweepStore(folder) if is_sweep else RunStore(folder)) as store:
        stored, planned = store.progress()
    if write:
        with replacing(path) as draft:
            write([sweep_frame(folder)] if is_sweep else run_frames(folder), draft)
    elif is_sweep:
        write_text(path, sweep_latex(Sweep(folder).summary))
    else:
        write_text(path, run_latex(Run(folder).summary))
    unit = "runs" if is_sweep else "slots"
    return f"it holds {stored:,} of {planned:,} {unit}" if stored < planned else None
