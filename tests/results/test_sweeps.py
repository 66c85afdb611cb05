import json
import signal
import sys

import numpy as np
import pytest
from scipy import stats

import aoi_testbed
from aoi_testbed.sweeps.plan import plan_cells
from monitor import load_sweep
from monitor.storage.sweep_store import SweepStore
from monitor.summaries.statistics import significant_pairs
from shared.system.ports import LOOPBACK, claim_port
from support.basics import ROOT, until
from support.mqtt import is_listening
from support.processes import clean_trace

pytestmark = pytest.mark.xdist_group("sweeps")  # they share one reference sweep

LONG = ("--policies", "dlf,dl-ts", "--runs", 160, "--slots", 10_000, "--no-report")


def result(folder):
    return (folder / "sweep.json").read_text()


def runs_stored(folder):
    try:
        return SweepStore(folder).progress()[0]
    except Exception:
        return 0


@pytest.fixture(scope="module")
def on_one_core(tmp_path_factory):
    return result(
        swept(tmp_path_factory.mktemp("sweep"), policies="dlf,dl-ts", runs=160, slots=10_000).folder
    )


def swept(folder, **settings):
    return aoi_testbed.sweep(**settings, out=folder, jobs=1, report=False)


@pytest.mark.slow
def test_run_i_has_seed_plus_i_and_the_summary_is_what_the_runs_add_up_to(tmp_path):
    sweep = swept(tmp_path, policies="dlf,random,dlf+seats+dl-ts", slots=700, seed=40, runs=6)
    rows = sweep.frame()
    for row in rows.itertuples():
        assert row.trace_sha256 == clean_trace(
            slots=700, seed=row.seed, policy=row.policy.split("+")
        )
    for cell in json.loads(result(tmp_path))["cells"]:
        runs = rows[rows.policy == cell["policy"]]
        assert runs.seed.tolist() == list(range(40, 46))
        for key in ("regret", "collisions"):
            assert cell[key]["mean"] == pytest.approx(runs[key].mean())
            assert cell[key]["sd"] == pytest.approx(runs[key].std())
        interval = stats.ttest_1samp(runs.regret, 0).confidence_interval()
        assert cell["regret"]["ci95"] == pytest.approx((interval.high - interval.low) / 2)
        assert (cell["curve"]["slot"][-1], cell["curve"]["mean"][-1]) == (
            700,
            cell["regret"]["mean"],
        )
        assert np.sum(cell["pulls"], axis=1) == pytest.approx([700] * 3)
    assert "significantly better than" in str(sweep)


@pytest.mark.slow
def test_a_shuffled_crowd_with_a_link_each_is_summed_up_and_its_rows_can_be_run_again(tmp_path):
    world = {"source_mu": ".9,.2;.5,.6;.1,.8", "weights": "1,2,.5", "hide": "clock"}
    sweep = swept(tmp_path, **world, policies="dlf", slots=90, runs=6, shuffle=True)
    assert "max-weight" in str(sweep)
    (cell,), rows = sweep.summary["cells"], sweep.frame()
    assert (cell["oracle"], cell["sources"], cell["hide"]) == ("max-weight", 3, ["clock"])
    assert cell["regret_against"]["round-robin"] is cell["wasted"]["outside_best"] is None
    assert cell["total_aoi"]["mean"] == pytest.approx(np.dot(cell["mean_aoi"], [1, 2, 0.5]))
    assert cell["oracle_total_aoi"]["sd"] == pytest.approx(rows.oracle_total_aoi.std())
    assert cell["miss_rate"]["interval"] == [0, 0] and rows.idle.min() > 0
    assert rows.regret_oldest_first.isna().all() and rows.source_mu.nunique() == 2
    for row in rows.to_dict("records"):
        keys = ("policy", "source_mu", "weights", "hide", "slots", "seed")
        assert row["trace_sha256"] == clean_trace(**{key: row[key] for key in keys})


def test_significance_is_paired_and_corrected():
    noise = np.random.default_rng(1).normal(size=(3, 30))
    shared_luck = 100 * noise[0]
    regrets = [shared_luck, shared_luck + 2 + noise[1], shared_luck + 2 + noise[2]]
    found = significant_pairs({i: dict(enumerate(values)) for i, values in enumerate(regrets)})
    assert found == {(0, 1), (1, 0), (0, 2), (2, 0)}
    # Alone this pair passes at 5%; as one of three it must not.
    near = noise[1] - noise[1].mean() + 2.2 * stats.sem(noise[1])
    zero, near = dict.fromkeys(range(30), 0), dict(enumerate(near))
    assert significant_pairs({0: zero, 1: near})
    assert not significant_pairs({0: zero, 1: near, 2: zero})


