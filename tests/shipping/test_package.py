"""The wheel and a git URL, each installed into a clean environment and run from elsewhere."""

import json
import subprocess
import sys
import urllib.request

import pytest

from support.basics import ROOT, lacking, program, until
from support.processes import clean_trace

pytestmark = [pytest.mark.package, pytest.mark.timeout(900)]


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installed_package_runs_the_main_job_with_its_dashboard(lab, tmp_path_factory, origin):
    home = tmp_path_factory.mktemp("installed")
    uv = [sys.executable, "-m", "uv", "--quiet", "--native-tls"]
    if origin == "wheel":
        subprocess.run([*uv, "build", "--wheel", "--out-dir", home, ROOT], check=True)
        (package,) = home.glob("*.whl")
    elif not (ROOT / ".git").exists() or not program("git"):
        lacking("a git checkout")
    else:
        package = f"git+{ROOT.as_uri()}"
    subprocess.run([*uv, "venv", "--python", sys.executable, home / "venv"], check=True)
    pinned = ["--constraint", ROOT / "constraints.txt"]
    subprocess.run([*uv, "pip", "install", "--python", home / "venv", *pinned, package], check=True)

    (lab.folder / "shared").mkdir()  # a user's folder must not hide the package of that name
    (lab.folder / "shared/__init__.py").write_text("raise SystemExit('hidden')")
    command = home / "venv/bin/aoi-testbed"
    report = "--report" if origin == "wheel" else "--no-report"
    run = lab.spawn(command, "run", "--slots", 200, "--external", 1, "--out", lab.out, report)
    address = run.says(r"Dashboard: (\S+)")[1]
    until(lambda: (lab.out / "summary.json").exists(), "the monitor")
    for name in ("", "app.js", "chart.js", "drawing.js", "style.css"):
        assert urllib.request.urlopen(f"{address}/{name}").read()
    assert json.load(urllib.request.urlopen(f"{address}/state"))["run"]
    # The run has waited for this source, so that the dashboard was still up.
    lab.spawn(command, "source", "--broker", f"mqtt://127.0.0.1:{run.device_port}").wait()
    run.wait()
    assert lab.summary["trace_sha256"] == clean_trace(slots=200)
    if origin == "wheel":
        assert (lab.out / "report.html").exists()
        lab.spawn(command, "export", lab.out, "--to", "rows.parquet").wait()
        assert "aoi-testbed[dask]" in lab.spawn(
            command, "sweep", "--scheduler", "tcp://127.0.0.1:1"
        ).wait(2)
