"""The docs say what the code does."""

import json
import re
from typing import get_args

import jsonschema
import pytest

import aoi_testbed
from monitor import load_run
from shared import limits
from shared.protocol.messages import DOWN, UP, Reason
from support.basics import ROOT
from support.simulated import RUN, TOPICS

DOCS = ROOT / "docs"
PROTOCOL = (DOCS / "protocol.md").read_text()
TRANSCRIPT = re.findall(r"^(up|down) +(\{.*\})$", PROTOCOL, re.MULTILINE)


def schema(way):
    return json.loads((DOCS / f"schemas/{way}.json").read_text())


def test_the_schemas_are_the_models():
    assert (schema("up"), schema("down")) == (UP.schema(), DOWN.schema()), "run scripts/schemas"


def test_the_transcript_is_what_the_channel_broker_says(new_world):
    world = new_world(sources=1, mu=[1, 0], external=1, slots=2, policy="dlf")
    world.run_for(0.1)
    topic, checked = TOPICS.down("pi"), 0

    def said():
        return [payload.decode() for where, payload in world.said if where == topic]

    for way, text in TRANSCRIPT:
        jsonschema.validate(json.loads(text), schema(way))
        text = text.replace("5f0c21aa", RUN)
        if way == "up":
            world.publish("pi", text.encode())
        else:
            world.run_until(lambda: len(said()) > checked)  # noqa: B023
            assert said()[checked] == text
            checked += 1
    assert world.finish()["complete"] and checked == 7
    assert set(said()[checked:]) <= {said()[checked - 1]}  # only `end` is repeated


def unmentioned(words, page):
    text = (DOCS / page).read_text()
    return [word for word in words if not re.search(rf"`(\[*){re.escape(word)}[`\] ]", text)]


def test_every_message_field_result_key_and_column_is_documented(new_world):
    fields = [
        f for way in ("up", "down") for m in schema(way)["$defs"].values() for f in m["properties"]
    ]
    assert not unmentioned([*fields, *get_args(Reason)], "protocol.md")
    world = new_world(slots=3)
    assert not unmentioned([*world.finish(), *load_run(world.folder).frame()], "results.md")


@pytest.mark.parametrize(
    ("row", "limit"),
    [
        ("`sources`", limits.MAX_SOURCES),
        ("channels", limits.MAX_CHANNELS),
        ("`slots`", limits.MAX_SLOTS),
        ("`feedback_delay`", limits.MAX_FEEDBACK_DELAY),
        ("`delay_ms`", limits.MAX_DELAY_MS),
        ("`measured_ms`", limits.MAX_MEASURED_TIMES),
        ("a replay", limits.MAX_REPLAY_VALUES),
        ("a [sweep]", limits.MAX_CELLS),
    ],
)
def test_the_limits_of_a_scenario_are_the_codes(row, limit):
    table = (DOCS / "scenarios.md").read_text().partition("## Limits")[2]
    assert re.search(rf"^\| {re.escape(row)}.*?\| ([\d,]+)", table, re.M)[1] == f"{limit:,}"


def test_the_recipe_for_the_shortest_slot_finds_it(tmp_path):
    page, link = (DOCS / "timing.md").read_text(), tmp_path / "link.toml"
    link.write_text(re.search(r"```toml\n(.*?)```", page, re.S)[1])

    def summary(slot_ms):
        keys = {"virtual_time": True, "slots": 1000, "slot_ms": slot_ms}
        return aoi_testbed.run(link, out=tmp_path / str(slot_ms), report=False, **keys).summary

    usable = summary(14)
    assert f"p99 {usable['timing']['response_ms']['p99']:.2f} ms" in page
    assert not any(usable["missed"]) and not usable["warnings"]
    assert summary(13)["miss_rate"] == pytest.approx([0.12] * 3, abs=0.01)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(DOCS.glob("*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert not [target for target in targets if not (page.parent / target).exists()]


def test_the_policy_in_the_docs_is_the_example_that_the_tests_run():
    shown, *_ = re.findall(r"```python\n(.*?)```", (DOCS / "own-policy.md").read_text(), re.DOTALL)
    assert shown.removeprefix("# mine.py\n") in (ROOT / "examples/my_policy.py").read_text()
