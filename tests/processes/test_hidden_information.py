"""With real processes, a source learns nothing that the scenario hides."""

import json
import re
from pathlib import Path

from aoi_testbed.sweeps.engine import simulate
from monitor import load_run
from shared.config.scenario import build_scenario
from shared.model.seeds import source_seed
from shared.model.world import World
from support.mqtt import Client
from support.processes import read_summary
from support.worlds import EVERYTHING, Touchy

SLOTS = 173
SPY = """
    def reading(self, slot):
        import json, os, sys

        seen = [self.source, hasattr(self, "horizon"), sys.argv[1:], sorted(os.environ)]
        if not hasattr(self, "has_looked"):
            self.has_looked = True
            with open(f"seen-{os.getpid()}.json", "w") as file:
                json.dump(seen, file)
"""


def test_everything_hidden_stays_hidden_and_gives_one_trace(lab, server):
    code = Path(Touchy.choose.__code__.co_filename).read_text().partition("\n\nTOUCHY")[0]
    (lab.folder / "spy.py").write_text(code + SPY)
    settings = EVERYTHING | {"policy": "spy.py:Touchy"}
    text = "".join(f"{key} = {json.dumps(value)}\n" for key, value in settings.items())
    with Client(server.port) as listener:
        flags = ("--broker", server.url, "--namespace", "n")
        lab.start_run(*flags, scenario=text, AOI_SLOTS=str(SLOTS)).wait()
    scenario = build_scenario(EVERYTHING | {"slots": SLOTS})
    summary, swept, sleeps = lab.summary, simulate(scenario).as_dict(), World(scenario).sleeps
    assert {key: summary[key] for key in swept} == swept and not summary["warnings"]
    assert summary["collisions"] and len(set(sleeps)) > 2

    names, truth = [agent["name"] for agent in summary["agents"]], load_run(lab.out).arrays()
    assert all(re.fullmatch("anon-[a-z]{12}", name) for name in names)
    assert {topic for topic, _ in listener.heard if "/down/" in topic} == {
        f"aoi/n/down/{name}" for name in names
    }
    for index, (name, sleep) in enumerate(zip(names, sleeps, strict=True)):
        assert not any("source" in join for join in listener.messages(f"aoi/n/up/{name}", "join"))
        counted = set()
        for message in (
            json.loads(text) for to, text in listener.heard if to.endswith(f"n/{name}")
        ):
            kind = message["type"]
            told = {key: message[key] for key in message.keys() - {"v", "type", "run", "token"}}
            if kind == "outcome":
                own = told["slot"]
                counted.add(own)
                channel = truth["channel"][own + sleep - 1, index] if own else 0
                successes = truth["success"][sleep : own + sleep, index].tolist()
                assert told == {
                    "slot": own,
                    "channel": channel,
                    "acquired": channel > 0,
                    "success": successes[-1:] == [True],
                    "age": [*successes[::-1], True].index(True) + 1,
                    "next": own + 1 if own + sleep < SLOTS else 0,
                }
                continue
            brief = f'{{"weight":{scenario.weights[index]}}}'
            welcome = {"source": 1, "sources": 4, "channels": 2, "policy": "custom"}
            welcome |= {"seed": source_seed(3, index + 1), "slot_ms": None, "timeout_s": 30}
            expected = {"brief": {"part": 1, "parts": 1, "text": brief}, "welcome": welcome}
            assert told == (expected | {"end": {"complete": True}})[kind]
        assert counted == set(range(SLOTS - sleep + 1))

    seen = sorted(json.loads(path.read_text()) for path in lab.folder.glob("seen-*.json"))
    assert [each[:2] for each in seen] == [[1, False]] * len(names)
    # A fork has the fork server's arguments, and a fresh interpreter its role and its random name.
    assert {word.strip() for each in seen for word in each[2]} <= {
        "",
        "fork-server",
        "source",
        *names,
    }
    assert not [key for each in seen for key in each[3] if key.startswith("AOI_")]

    alone = lab.folder / "alone"
    flags = ("--in-process", "--slots", SLOTS, "--no-report", "--out", alone)
    lab.start("run", "scenario.toml", *flags).wait()
    assert {key: read_summary(alone)[key] for key in swept} == swept
