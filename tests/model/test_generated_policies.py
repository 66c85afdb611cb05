"""Random expressions give the same bits compiled as in Python, or compiled code gives up.

Set POLICY_SEEDS to a number to try more seeds.
"""

import os
import re

import numpy as np
import pytest

from aoi_testbed.sweeps.compiler import (
    CHOOSE,
    GAVE_UP,
    OBSERVE,
    CompiledPolicy,
    call_policy,
    vocabulary,
)
from aoi_testbed.sweeps.loops import run_kernel
from aoi_testbed.sweeps.sources import PythonSources
from shared.config.scenario import build_scenario
from support.generated_policies import FORMS, WIDTH, generate, policy_text
from support.pins import compiles

ODD_FLOATS = [0.0, -0.0, 1.0, -1.0, 0.5, 2.0, 2.5, 2.0**53, 1e308, 5e-324, np.inf, -np.inf, np.nan]
ODD_INTS = [0, 1, -1, 2, 63, 64, 2**31, 2**53 + 1, 2**62, 2**63 - 1, -(2**63)]


def inputs(rng):
    odd = rng.random(WIDTH) < rng.choice([0, 0, 0.2, 1])
    return {
        "x": np.where(odd, rng.choice(ODD_FLOATS, WIDTH), rng.normal(1, 2, WIDTH)),
        "k": np.where(odd, rng.choice(ODD_INTS, WIDTH), rng.integers(-3, 9, WIDTH)),
        "y": rng.random(WIDTH),
        "m": rng.random(WIDTH) < rng.choice([0, 0.5, 0.5, 1]),
        "table": rng.random((3, WIDTH)),
    }


def outcome(policy):
    """As text, in which -0.0 is not 0.0, and NaN is NaN."""
    return repr((policy.result.tolist(), policy.whole.tolist(), policy.rng.random()))


def compare(lines, kind, file, rng):
    """Returns the lines that were compared at least once."""
    file.write_text(policy_text(lines, kind))
    scenario = build_scenario({"policy": [f"{file}:Generated"]})
    ours, theirs = (PythonSources(scenario).policies[0].inner for _ in range(2))
    state = CompiledPolicy(ours).state_of(ours, scenario.channels)
    compared, different = set(), {}

    def ask(task, slot, value):
        return run_kernel(call_policy, state.ctypes.data, task, slot, value, True, slot % 4 > 0)

    for slot in [*range(1, 100), *map(int, rng.integers(1000, 10**9, 200))]:
        for name, values in inputs(rng).items():
            getattr(ours, name)[:] = getattr(theirs, name)[:] = values
        assert ask(OBSERVE, slot, 1) == 0
        theirs.observe(slot, 1, True, slot % 4 > 0)
        for age, line in enumerate(lines):
            ours.result[:], ours.whole[:] = theirs.result, theirs.whole
            ours.rng.bit_generator.state = theirs.rng.bit_generator.state
            if ask(CHOOSE, slot, age) == GAVE_UP:
                continue
            compared.add(line)
            try:
                theirs.choose(slot, age)
                expected = outcome(theirs)
            except Exception as error:
                expected = repr(error)
            if (found := outcome(ours)) != expected:
                different[line] = slot, found, expected, theirs.x[:2], theirs.k[:2]
    assert not different, "\n".join(map(str, different.items()))
    return compared


@pytest.mark.timeout(600)  # compiling takes minutes on a slow host
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", FORMS)
@pytest.mark.parametrize("seed", range(int(os.environ.get("POLICY_SEEDS", "1"))))
@compiles
def test_every_bit_is_pythons(seed, kind, tmp_path):
    lines, rng, compared = generate(seed, kind), np.random.default_rng(seed), set()
    for first in range(0, len(lines), 20):  # numba is slow on one long function
        compared |= compare(lines[first : first + 20], kind, tmp_path / f"from{first}.py", rng)
    assert len(compared) > 0.8 * len(set(lines))  # giving up is always right, and so proves nothing


def test_the_whole_vocabulary_is_generated():
    used = set(re.findall(r"\w+", "".join(policy_text(generate(0, kind), kind) for kind in FORMS)))
    functions = (*vocabulary.OF_ROWS, *vocabulary.OF_REALS, *vocabulary.OTHER_FUNCTIONS)
    methods = (*vocabulary.DRAWS, *vocabulary.OTHER_METHODS, *vocabulary.LIST_METHODS)
    assert {*(each.__name__ for each in functions), *methods} - used == {"absolute"}  # np.abs