def test_the_correction_steps_down_as_holms_does():
    noise = np.random.default_rng(1).normal(size=30)
    near = noise - noise.mean() + 2.2 * stats.sem(noise)
    assert 0.05 / 2 < stats.ttest_1samp(near, 0).pvalue < 0.05

    def differing(*regrets):
        found = significant_pairs({i: dict(enumerate(each)) for i, each in enumerate(regrets)})
        return {pair for pair in found if pair[0] < pair[1]}

    # After two clear pairs the last is tested at 5%. Bonferroni would ask for 5% / 3.
    assert differing(0 * near, near, 100 - near) == {(0, 1), (0, 2), (1, 2)}
    # After one, the next fails at 5% / 2, and that ends the testing.
    mirrored = 2 * near.mean() - near
    assert differing(-near, 0 * near, mirrored) == {(0, 2)}


def test_a_grid_leaves_out_corners_with_more_sources_than_channels():
    cells = plan_cells(
        {"sources": "2,3", "channels": "2,3", "delta": "0.1", "best": 0.9, "policies": "dlf"}
    )
    found = {(cell.scenario.sources, cell.scenario.mu) for cell in cells}
    assert found == {(2, (0.9, 0.8)), (2, (0.9, 0.8, 0.7)), (3, (0.9, 0.8, 0.7))}


@pytest.mark.slow
def test_shuffled_pulls_are_reported_in_the_order_given(tmp_path):
    world = {"sources": 1, "mu": [[0, 1, 0], [1, 0]], "slots": 300}
    sweep = swept(tmp_path, **world, policies="dlf", shuffle=True, runs=9)
    assert [np.argmax(cell["pulls"]) for cell in sweep.summary["cells"]] == [1, 0]
    assert sweep.frame().mu.nunique() == 5


@pytest.mark.parametrize("fault", [signal.SIGINT, signal.SIGKILL], ids=lambda fault: fault.name)
def test_results_depend_on_neither_workers_nor_an_interruption(lab, on_one_core, fault):
    first = lab.start("sweep", *LONG, "--jobs", 2)
    folder = until(lambda: next(lab.folder.glob("results/sweep-*"), None))
    until(lambda: runs_stored(folder))
    first.popen.send_signal(fault)
    first.wait(130 if fault == signal.SIGINT else -9)
    until(lambda: not lab.survivors(), "the workers to end")
    assert not load_sweep(folder).summary["complete"]
    assert "resuming" in lab.start("sweep", *LONG, "--jobs", 3).wait()
    assert result(folder) == on_one_core


def test_a_dask_cluster_that_loses_a_worker_gives_the_local_result(lab, on_one_core):
    port = claim_port(LOOPBACK)
    address, dask = f"tcp://{LOOPBACK}:{port}", (sys.executable, "-m", "dask")
    local = ("--host", LOOPBACK, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0")
    lab.spawn(*dask, "scheduler", "--port", port, *local)
    until(lambda: is_listening(port), "the scheduler")
    workers = [
        lab.spawn(*dask, "worker", address, "--no-nanny", "--nthreads", 1, *local) for _ in "ab"
    ]
    for worker in workers:
        worker.says("Registered to")
    sweep = lab.start("sweep", *LONG, "--scheduler", address, "--out", lab.out)
    until(lambda: runs_stored(lab.out))
    workers[0].popen.kill()
    assert runs_stored(lab.out) < 320
    sweep.wait()
    assert result(lab.out) == on_one_core


def test_a_custom_policy_runs_uncompiled_and_an_edit_is_not_mixed_into_old_runs(lab):
    policy = lab.folder / "mine.py"
    example = (ROOT / "examples/my_policy.py").read_text().replace("200 /", "params.RATE /")
    noisy = "\n    def reading(self, slot):\n        return {0: self.rng.random()}[0]\n"
    policy.write_text(f"import params\n{example}{noisy}")
    (lab.folder / "params.py").write_text("RATE = 20")
    flags = ("--policies", "mine.py:EpsilonGreedy", "--slots", 200, "--jobs", 1, "--no-report")
    command = ("sweep", *flags, "--out", lab.out)
    assert "uncompiled" in lab.start(*command, "--runs", 2).wait()
    before = result(lab.out)
    live = ("--policy", "mine.py:EpsilonGreedy", "--slots", 200, "--in-process", "--no-report")
    assert load_sweep(lab.out).frame().trace_sha256[0] in lab.start("run", *live).wait()
    assert "another sweep" in lab.start(*command, "--runs", 3).wait(2)
    (lab.folder / "params.py").write_text("RATE = 100")
    assert "has changed" in lab.start(*command, "--runs", 2).wait(2)
    assert result(lab.out) == before


@pytest.mark.slow
def test_the_example_sweep_runs_and_draws_its_trend(tmp_path):
    example = ROOT / "examples/scenarios/sweep.toml"
    sweep = swept(tmp_path, scenario_file=example, runs=3, slots=500)
    assert len(sweep.summary["cells"]) == 9
    assert len(sweep.plot(figure="trend").axes[0].containers) == 3  # a line per policy
