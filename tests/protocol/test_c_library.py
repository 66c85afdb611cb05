"""The C library for agents, on scripts, under AddressSanitizer."""

import json
import random
import subprocess

import pytest

from shared.protocol.messages import DOWN, End, Error, Outcome, Welcome, read_up
from support.basics import ROOT, program

pytestmark = pytest.mark.slow

SOURCES = ROOT / "examples/agents/AoiAgent/src"
TOKEN = "3c6ef35f"  # the first, in every script
LONGEST_TOPIC = f"aoi/{'n' * 16}/up/{'n' * 24}"
TICK = b""


def welcome(run="a", **changes):
    fields = {"token": TOKEN, "source": 2, "sources": 9, "channels": 5, "timeout_s": 30} | changes
    return Welcome(run=run, policy="dlf", seed=7, slot_ms=12.5, **fields).encode()


def outcome(slot, run="a", **changes):
    fields = {"channel": min(slot, 1), "acquired": True, "success": False, "next": slot + 1}
    return Outcome(run=run, slot=slot, age=3, **fields | changes).encode()


def error(reason, token=TOKEN):
    return Error(token=token, reason=reason, detail='a "slot":1').encode()


END = End(run="a", complete=True).encode()


def in_short(line):
    """Whatever the agent sends must be a valid message."""
    if not line.startswith(b"send "):
        return line.decode(errors="replace").strip()
    message = read_up(LONGEST_TOPIC, line[5:])
    words = [getattr(message, key, None) for key in ("type", "run", "slot", "channel", "error")]
    return " ".join(str(word) for word in words if word) + " anew" * (message.token != TOKEN)


@pytest.fixture(scope="module")
def play(tmp_path_factory):
    """Takes messages, and times in ms for those that follow. Gives what each message led to."""
    binary = tmp_path_factory.mktemp("c") / "agent"
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", f"-I{SOURCES}"]
    flags += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    files = [ROOT / "tests/support/scripted_agent.c", *SOURCES.glob("*.c")]
    subprocess.run([program("cc"), *flags, *files, "-o", binary], check=True)

    def play(*steps):
        now, script = 0, []
        for step in steps:
            if isinstance(step, int):
                now = step
            else:
                script.append(f"{now} {step.hex()}\n")
        done = subprocess.run(binary, input="".join(script).encode(), capture_output=True)
        assert (done.returncode, done.stderr.decode()) == (0, "")
        results = [[]]
        for line in done.stdout.split(b"\n")[:-2]:
            results[-1].append(in_short(line)) if line else results.append([])
        return [", ".join(result) for result in results]

    return play


def test_it_learns_once_and_repeats_its_attempt(play):
    late = outcome(4, next=9)
    steps = (outcome(0), outcome(1), outcome(1), outcome(0), late, outcome(5, next=0))
    assert play(welcome(), *steps, outcome(6, run="b"), outcome(7, channel=6)) == [
        "start 2 9 5, joined a",
        "choose 1 3, attempt a 1 1",
        "observe 1 1 1 0, choose 2 3, attempt a 2 2",
        "attempt a 2 2",
        "",
        "observe 4 1 1 0, choose 9 3, attempt a 9 3",
        "observe 5 1 1 0",
        "",
        "",
    ]


def test_it_takes_a_newer_welcome_until_the_first_outcome(play):
    steps = (welcome("x", token="other"), welcome(), welcome("b"), outcome(0, "b"), welcome("c"))
    assert play(*steps) == [
        "",
        "start 2 9 5, joined a",
        "start 2 9 5, joined b",
        "choose 1 3, attempt b 1 1",
        "",
    ]


def test_an_opening_outcome_may_overtake_the_welcome(play):
    assert play(outcome(0), welcome()) == ["", "start 2 9 5, joined a, choose 1 3, attempt a 1 1"]


def test_under_a_hidden_clock_welcomes_are_the_sign_of_life(play):
    steps = (welcome(), 29_000, welcome(), 58_000, TICK, 59_000, TICK, 60_000, TICK)
    assert play(*steps)[1:] == ["", "join", "join, silence a", "join"]


def test_after_the_end_it_waits_for_the_next_run(play):
    steps = (END, END, TICK, 1000, TICK, welcome(), outcome(1), welcome("b"), outcome(0, "b"))
    assert play(welcome(), outcome(0), *steps)[2:] == [
        "leave, complete a",
        "leave",
        "",
        "join",
        "",
        "",
        "start 2 9 5, joined b",
        "choose 1 3, attempt b 1 2",
    ]


@pytest.mark.parametrize(("run", "result"), [("a", ""), ("b", "start 2 9 5, joined b")])
def test_after_silence_it_asks_again_and_forgets_only_for_another_run(play, run, result):
    steps = (welcome(timeout_s=0), outcome(0), 4000, TICK, 6000, TICK, welcome(run))
    assert play(*steps)[2:] == ["", "join", result]


@pytest.mark.parametrize(
    ("message", "told", "at_once", "later"),
    [
        (error("name-taken"), "refused", "", "join anew"),
        (error("wrong-run"), "complaint", "join anew", "join anew"),
        (error("wrong-run", "other"), "", "", ""),
        (error("not-json", None), "complaint", "", ""),
    ],
    ids=range(4),
)
def test_errors(play, message, told, at_once, later):
    results = play(welcome(), outcome(0), message, TICK, 5000, TICK)
    assert [results[2].partition(" ")[0], *results[3:]] == [told, at_once, later]


def test_too_many_channels_stop_the_run_with_the_reason(play):
    why = "the agent has room for 8 channels, not 9"
    assert play(welcome(channels=9), outcome(0)) == [f"leave {why}, refused {why}", ""]


def test_spaces_order_and_unknown_fields_do_not_matter(play):
    fields = {"later": '\\"next":1}', "ratio": -1e-9} | json.loads(outcome(1, next=2**31 - 1))
    spaced = json.dumps(dict(reversed(fields.items())), indent=1).encode()
    too_large = outcome(2, next=2**31)
    assert play(welcome(), spaced, too_large)[1:] == [
        "observe 1 1 1 0, choose 2147483647 3, attempt a 2147483647 1",
        "",
    ]


def mutated(message, rng):
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(message) + 1)
        scrap = rng.choice(
            [b"", rng.randbytes(1), b"9" * rng.randint(1, 12), message[rng.randint(0, at) : at]]
            + [bytes([mark]) for mark in b'"\\{}[:,-. \0']
        )
        message = message[:at] + scrap + message[at + rng.choice([0, 0, 1, 1, 5, 300]) :]
    return message or b"{"


def test_fuzzed_messages_break_nothing_and_none_is_misread(play):
    rng, steps = random.Random(1), []
    for round_ in range(4000):
        run, slot = f"r{round_}", rng.randrange(1, 10 ** rng.randint(1, 9))
        others = [welcome(run), END, error("bad-channel"), rng.randbytes(rng.randint(1, 300))]
        fuzzed = [outcome(slot, run), rng.choice(others), rng.choice(others)]
        steps += [round_ * 6000, welcome(run), *(mutated(message, rng) for message in fuzzed)]
    messages = [step for step in steps if isinstance(step, bytes)]
    chosen = 0
    for message, result in zip(messages, play(*steps), strict=True):
        if "choose" in result:
            read = DOWN.read(message)
            assert f"choose {read.next} {read.age}," in result
            chosen += 1
    assert chosen > 20
