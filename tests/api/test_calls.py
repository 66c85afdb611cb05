import logging
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import aoi_testbed
from aoi_testbed import InputError, Policy, with_parameters

SMALL = {"sources": 1, "mu": (1, 0), "slots": 20, "report": False}
# The dict keeps it from being compiled, which would take seconds.
FIXED = """import aoi_testbed
import neighbour

class Fixed(aoi_testbed.Policy):
    def choose(self, slot, age):
        return {0: neighbour.CHANNEL}[0] + 0
"""


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fixed_on(choice):
    class Fixed(Policy):
        shift: int = 0

        def choose(self, slot, age):
            return {0: choice[0]}[0] + self.shift

    return Fixed


def sweep(policies, **settings):
    return aoi_testbed.sweep(policies=policies, **{"runs": 1, "jobs": 1, **SMALL, **settings})


def mean_age(policy, **settings):
    return sweep([policy], **settings).frame()["mean_aoi"].item()


@pytest.mark.slow
def test_importing_the_package_loads_nothing():
    code = "import sys, aoi_testbed; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert all(getattr(aoi_testbed, name) for name in aoi_testbed.__all__)


def test_pythons_values_are_taken_in_a_thread(tmp_path):
    with ThreadPoolExecutor() as thread:
        run = thread.submit(
            aoi_testbed.run,
            sources=np.int64(2),
            mu=np.array([0.8, 0.3], np.float32),
            policy=(with_parameters(fixed_on([1]), shift=np.int8(1)), "seats"),
            bursts={"to_bad": np.float64(0.1), "to_good": 0.5},
            slots=1e1,
            out=tmp_path / "a",
            in_process=True,
            report=False,
        ).result()
    assert run.scenario["mu"] == [0.8, 0.3]
    assert run.scenario["policy"] == ["class:Fixed(shift=1)", "seats"]
    assert run.arrays()["channel"][:, 0].tolist() == [2] * 10


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"slot": 5}, "did you mean slots"),
        ({"inprocess": True}, "did you mean in_process"),
        ({"policy": int}, "subclass of Policy"),
        ({"policy": Policy}, "choose"),
        ({"policy": with_parameters(fixed_on([1]), shfit=1)}, "did you mean shift"),
        ({"policy": fixed_on([threading.Lock()])}, "another process"),
        ({"out": 3}, "not a path"),
    ],
)
def test_bad_input_is_named(settings, cause):
    with pytest.raises(InputError, match=cause):
        aoi_testbed.run(**settings)


@pytest.mark.slow
def test_a_text_names_a_class_and_classes_of_one_name_stay_apart():
    Mine = fixed_on([1])  # noqa: F841
    result = aoi_testbed.sweep(policies=["Mine(shift=1)", fixed_on([1])], runs=1, jobs=1, **SMALL)
    assert result.frame()["policy"].tolist() == ["class:Fixed(shift=1)", "class:Fixed_2"]


@pytest.mark.slow
def test_a_changed_value_never_gives_old_results():
    kind = fixed_on(choice := [1])
    choose = kind.choose
    assert mean_age(kind, out="a") == mean_age(fixed_on([1]), out="a") == 1
    assert mean_age(kind) == 1
    choice[0] = 2
    assert mean_age(kind) > 1
    assert kind.choose is choose
    with pytest.raises(InputError, match="changed"):
        mean_age(kind, out="a")


@pytest.mark.slow
def test_an_edited_file_or_imported_module_counts(tmp_path):
    (tmp_path / "own.py").write_text(FIXED)
    (tmp_path / "neighbour.py").write_text("CHANNEL = 1")
    assert mean_age("own.py:Fixed") == 1
    (tmp_path / "neighbour.py").write_text("CHANNEL = 2")
    assert mean_age("own.py:Fixed") > 1
    (tmp_path / "own.py").write_text(FIXED.replace("+ 0", "- 1"))
    assert mean_age("own.py:Fixed") == 1


@pytest.mark.slow
def test_a_dask_worker_gets_each_sweeps_own_class():
    import distributed

    with distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        ages = [mean_age(fixed_on([n]), scheduler=cluster.scheduler_address) for n in (1, 2)]
    assert ages[0] == 1 < ages[1]


@pytest.mark.slow
def test_the_program_is_left_as_found_and_gets_the_log(tmp_path, caplog):
    def state():
        loggers = map(logging.getLogger, ("", "aoi_testbed", "source_agent", "distributed"))
        return (
            [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)],
            [(logger.level, list(logger.handlers)) for logger in loggers],
            list(warnings.filters),
            list(sys.path),
        )

    (tmp_path / "own.py").write_text(FIXED)
    (tmp_path / "neighbour.py").write_text("CHANNEL = 1")
    assert aoi_testbed.run
    before = state()
    aoi_testbed.run(policy="own.py:Fixed", in_process=True, **SMALL)
    mean_age("own.py:Fixed")
    assert state() == before
    assert "Fixed" in caplog.text and "uncompiled" in caplog.text


@pytest.mark.slow
def test_a_name_stays_text_in_a_notebook(tmp_path):
    (tmp_path / "<b>.py").write_text(FIXED)
    (tmp_path / "neighbour.py").write_text("CHANNEL = 1")
    html = sweep(["<b>.py:Fixed"])._repr_html_()
    assert "&lt;b&gt;.py" in html and "<b>" not in html


@pytest.mark.slow
def test_a_failing_policy_names_its_line():
    with pytest.raises(aoi_testbed.PolicyError, match=r"test_calls.py, line \d+: return"):
        sweep([fixed_on([])])
    with pytest.raises(aoi_testbed.TestbedError, match=r"IndexError.*test_calls.py, line \d+"):
        aoi_testbed.run(policy=fixed_on([]), in_process=True, **SMALL)
