"""The docs say what the code does."""

import json
import re
from typing import get_args

import jsonschema
import pytest

from aoi_testbed.inputs.known_keys import SWEEP_KEYS, declarations
from monitor import load_run
from shared.config.scenario import Bursts, Fault, Impairment, MuChange, Scenario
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


def test_every_key_field_and_column_is_documented(new_world):
    tables = (Scenario, Bursts, Fault, Impairment, MuChange)
    not_given = Scenario.model_fields.keys() - declarations().keys()
    keys = [key for table in tables for key in table.model_fields if key not in not_given]
    assert not unmentioned(keys, "scenarios.md")
    assert not unmentioned(SWEEP_KEYS, "sweeps.md")
    fields = [
        f for way in ("up", "down") for m in schema(way)["$defs"].values() for f in m["properties"]
    ]
    assert not unmentioned([*fields, *get_args(Reason)], "protocol.md")
    world = new_world(slots=3)
    assert not unmentioned([*world.finish(), *load_run(world.folder).frame()], "results.md")


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(DOCS.glob("*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert not [target for target in targets if not (page.parent / target).exists()]


def test_the_policy_in_the_docs_is_the_example_that_the_tests_run():
    shown, *_ = re.findall(r"```python\n(.*?)```", (DOCS / "own-policy.md").read_text(), re.DOTALL)
    assert shown.removeprefix("# mine.py\n") in (ROOT / "examples/my_policy.py").read_text()
