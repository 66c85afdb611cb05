"""Plays a scenario in each public way, and compares the figures with those of a past release."""

import hashlib
import math

import pytest

import aoi_testbed


def compiles(test):
    """Marks a test that uses numba. One worker runs them all, so each policy is compiled once."""
    return pytest.mark.slow(pytest.mark.xdist_group("compiler")(test))


def digest(values):
    """A short hash of a column. It is the same whether a number is an int, a float or a flag."""
    texts = (
        value if isinstance(value, str) else "" if math.isnan(value) else f"{value:.10g}"
        for value in values
    )
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()[:16]


def column_digests(frame):
    filled = frame.astype(object).where(frame.notna(), math.nan)
    return {name: digest(column) for name, column in filled.items()}


def _leaves(value, path=""):
    """Every value in nested dicts and lists, by its path. A list's length is one of them."""
    if isinstance(value, dict):
        parts = value.items()
    elif isinstance(value, list | tuple):
        parts = [("length", len(value)), *enumerate(value)]
    else:
        return {path: value}
    return {
        name: leaf for key, part in parts for name, leaf in _leaves(part, f"{path}/{key}").items()
    }


def _same(then, now):
    """A sweep's summary rounds to nine decimals."""
    if isinstance(then, float) and isinstance(now, int | float):
        return math.isclose(then, now, rel_tol=1e-12, abs_tol=2e-9)
    return then == now


def assert_kept(then, now):
    """`now` may have further keys, at any depth."""
    expected, found = _leaves(then), _leaves(now)
    assert expected
    changes = [
        f"{path} was {value!r} and is {found.get(path, 'absent')!r}"
        for path, value in expected.items()
        if path not in found or not _same(value, found[path])
    ]
    assert not changes, "\n".join([f"{len(changes)} values have changed:", *changes[:20]])


def in_process(settings, policy, folder):
    return aoi_testbed.run(
        **settings, policy=policy.split("+"), in_process=True, report=False, out=folder
    )


def in_sweep(settings, policies, folder):
    """Each policy's one run, under the names of a run's summary."""
    sweep = aoi_testbed.sweep(
        **settings, policies=policies, runs=1, jobs=1, report=False, out=folder
    )
    rows, figures = sweep.frame().to_dict("records"), {}
    for policy, cell, row in zip(policies, sweep.summary["cells"], rows, strict=True):
        against = {name: _mean(regret) for name, regret in cell["regret_against"].items()}
        figures[policy] = {key: _mean(value) for key, value in cell.items()} | {
            "regret_against": against,
            "trace_sha256": row["trace_sha256"],
        }
    return figures


def _mean(figure):
    return figure.get("mean", figure) if isinstance(figure, dict) else figure


def in_environment(settings, policy):
    """The episode's figures, and as `told` a hash of every agent's age and reward in every step."""
    from aoi_testbed.environment import Observation, PolicyAgent, parallel_env

    env = parallel_env(**{key: value for key, value in settings.items() if key != "age_limit"})
    names = policy.split("+")
    names *= len(env.possible_agents) // len(names)
    players = dict(zip(env.possible_agents, map(PolicyAgent, names), strict=True))
    (observations, infos), told = env.reset(), []
    while env.agents:
        actions = {name: players[name].act(observations[name], infos[name]) for name in env.agents}
        observations, rewards, _, _, infos = env.step(actions)
        for name in sorted(observations):
            told += [name, Observation.read(observations[name]).age, rewards[name]]
    return env.figures() | {"told": digest(told)}
