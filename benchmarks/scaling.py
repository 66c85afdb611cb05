"""How a run grows with its sources and slots. Name the parts to run, or none for all.

start     64 sources' first slot and memory
short     a whole run of 10 slots
thousand  1,000 sources on 16 channels, beside 30
slots     time per source at M=30 beside M=3, and memory as a run gets longer
"""

import os
import signal
import sys
import time
from statistics import median

import aoi_testbed
from aoi_testbed.sweeps.engine import simulate
from harness import Run, evenly, verdict
from shared.config.scenario import build_scenario


def source_megabytes(run: Run) -> list[float]:
    """PSS, which divides each page among the processes that share it."""
    sources = [each for name, each in run.roles().items() if name.startswith("source-")]
    return [each.memory_full_info().pss / 1e6 for each in sources]


def first_slot_and_memory() -> tuple[float, float]:
    run = Run("--sources", 64, "--mu", evenly(64), "--slots", "1e6")
    try:
        seconds = run.seconds_to_first_slot()
        time.sleep(2)  # playing touches more pages
        sizes = source_megabytes(run)
        assert len(sizes) == 64
        return seconds, max(sizes)
    finally:
        run.process.send_signal(signal.SIGINT)
        run.process.wait()


def whole_run() -> float:
    run = Run("--slots", 10)
    seconds = run.seconds_to_end()
    assert run.summary()["slots"] == 10
    return seconds


def start() -> None:
    whole_run()  # compiles the modules
    seconds, megabytes = map(median, zip(*(first_slot_and_memory() for _ in range(3)), strict=True))
    print(f"64 sources: {seconds:.2f} s to the first slot")
    verdict("largest source's PSS, MB", megabytes, "≤ 12", megabytes <= 12)


def short() -> None:
    whole_run()
    print(f"10 slots: {median(whole_run() for _ in range(7)):.2f} s")


def microseconds_per_source_slot(summary: dict) -> float:
    return 1e6 / summary["slots_per_second"] / summary["sources"]


def play(sources: int, channels: int, slots: int, policy: str) -> Run:
    return Run("--sources", sources, "--mu", evenly(channels), "--policy", policy, "--slots", slots)


def thousand(sources: int = 1000, policy: str = "aloha") -> None:
    """The policy's own work must not grow with M, as that of `settle` does."""

    def at_thirty() -> float:
        return microseconds_per_source_slot(play(30, 16, 1000, policy).summary())

    few = [at_thirty()]
    run = play(sources, 16, 200, policy)
    first_s = run.seconds_to_first_slot()
    summary = run.summary()
    print(f"M={sources}: first slot after {first_s:.1f} s, all in {run.seconds_to_end():.1f} s")
    few.append(at_thirty())
    gone = sum(agent["absences"] for agent in summary["agents"])
    verdict("sources gone", gone, "0", not gone)
    swept = simulate(build_scenario(aoi_testbed.load_run(run.out).scenario)).as_dict()
    differs = summary["trace_sha256"] != swept["trace_sha256"]
    verdict("traces unlike the sweep's", differs, "0", not differs)
    many = microseconds_per_source_slot(summary)
    print(f"µs per source and slot: {many:.0f}; at M=30, {few[0]:.0f} before, {few[1]:.0f} after")
    ratio = many / median(few)
    verdict(f"M={sources} / M=30", ratio, "≤ 1.5", ratio <= 1.5)


def slots() -> None:
    pairs = [
        [
            microseconds_per_source_slot(play(*size, "dl-ts-aa").summary())
            for size in ((3, 5, 6000), (30, 32, 1000))
        ]
        for _ in range(3)
    ]
    print("µs per source and slot at M=3 and M=30:", [(round(a), round(b)) for a, b in pairs])
    ratio = median(large / small for small, large in pairs)
    verdict("M=30 / M=3, median", ratio, "≤ 1.5", ratio <= 1.5)

    peaks = []
    for length in (20_000, 200_000):
        run = Run("--slots", length)
        peaks.append(run.peak_megabytes())
        print(
            f"T={run.summary()['slots']:,}, peak MB:",
            {k: round(v, 1) for k, v in peaks[-1].items()},
        )
    growth = max(100 * (peaks[1][name] / peaks[0][name] - 1) for name in peaks[0])
    verdict("largest growth of a process, %", growth, "≤ 20", growth <= 20)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (start, short, thousand, slots)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        parts[name]()
        print(f"load over the last minute: {os.getloadavg()[0]:.1f}")
