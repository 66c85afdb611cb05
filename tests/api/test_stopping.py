"""A run or a sweep whose program gets a signal, or whose folder is taken away."""

import contextlib
import shutil
import signal
import sys

import pytest

from monitor import load_run
from monitor.storage.sweep_store import Cell, SweepStore
from shared import errors
from shared.config.scenario import build_scenario
from support.basics import until

# On the virtual clock a sweep compiles nothing, so it starts at once.
SWEEP = "sweep(policies='random', slots=50, slot_ms=10, runs=100_000, out='out', jobs={})"
RUN = "run(sources=1, slots=10**7, out='out', dashboard=False, in_process={})"
SCRIPT = """import signal, sys, aoi_testbed
{handler}
try:
    aoi_testbed.{call}
except Exception as error:
    print("caught:", error)
"""


def start_script(lab, call, handler=""):
    script = lab.spawn(sys.executable, "-c", SCRIPT.format(call=call, handler=handler))

    def runs_stored():
        with contextlib.suppress(errors.TestbedError), contextlib.closing(SweepStore(lab.out)) as s:
            return s.progress()[0]

    until(runs_stored) if call.startswith("sweep") else lab.reach_slot(1)
    return script


@pytest.mark.usefixtures("with_mosquitto")
@pytest.mark.parametrize(
    ("call", "number"),
    [
        (RUN.format(False), signal.SIGTERM),
        (RUN.format(True), signal.SIGHUP),
        (SWEEP.format(2), signal.SIGTERM),
    ],
    ids=["over MQTT", "in-process", "sweep"],
)
def test_a_signal_ends_the_script_once_the_results_are_stored(lab, call, number):
    script = start_script(lab, call, "signal.signal(signal.SIGHUP, signal.SIG_DFL)")
    script.popen.send_signal(number)
    assert "caught" not in script.wait(-number)
    if call.startswith("sweep"):
        assert sorted(file.name for file in lab.out.iterdir()) == ["sweep.json", "sweep.sqlite"]
    else:
        assert number.name in lab.summary["stopped"]


@pytest.mark.parametrize("call", [RUN.format(True), SWEEP.format(1)], ids=["run", "sweep"])
def test_the_scripts_own_handler_is_called_once_and_then_the_call_raises(lab, call):
    script = start_script(lab, call, "signal.signal(signal.SIGTERM, lambda *_: print('handled'))")
    script.popen.terminate()
    _, after = script.wait().split("handled")
    assert "caught" in after and "SIGTERM" in after


@pytest.mark.usefixtures("with_mosquitto")
@pytest.mark.parametrize("in_process", [False, True])
def test_a_run_says_that_its_folder_has_gone_and_the_renamed_one_opens(lab, in_process):
    script = start_script(lab, RUN.format(in_process))
    renamed = lab.out.rename(lab.folder / "renamed")
    assert "has gone" in script.wait().partition("caught")[2]
    assert load_run(renamed).summary["slots"] > 0 and not lab.out.exists()


def test_a_sweep_says_that_its_folder_has_gone(lab):
    script = start_script(lab, SWEEP.format(1))
    shutil.rmtree(lab.out.rename(lab.folder / "deleted"), ignore_errors=True)
    output = script.wait()
    assert "has gone" in output and "not affected" not in output


def test_nothing_is_written_to_a_folder_that_took_the_name(tmp_path):
    cells, out = [Cell(build_scenario({}), 1, False)], tmp_path / "out"
    with contextlib.closing(SweepStore(out, cells)) as first:
        out.rename(tmp_path / "renamed")
        with contextlib.closing(SweepStore(out, cells)) as second:
            with pytest.raises(errors.TestbedError, match="has gone"):
                first.add(0, {0: {"curve": {}}})
            assert not second.finished(0)
