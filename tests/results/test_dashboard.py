"""The dashboard: its history and its files, and its page in headless Chromium."""

import json
import os
import urllib.error
import urllib.request

import aiohttp
import pytest
from playwright.sync_api import expect

from monitor import load_run
from monitor.dashboard.chart_data import history_data
from monitor.dashboard.server import serving
from monitor.dashboard.state import dashboard_state, one_line_per_source
from monitor.metrics.history import DownsampledHistory
from monitor.storage.run_store import RunStore
from monitor.summaries.run_summary import RunSummary
from shared.protocol.records import Event
from shared.system.ports import LOOPBACK, claim_port
from support.basics import PATIENCE_S, ROOT, until

HOSTILE = """
from source_agent import Policy
class Loud(Policy):
    def choose(self, slot, age):
        return 1
    def reading(self, slot):
        return "<img src=x onerror=alert(1)>"
"""


def test_the_dashboard_follows_a_run(lab, page, with_mosquitto):
    expect.set_options(timeout=PATIENCE_S * 1000)
    (lab.folder / "loud.py").write_text(HOSTILE)
    run = lab.start(
        "run", "--external", 1, "--slots", "1e6", "--slot-ms", 50, AOI_SOURCE_TIMEOUT_S="2"
    )
    address = run.says(r"Dashboard: (http://127.0.0.1:\d+)")[1]
    until(lambda: list(lab.folder.glob("results/*/summary.json")), "the monitor")
    page.goto(address)
    expect(page.locator("#headline")).to_contain_text("source 3")

    name = "<u>device"
    server = f"mqtt://127.0.0.1:{run.device_port}"
    lab.start("source", "--broker", server, "--name", name, "--policy", "loud.py:Loud")
    expect(page.locator("#slot")).not_to_have_text("0")
    expect(page.locator("#slot")).not_to_have_text(page.inner_text("#slot"))
    rows = page.locator("#sources tr")
    expect(rows.nth(2)).to_contain_text(name)
    expect(rows.nth(2)).to_contain_text("<img src=x onerror=alert(1)>")
    assert page.locator("main img, main u").count() == 0
    assert page.locator(".chart > canvas").count() == 3
    assert page.locator("#channels tr").count() == 5
    page.hover("#response-chart > canvas")
    expect(page.locator("#response-chart .legend")).to_contain_text("deadline: 50")

    run.descendant("source-2").kill()
    expect(rows.nth(1).locator(".state")).to_have_text("gone")
    expect(rows.nth(0).locator(".state")).to_have_text("connected")
    for chart in ("age", "response", "regret"):
        expect(page.locator(f"#{chart}-chart .legend")).to_contain_text("source gone")
    expect(page.locator("#regret-chart .legend")).to_contain_text("against round-robin")

    expect(page.locator("nav a:visible")).to_have_text(["Summary (JSON)", "Every slot (SQLite)"])
    with page.expect_download() as download:
        page.click("text=Every slot")
    download.value.save_as(lab.folder / "copy/run.sqlite")
    copy = load_run(lab.folder / "copy").summary
    assert copy["slots"] > 0 and copy["agents"][1]["absences"] == 1
    page.click("text=Summary (JSON)")
    expect(page.locator("body")).to_contain_text(copy["run"])
    page.go_back()
    expect(rows).to_have_count(3)
    assert not page.problems

    with pytest.raises(urllib.error.HTTPError, match="405"):
        urllib.request.urlopen(f"{address}/state", data=b"{}")
    with pytest.raises(urllib.error.HTTPError, match="404"):
        urllib.request.urlopen(f"{address}/../server.py")
    run.popen.terminate()
    run.wait(1)
    expect(page.locator("#headline")).to_contain_text("closed")
    expect(page.locator("nav a:visible")).to_have_count(0)


def test_the_history_keeps_every_peak_and_is_the_same_after_a_restart(new_world):
    def network(topic, payload):
        is_slow = b'"attempt"' in payload and b'"slot":40,' in payload
        return [0.07 if is_slow else 0.001]

    world = new_world(network=network, sources=2, slots=601, slot_ms=10)
    world.run_to_slot(300)
    world.kill_broker(for_s=0.2)
    world.run_until(lambda: world.broker.ending)
    live = dashboard_state(world.monitor)["run"]["history"]
    summary, ages = world.finish(), load_run(world.folder).arrays()["aoi"]
    assert live["slot"] == [*range(4, 601, 4), 601]
    for m in (0, 1):
        assert live["age"]["by_source"][m + 1] == [
            max(ages[at : at + 4, m]) for at in range(0, 601, 4)
        ]
    assert live["response_ms"]["highest"][9] == pytest.approx(71)
    assert summary["timing"]["response_ms"]["max"] >= 71 > live["response_ms"]["highest"][20]
    assert "broker-back" in [mark["kind"] for mark in live["marks"]]
    store = RunStore(world.folder)
    assert history_data(RunSummary(store).history, [0, 1]) == live
    store.close()


