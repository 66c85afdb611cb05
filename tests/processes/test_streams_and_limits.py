"""Results do not depend on where output goes, and the host's refusals take one line."""

import contextlib
import io
import os
import pty
import re
import shutil
import subprocess
import sys

import pandas as pd
import pytest

from monitor.analysis.export import export
from monitor.report import write_report
from shared.config.scenario import build_scenario
from shared.errors import InputError
from support.basics import PATIENCE_S, ROOT
from support.processes import COMMAND, clean_trace

PRINTING = "print('x' * 100_000); print('y', file=sys.stderr); logging.warning('z')"
BARE_HOST = {
    "HOME": "/dev/null/home",
    "TMPDIR": "/dev/null/tmp",
    "LC_ALL": "C",
    "PYTHONUTF8": "0",  # or Python would take the C locale for UTF-8
    "PYTHONCOERCECLOCALE": "0",
}


def entry(*lines):
    """A process with the testbed's entry, which ends with status 7 if the lines succeed."""
    body = "".join(f"    {line}\n" for line in (*lines, "return 7"))
    imports = "import logging, os, sys\nfrom aoi_testbed.console.exits import exit_with\n"
    return [sys.executable, "-c", f"{imports}def work():\n{body}exit_with(work)"]


def finish(
    command, runner='exec "$@"', stdout=subprocess.PIPE, stderr=subprocess.PIPE, **variables
):
    return subprocess.run(
        ["bash", "-c", runner, "-", *map(str, command)],
        stdout=stdout,
        stderr=stderr,
        env=os.environ | variables,
        timeout=PATIENCE_S,
    )


@pytest.fixture
def unread_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    yield writing
    os.close(writing)


@pytest.mark.parametrize(
    "redirection", ["", "2>&1", "2>&-", "<&- >&- 2>&-", ">/dev/full 2>&1", "1</dev/null"]
)
def test_output_that_goes_nowhere_leaves_the_status_alone(redirection, unread_pipe):
    if "full" in redirection and sys.platform != "linux":
        pytest.skip("needs /dev/full")
    command = entry(PRINTING, "assert os.open(os.devnull, os.O_RDONLY) > 2")
    done = finish(command, f'exec "$@" {redirection}', stdout=unread_pipe)
    assert done.returncode == 7 and b"Error" not in done.stderr
    assert done.stderr.count(b"cannot write to standard output") == (redirection == "1</dev/null")


def test_a_non_blocking_pipe_gets_everything():
    done = finish(entry("os.set_blocking(1, False)", "print('x' * 3_000_000)"))
    assert done.returncode == 7 and len(done.stdout) == 3_000_001


@pytest.fixture
def chatty_policy(lab):
    file = lab.folder / "chatty.py"
    example = (ROOT / "examples/my_policy.py").read_bytes()
    file.write_bytes(example + "print('μ', flush=True)\n".encode())
    return f"{file}:EpsilonGreedy"


def test_a_run_whose_reader_has_left_is_complete_and_reported(lab, unread_pipe, chatty_policy):
    scenario = lab.folder / "scenario.toml"
    scenario.write_text("slots = 30  # μ ± 1\nsources = 1\n", encoding="utf-8")
    command = [*COMMAND, "run", scenario, "--policy", chatty_policy, "--out", lab.out]
    done = finish(command, 'exec "$@" 2>&-', stdout=unread_pipe, **BARE_HOST)
    assert done.returncode == 0 and lab.summary["complete"]
    assert "μ" in (lab.out / "report.html").read_text(encoding="utf-8")


def test_a_sweeps_workers_may_print_to_a_reader_that_has_left(lab, unread_pipe, chatty_policy):
    flags = ("--slots", 20, "--runs", 2, "--jobs", 2, "--no-report", "--out", lab.out)
    command = [*COMMAND, "sweep", "--policies", chatty_policy, *flags]
    done = finish(command, stdout=unread_pipe, **BARE_HOST)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("setting", [{"policy": "caf\udce9.py:Mine"}, {"k7": "caf\udce9.k7"}])
def test_a_path_that_cannot_be_stored_is_refused(setting):
    with pytest.raises(InputError, match=r"caf\?.*encoding"):
        build_scenario(setting)


