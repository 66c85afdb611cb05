"""What the audit adds to a sweep of 200 runs of a user's policy, on all cores."""

import statistics
import subprocess
import tempfile
import time

from harness import COMMAND, ROOT, verdict

TURNS = 3


def seconds(*flags: str) -> float:
    policy = f"{ROOT}/examples/kl_ucb.py:KlUcb"
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        command = [COMMAND, "sweep", "--policies", policy, "--no-report", *flags]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return time.perf_counter() - began


if __name__ == "__main__":
    seconds("--runs", "2", "--slots", "100")  # fills the compiler's cache
    pairs = [(seconds(), seconds("--no-audit")) for _ in range(TURNS)]
    print("seconds with and without:", [(round(a, 1), round(b, 1)) for a, b in pairs])
    ratio = statistics.median(audited / plain for audited, plain in pairs)
    verdict("with the audit / without", ratio, "≤ 1.33", ratio <= 4 / 3)