def test_marks_are_bounded_and_none_goes_uncounted():
    history = DownsampledHistory(sources=1)
    history.add_events([Event(slot=n, at_s=0, kind="back", source=1) for n in range(1, 4097)])
    marks = history_data(history, [0])["marks"]
    assert [mark["slot"] for mark in marks] == [*range(1, 4097, 16)]
    assert all("15 more" in mark["text"] for mark in marks)


def test_warnings_are_one_line_per_source():
    warnings = [
        "refused a message from source 1 (uno): bad slot",
        "source 1 was gone 1×",
        "source 12 was starved",
        "source 1 restarted 1×",
        "refused a message from source 99: unknown",
    ]
    agents = [{"name": "uno"}, *[{"name": None}] * 11]
    assert one_line_per_source({"warnings": warnings, "agents": agents}) == [
        "refused a message from source 99: unknown",
        "source 1 (uno) had a message refused: bad slot; was gone 1×; restarted 1×",
        "source 12 was starved",
    ]


@pytest.mark.asyncio
async def test_only_the_runs_own_current_files_are_served(new_world):
    world, port = new_world(slots=5), claim_port(LOOPBACK)
    world.finish()
    (world.folder / "figures").mkdir()
    for name in ("report.html", "notes.txt", "figures/age.csv"):
        (world.folder / name).write_text("text")
    (world.folder / "figures/link.csv").symlink_to(world.folder / "notes.txt")
    async with serving(world.monitor, LOOPBACK, port), aiohttp.ClientSession() as client:

        async def get(name):
            async with client.get(f"http://{LOOPBACK}:{port}/results/{name}") as answer:
                return answer.status, await answer.text()

        assert json.loads((await get("summary.json"))[1])["complete"]
        assert await get("report.html") == await get("figures/age.csv") == (200, "text")
        os.utime(world.folder / "report.html", (0, 0))  # as if drawn during the run
        for name in ("", "notes.txt", "figures/..%2Fnotes.txt", "report.html"):
            assert (await get(name))[0] == 404
        os.utime(world.folder / "report.html")
        assert (await get("figures/link.csv"))[0] == 404


def test_a_chart_scales_its_axes_and_shows_the_values_under_the_pointer(page):
    static = ROOT / "monitor/dashboard/static"
    page.route("**/*", lambda route: route.fulfill(path=static / route.request.url.split("/")[-1]))
    page.route("**/app.js", lambda route: route.fulfill(content_type="text/javascript", body=""))
    page.goto("http://127.0.0.1:8080/index.html")  # answered by the routes above

    def draw(slots, values):
        """Returns the texts on the axes."""
        return page.evaluate(
            """async ([slots, values]) => {
                const texts = [];
                CanvasRenderingContext2D.prototype.fillText = (text) => texts.push(text);
                document.querySelector("main").hidden = false;
                const { drawLines } = await import("./chart.js");
                const holder = document.getElementById("regret-chart");
                drawLines(holder, "age", slots, [["<b>line", "blue", [], values]]);
                return texts;
            }""",
            [slots, values],
        )

    for slots, values in [([], []), ([1], [0]), ([1, 2], [None, None])]:
        texts = draw(slots, values)
        assert {"slot", "age", "0"} <= set(texts) and "NaN" not in texts
    texts = draw([0, 1000, 2000], [-1200, None, 2500.5])
    assert {"-1K", "0", "2K", "1,000", "2,000"} <= set(texts)

    chart, legend = page.locator("#regret-chart > canvas"), page.locator("#regret-chart .legend")
    chart.hover()
    expect(legend.locator("span")).to_have_text(["slot 1,000", "<b>line: –"])
    chart.hover(position={"x": chart.bounding_box()["width"] - 5, "y": 50})
    expect(legend.locator("span")).to_have_text(["slot 2,000", "<b>line: 2,500.5"])
    draw([0, 1500, 3000], [0, 1, 7])
    expect(legend.locator("span")).to_have_text(["slot 3,000", "<b>line: 7"])
    page.mouse.move(0, 0)
    expect(legend).to_have_text("<b>line")
    assert not page.problems
