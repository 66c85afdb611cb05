"""Plays the testbed's own policies in the environment, as baselines for a learner."""

import contextlib
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from aoi_testbed.environment.episode import Observation, Vector
from aoi_testbed.environment.parallel import Environment
from monitor.summaries.run_warnings import CAVEATS
from shared.config import parsing
from shared.errors import InputError
from source_agent.checked_policy import CheckedPolicy
from source_agent.policy import Policy
from source_agent.policy_lookup import check_fit, checked_spec, make_policy
from source_agent.user_policies import UserPolicies

_Playable = str | type[Policy]


class PolicyAgent:
    """Plays a testbed policy as one agent, from only that agent's observations and infos.

    >>> env = aoi_testbed.environment.parallel_env(sources=2, slots=100)
    >>> observations, infos = env.reset(seed=7)
    >>> agent = aoi_testbed.environment.PolicyAgent("dlf")
    >>> agent.act(observations["source_1"], infos["source_1"]) in range(1, 6)
    True
    """

    def __init__(self, policy: _Playable) -> None:
        if isinstance(policy, type) and not issubclass(policy, Policy):
            raise InputError(f"{policy.__name__} is not derived from Policy")
        try:
            self._kind = policy if isinstance(policy, type) else str(checked_spec(policy))
        except ValueError as error:
            raise InputError(str(error)) from None
        self._policy: CheckedPolicy | None = None
        self._slot = 0

    def act(self, observation: Vector, info: Mapping[str, Any]) -> int:
        """Return the agent's action. Call this once in every slot.

        The policy starts afresh with each episode.
        """
        seen = Observation.read(observation)
        if seen.outcome_slot == 0:
            horizon = {"horizon": seen.horizon} if seen.horizon else {}
            self._policy = make_policy(
                self._kind,
                seen.source,
                seen.sources,
                seen.channels,
                info["seed"],
                "shared",
                weight=seen.weight,
                **horizon,
            )
            if self._policy.check():
                warnings.warn(self._warning(), stacklevel=2)
        elif seen.slot not in (0, self._slot + 1):
            raise InputError(
                f"a PolicyAgent expected slot {self._slot + 1}, not {seen.slot}: "
                "give each agent its own, and call it once in every slot"
            )
        if seen.slot == 0:
            return 0
        assert self._policy
        self._slot = seen.slot
        known = self._policy.caveat
        with self._policy.ignoring_other_draws():
            if seen.channel:
                self._policy.observe(seen.outcome_slot, seen.channel, seen.acquired, seen.success)
            channel = self._policy.choose(seen.slot, seen.age) or 0
            if channel:
                self._policy.reading(seen.slot)  # nobody reads it here, but it may draw from `rng`
        if self._policy.caveat != known:
            warnings.warn(self._warning(), stacklevel=2)
        return channel

    def _warning(self) -> str:
        """Empty unless something but the seed has decided this episode's choices."""
        if self._policy and (caveat := self._policy.caveat):
            return f"{type(self._policy.inner).__name__} {CAVEATS[caveat]}"
        return ""


def play(
    env: Environment, policy: _Playable | Sequence[_Playable], seed: int | None = None
) -> dict[str, Any]:
    """Play one episode with a testbed policy, or with one for each source, and return its metrics.

    >>> env = aoi_testbed.environment.parallel_env(sources=2, slots=100)
    >>> aoi_testbed.environment.play(env, "seats", seed=7)["complete"]
    True
    """
    try:
        given: list[Any] = [policy] if isinstance(policy, type) else parsing.items(policy, ",")
    except ValueError as error:
        raise InputError(str(error)) from None
    sources = len(env.possible_agents)
    if len(given) not in (1, sources):
        raise InputError(f"{len(given)} policies for {sources} sources; give one, or one each")
    with contextlib.closing(UserPolicies()) as registry, registry.in_use():
        agents = map(PolicyAgent, given * (sources // len(given)))
        players = dict(zip(env.possible_agents, agents, strict=True))
        scenario = env.unwrapped.scenario
        for kind in dict.fromkeys(player._kind for player in players.values()):
            check_fit(kind, sources, scenario.channels, "clock" not in scenario.hide, scenario.hide)
        observations, infos = env.reset(seed=seed)
        while env.agents:
            actions = {
                agent: players[agent].act(observations[agent], infos[agent]) for agent in env.agents
            }
            observations, _, _, _, infos = env.step(actions)
    figures: dict[str, Any] = env.unwrapped.figures()
    found = {player._warning() for player in players.values()}
    return figures | {"warnings": sorted(found - {""})}
