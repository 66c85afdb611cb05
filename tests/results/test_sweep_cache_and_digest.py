"""Sweeps where the cache, the packages or the code are not as they were."""

import importlib.util
import shutil
import sys

import numba
import pytest

from aoi_testbed.sweeps import digest
from aoi_testbed.sweeps.compiler.build import compiled
from monitor import load_sweep
from shared.config.scenario import build_scenario
from support.basics import ROOT
from support.processes import clean_trace


@pytest.fixture
def double(tmp_path, monkeypatch):
    (tmp_path / "doubling.py").write_text("def double(x):\n    return 2 * x\n")
    spec = importlib.util.spec_from_file_location("doubling", tmp_path / "doubling.py")
    monkeypatch.setitem(sys.modules, "doubling", module := importlib.util.module_from_spec(spec))
    spec.loader.exec_module(module)
    return lambda: compiled(module.double, (numba.int64,))


@pytest.mark.slow
def test_it_compiles_with_nowhere_to_keep_a_cache(double, tmp_path, monkeypatch):
    shutil.rmtree(tmp_path / "__pycache__", ignore_errors=True)
    (tmp_path / "__pycache__").touch()  # stops root too, as a read-only folder would not
    for variable in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(variable, str(tmp_path / "__pycache__"))
    assert double()(21) == 42


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("kept_bytes", [0, 100])
@pytest.mark.slow
def test_a_damaged_cache_is_replaced(double, tmp_path, pattern, kept_bytes):
    double()
    (file,) = tmp_path.rglob(pattern)
    file.write_bytes(file.read_bytes()[:kept_bytes])
    assert double()(21) == 42
    double()
    assert double().stats.cache_hits


def own_digest():
    digest.modules_digest.cache_clear()
    try:
        return digest.code_digest(build_scenario({}))
    finally:
        digest.modules_digest.cache_clear()


@pytest.mark.parametrize("package", ["numpy", "numba"])
def test_another_version_of_what_draws_is_other_code(monkeypatch, package):
    before, others = own_digest(), digest.package_versions() | {package: "0.1"}
    monkeypatch.setattr(digest, "package_versions", lambda: others)
    assert own_digest() != before


@pytest.mark.slow
def test_the_digest_finds_the_modules_that_a_result_depends_on(monkeypatch, tmp_path):
    for package in ("aoi_testbed", "channel_broker", "monitor", "shared", "source_agent"):
        shutil.copytree(ROOT / package, tmp_path / package, ignore=lambda *_: ["__pycache__"])
    monkeypatch.setattr(digest, "_ROOT", tmp_path)

    def is_noticed(file, line="CHANGED = True"):
        before = own_digest()
        with (tmp_path / file).open("a") as text:
            print(line, file=text)
        return own_digest() != before

    assert not is_noticed("shared/model/new.py")
    assert is_noticed("shared/model/slot.py", "from shared.model import new")
    assert is_noticed("shared/model/new.py")
    assert is_noticed("source_agent/policies/settle.py")
    assert is_noticed("channel_broker/transport/link_emulator.py")
    assert not is_noticed("monitor/dashboard/server.py")


def without(package):
    hide = f"import sys; sys.modules['{package}'] = None; from aoi_testbed.cli import main; main()"
    return sys.executable, "-c", hide


def test_without_numba_a_sweep_says_so_and_has_the_same_trace(lab):
    flags = ("--policies", "seats", "--slots", 200, "--runs", 1, "--jobs", 1, "--no-report")
    output = lab.spawn(*without("numba"), "sweep", *flags, "--out", lab.out).wait()
    assert "numba is not installed" in output
    assert load_sweep(lab.out).frame().trace_sha256[0] == clean_trace(policy="seats", slots=200)


def test_a_long_sweep_says_at_the_start_how_long(lab):
    sweep = lab.start("sweep", "--slots", "1e9", "--jobs", 1, "--out", lab.out)
    assert sweep.says(r"will take about [\d,]+ (hours|days) on one core")
