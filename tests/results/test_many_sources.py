"""Summary, dashboard and report in crowds, with a link per source, and where metrics are null."""

import asyncio
import contextlib
import json
import re
import threading

import pytest
from playwright.sync_api import expect

import aoi_testbed
from monitor import load_run
from monitor.dashboard.server import serving
from monitor.dashboard.state import dashboard_state
from monitor.report import write_report
from monitor.summaries.run_text import describe, facts, source_table
from shared.system.ports import LOOPBACK, claim_port

# Source m is idle but in slot m, so all that is shown can be worked out on paper.
IN_TURN = """
from source_agent import Policy
class InTurn(Policy):
    def choose(self, slot, age):
        return 1 if slot == self.source else None
"""

CUT_OFF = """() => [...document.querySelectorAll("body *")].filter((each) => {
    const box = each.getBoundingClientRect();
    const spills = each.clientWidth && each.scrollWidth > each.clientWidth + 1;
    return box.width && (box.left < 0 || box.right > innerWidth || spills);
}).map((each) => each.outerHTML.slice(0, 80))"""


@contextlib.contextmanager
def served(monitor):
    """From a thread, since the browser's driver has this one's event loop."""
    port, loop = claim_port(LOOPBACK), asyncio.new_event_loop()
    server = serving(monitor, LOOPBACK, port)
    (thread := threading.Thread(target=loop.run_forever)).start()
    try:
        asyncio.run_coroutine_threadsafe(server.__aenter__(), loop).result()
        yield f"http://{LOOPBACK}:{port}"
    finally:
        asyncio.run_coroutine_threadsafe(server.__aexit__(None, None, None), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@pytest.fixture(scope="module")
def play(new_world, tmp_path_factory):
    (path := tmp_path_factory.mktemp("policy") / "turns.py").write_text(IN_TURN)

    def play(**settings):
        world = new_world(policy=f"{path}:InTurn", **settings)
        world.run_until(lambda: world.broker.ending)
        world.state = json.loads(json.dumps(dashboard_state(world.monitor)))
        world.summary = world.finish()
        return world

    return play


@pytest.fixture(scope="module")
def crowd(play):
    return play(sources=200, mu=[1], slots=10, weights=[1] * 199 + [50])


@pytest.fixture(scope="module")
def links(play):
    return play(source_mu=[[1, 0.25], [0, 0.5]], weights=[3, 1], hide="collisions", slots=4)


def test_a_crowds_summary_fits_a_screen_and_leads_with_the_worst(crowd):
    lines = describe(crowd.summary).splitlines()
    assert len(lines) <= 30
    shown = dict(facts(crowd.summary))
    assert shown["weights"] == "1 to 50, median 1"
    assert re.findall(r"\d+", shown["wasted"]) == ["0", "0"]
    assert shown["idle"].startswith("99.5% ")
    assert re.match(r"[\d,]+ against max-weight .+round-robin", shown["regret"])
    assert "best-rotation" not in shown["regret"]
    titles, *rows = source_table(crowd.summary)
    ages = {row[0]: row[titles.index("mean age")] for row in rows}
    assert len(rows) == 8 and rows[0][0] == "200"
    # Source 5 has the ages 1 to 5 twice, and one that never sent has 1 to 10.
    assert (ages["lowest"], ages["median"], ages["highest"]) == ("3.000", "5.500", "5.500")


def test_a_link_per_source_has_one_oracle_and_no_best_channels(links):
    shown = dict(facts(links.summary))
    assert shown["mu"].startswith("per source, 0 to 1, median 0.375 ")
    assert (shown["weights"], shown["hidden"]) == ("3 1", "collisions")
    assert shown["total age"].startswith("7.750 ")  # 3 × (1 + 1 + 2 + 3) / 4 + (1 + 2 + 3 + 4) / 4
    assert re.fullmatch(r"-?\d+ against max-weight", shown["regret"])
    assert "best" not in shown["wasted"]
    run = links.state["run"]
    assert run["channels"]["best_from"] is None
    assert list(run["regret"]["against"]) == ["max-weight"]
    second = [outcome for outcome, *_ in run["recent"]["grid"]["rows"][1]["cells"]]
    assert second == ["idle", "failed", "idle", "idle"]
    assert "max-weight" in (html := load_run(links.folder)._repr_html_()) and "<img" in html


def test_the_dashboards_state_does_not_grow_with_a_crowd(crowd, play):
    fewer = play(sources=30, mu=[1], slots=10, weights=[1] * 29 + [50])
    assert len(json.dumps(crowd.state)) < 1.1 * len(json.dumps(fewer.state))
    (channel,) = crowd.state["run"]["recent"]["grid"]["rows"]
    assert channel["cells"] == [["delivered", str(source), 0] for source in range(1, 11)]


@pytest.mark.parametrize("sources", [2, 30])
def test_a_run_without_a_slot_shows_no_metric(new_world, sources):
    world = new_world(
        source_mu=[[0.5, m / sources] for m in range(sources)], policy="random", external=1
    )
    world.run_until(lambda: world.monitor.recorder and world.monitor.status)
    run = json.loads(json.dumps(dashboard_state(world.monitor), allow_nan=False))["run"]
    assert run["sources"]["mean_aoi"] == [None] * 3
    assert run["sources"]["rows"][-1]["state"] == "awaited"
    summary = world.monitor.recorder.run_summary.summary()
    world.monitor.recorder.close()
    assert dict(facts(summary))["regret"] == "- against max-weight"
    assert "None" not in describe(summary) + write_report([world.folder]).read_text()


@pytest.mark.slow
@pytest.mark.usefixtures("quick_figures")
def test_reports_fold_a_crowd_away_and_name_each_oracle(crowd, links, play):
    html = write_report([crowd.folder]).read_text()
    assert html.count("<tr>") > 200
    assert re.sub("(?s)<details>.*?</details>", "", html).count("<tr>") < 40
    assert "on each channel" in write_report([links.folder]).read_text()
    html = write_report([links.folder, play(sources=2, slots=4).folder]).read_text()
    assert "<td>max-weight" in html and "<td>round-robin" in html and "own oracle" in html


@pytest.mark.slow
@pytest.mark.usefixtures("quick_figures")
def test_a_sweeps_report_leaves_out_what_has_no_meaning(tmp_path):
    world = {"source_mu": [[0.9, 0.2], [0.4, 0.6]], "weights": [3, 1], "hide": "number"}
    sweep = aoi_testbed.sweep(policies=["random"], runs=2, slots=20, jobs=1, out=tmp_path, **world)
    html = (sweep.folder / "report.html").read_text()
    assert all(fact in html for fact in ("0.2 to 0.9", "median 0.5", "weights 3 1", "hide number"))
    assert "max-weight oracle" in html
    assert not re.search("round-robin|best-rotation|oldest-first|outside the best", html)


@pytest.mark.usefixtures("quick_figures")
def test_the_dashboard_draws_these_worlds(page, crowd, links):
    for shown, rows, strips in (crowd, 10, 0), (links, 2, 2):
        members, readings = (
            shown.monitor.status.members,
            shown.monitor.recorder.run_summary.readings,
        )
        longest = {"names": "/".join(["W" * 64] * len(members))}
        shown.monitor.status = shown.monitor.status.model_copy(update=longest)
        readings |= dict.fromkeys(range(1, len(members) + 1), (1, "W" * 200))
        with served(shown.monitor) as address:
            page.goto(address)
            expect(page.locator("#sources tr")).to_have_count(rows)
            expect(page.locator("#oracle")).to_have_text("regret against max-weight")
            expect(page.locator("#sources .framed")).to_have_count(strips)
            expect(page.locator("#best-note")).to_be_hidden()
            assert ("10 of the 200" in page.inner_text("main")) == (shown is crowd)
            assert not re.search("NaN|undefined|null", page.inner_text("body"))
            for width in (1280, 800, 390):
                page.set_viewport_size({"width": width, "height": 800})
                page.reload()
                expect(page.locator("#sources tr").first).to_contain_text("W" * 64)
                assert page.evaluate(CUT_OFF) == []
            bottom = page.evaluate("scrollTo(0, 1e6), scrollY")
            assert page.evaluate("dispatchEvent(new Event('resize')), scrollY") == bottom > 0
            if not (shown.folder / "report.html").exists():
                write_report([shown.folder])
            page.get_by_role("link", name="Report").click()
            expect(page.locator("h1")).to_contain_text("Run complete")
            expect(page.locator("img").first).to_be_visible()
    assert not page.problems
