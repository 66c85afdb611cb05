"""A first `scripts/run --slots 10` in a fresh clone with empty caches.

It measures what is committed. A uv on the PATH is hidden, so the time includes fetching it.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import ROOT


def first_run(commit: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        clone = Path(folder, "clone")
        subprocess.run(["git", "clone", "--quiet", ROOT, clone], check=True)
        subprocess.run(["git", "checkout", "--quiet", commit], cwd=clone, check=True)
        path = [entry for entry in os.get_exec_path() if not shutil.which("uv", path=entry)]
        caches = ("XDG_CACHE_HOME", "PIP_CACHE_DIR", "UV_CACHE_DIR", "MPLCONFIGDIR")
        environment = {
            **{key: value for key, value in os.environ.items() if not key.startswith("AOI_")},
            **{name: str(Path(folder, name)) for name in caches},
            "PATH": os.pathsep.join(path),
            "PYTHON": sys.executable,
            "PYTHONDONTWRITEBYTECODE": "",
        }
        started = time.perf_counter()
        run = subprocess.run(
            ["scripts/run", "--slots", "10"], cwd=clone, env=environment, capture_output=True
        )
        seconds = time.perf_counter() - started
        if run.returncode or not list(clone.glob("results/*/report.html")):
            sys.exit(f"the run of {commit} failed:\n{run.stderr.decode()}")
        kilobytes = int(subprocess.check_output(["du", "-sk", clone / ".venv"]).split()[0])
    print(f"{commit}: {seconds:.1f} s, {kilobytes * 1024 / 1e6:.0f} MB installed", flush=True)


if __name__ == "__main__":
    first_run(sys.argv[1] if sys.argv[1:] else "HEAD")