def test_results_in_a_folder_named_in_another_encoding_are_read(new_world, tmp_path):
    world = new_world(slots=5)
    world.finish()
    folder = tmp_path / os.fsdecode(b"caf\xe9")
    try:
        folder.mkdir()
    except OSError:
        pytest.skip("this file system takes only UTF-8 names")
    shutil.copytree(world.folder, folder, dirs_exist_ok=True)
    export(folder, folder / "rows.parquet", overwrite=False)
    assert len(pd.read_parquet(io.BytesIO((folder / "rows.parquet").read_bytes()))) == 15
    assert "1. caf?" in write_report([folder, world.folder]).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("encoding", "shown"),
    [
        ("ascii", b"+/- x mu \\u2501 caf\xe9\n"),
        ("cp1252", b"\xb1 \xd7 mu \\u2501 caf\xe9\n"),
        ("utf-8", "± × μ ━ caf".encode() + b"\xe9\n"),
        ("utf-16-le", "± × μ ━ caf\\xe9\n".encode("utf-16-le")),
    ],
)
def test_any_encoding_shows_our_signs_and_a_folders_name(encoding, shown):
    done = finish(entry(f"print({'± × μ ━ caf' + chr(0xDCE9)!a})"), PYTHONIOENCODING=encoding)
    assert (done.returncode, done.stdout) == (7, shown)


@pytest.mark.parametrize("term", ["dumb", "xterm"])
def test_a_poor_terminal_shows_progress(term):
    command = entry(
        "import aoi_testbed.console.progress as progress",
        "progress._LINE_EVERY_S = -1",
        "with progress.progress_bar(9, 'slots') as show: show(4)",
    )
    ours, theirs = pty.openpty()
    done = finish(command, stderr=theirs, TERM=term, COLUMNS="1", PYTHONIOENCODING="ascii")
    os.set_blocking(ours, False)
    shown = b""
    with contextlib.suppress(BlockingIOError):
        shown = os.read(ours, 1 << 16)
    os.close(ours)
    os.close(theirs)
    assert done.returncode == 7
    assert shown == b"4 of 9 slots\r\n" if term == "dumb" else b"4/9" in shown


def test_a_low_soft_limit_on_open_files_is_raised(lab):
    flags = ("--slots", 20, "--sources", 1, "--no-report", "--no-dashboard", "--out", lab.out)
    lab.spawn("bash", "-c", 'ulimit -Sn 12; exec "$@"', "-", *COMMAND, "run", *flags).wait()
    assert lab.summary["trace_sha256"] == clean_trace(slots=20, sources=1)


def test_a_low_hard_limit_on_open_files_takes_one_line(lab):
    flags = ("--sources", 10, "--mu", ",".join(["0.5"] * 10), "--out", lab.out)
    done = finish([*COMMAND, "run", *flags], 'ulimit -n 20; exec "$@"')
    [line] = done.stderr.decode().splitlines()
    assert re.search("29 open files.* 20 .*ulimit -n", line)
    assert done.returncode == 1 and not lab.out.exists()


@pytest.mark.parametrize(
    "work",
    [
        "check_limits(files=0, tasks=5)",
        "subprocess.run('true')",
        "threading.Thread(target=int).start()",
    ],
)
def test_a_limit_on_processes_takes_one_line(work):
    if sys.platform != "linux" and "subprocess" not in work:
        pytest.skip("only Linux counts threads as processes")
    done = finish(
        entry(
            "import resource, subprocess, threading",
            "from aoi_testbed.launch.host_limits import check_limits",
            "os.getuid() or os.setuid(65534)  # the limit does not bind root",
            "resource.setrlimit(resource.RLIMIT_NPROC, (1, 1))",
            work,
        ),
        PATH="/usr/bin:/bin",
    )
    [line] = done.stderr.decode().splitlines()
    assert done.returncode == 1 and "ulimit -u" in line


@pytest.mark.parametrize(
    ("work", "cause"),
    [
        ("open('/dev/null/x')", "/dev/null/x: Not a directory"),
        ("raise ExceptionGroup('', [OSError(5, 'I/O error')])", "I/O error"),
        (
            "t = threading.Thread(target=list, args=[map(os.dup, [0] * 30)]); t.start(); t.join()",
            "-n",
        ),
        ("[os.dup(0) for _ in range(26)]; asyncio.new_event_loop()", "ulimit -n"),
    ],
)
def test_an_error_of_the_host_takes_one_line(work, cause):
    done = finish(entry("import asyncio, threading", work), 'ulimit -n 30; exec "$@"')
    [line] = done.stderr.decode().splitlines()
    assert done.returncode == 1 and line.startswith("error: ") and cause in line


def test_a_failed_thread_of_a_users_policy_does_not_end_the_process():
    work = "t = threading.Thread(target=open, args=['/']); t.start(); t.join()"
    assert finish(entry("import threading", work)).returncode == 7


@pytest.mark.parametrize("fault", ["RuntimeError", "TimeoutError"])
def test_a_fault_of_our_own_keeps_its_traceback(fault):
    assert b"Traceback" in finish(entry(f"raise {fault}")).stderr
