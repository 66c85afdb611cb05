"""Worked on paper. With two sources a rotation looks the same in both directions."""

import numpy as np
import pytest

from shared.config.scenario import build_scenario
from shared.model.oracles import Oracle
from shared.model.world import World


def replayed(oracle, mu, sources, states, cut, **keys):
    """The oracle's channels and ages, a text per slot. The slots come in two blocks."""
    playing = Oracle(oracle, World(build_scenario({"sources": sources, "mu": mu} | keys)))
    states = np.array([[digit == "1" for digit in row] for row in states.split()])
    channels, ages = [], []
    for first, rows in ((0, states[:cut]), (cut, states[cut:])):
        played = playing.play(first + 1, rows)
        channels += ["".join(map(str, row)) for row in played.channel]
        ages += ["".join(map(str, row)) for row in played.aoi]
    return " ".join(channels), " ".join(ages)


# Best first, the channels are 2, 4, 1. In slot 1 the ranks ((m + 1) mod 3) + 1 are 3, 1, 2.
@pytest.mark.parametrize(
    ("oracle", "channels", "ages"),
    [
        ("round-robin", "124 241 412 124 241", "111 211 122 213 124"),
        ("best-rotation", "124 241 412 124 241", "111 211 122 213 124"),  # no order is better
        ("oldest-first", "241 412 241 124 412", "111 112 211 122 213"),
    ],
)
@pytest.mark.parametrize("cut", [1, 2])
def test_three_sources(oracle, channels, ages, cut):
    states = "0101 0110 1010 1010 1111"
    states = {"oldest-first": "0101 1100 0110 0100 1111"}.get(oracle, states)
    assert replayed(oracle, [0.7, 0.9, 0.1, 0.8], 3, states, cut) == (channels, ages)


# Best first, the channels are 5, 1, 4, 2, and in slot 1 the ranks are 3, 4, 1, 2. The best cycle
# keeps the two weak channels apart: 5, 4, 1, 2.
@pytest.mark.parametrize(
    ("oracle", "channels", "ages"),
    [
        ("round-robin", "4251 2514 5142 1425 4251", "1111 2211 3121 4112 1121"),
        ("best-rotation", "1254 2541 5412 4125 1254", "1111 1212 2113 3114 1121"),
        ("oldest-first", "5142 4251 4125 4215 1542", "1111 1122 1213 1124 1211"),
    ],
)
@pytest.mark.parametrize("cut", [1, 3])
def test_four_sources(oracle, channels, ages, cut):
    states = "10001 00011 10010 10011 11111"
    assert replayed(oracle, [0.8, 0.2, 0.1, 0.3, 0.9], 4, states, cut) == (channels, ages)


# With a feedback delay of 2, no source can send before slot 3, so neither does an oracle, though
# every channel works. Best first, the channels are 2, 3. In slot 3 the ranks are 1, 2.
@pytest.mark.parametrize("oracle", ["round-robin", "best-rotation", "oldest-first", "max-weight"])
@pytest.mark.parametrize("cut", [1, 2, 3])
def test_an_oracle_waits_out_the_feedback_delay(oracle, cut):
    played = replayed(oracle, [0.5, 0.9, 0.7], 2, "111 111 010 011 111", cut, feedback_delay=2)
    assert played == ("00 00 23 32 23", "11 22 33 14 11")
