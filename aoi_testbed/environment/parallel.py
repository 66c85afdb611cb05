"""The `ParallelEnv` class, which checks settings and actions and chooses each episode's seed."""

import collections
import operator
import os
import secrets
import sys
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.utils import EzPickle
from pettingzoo import ParallelEnv

from aoi_testbed.api.policy_classes import PolicyClassNamer
from aoi_testbed.environment.episode import Episode, Vector, observation_space
from aoi_testbed.inputs.known_keys import checked_keywords
from aoi_testbed.inputs.settings import gather_settings, resolve_scenario
from aoi_testbed.medium.lookup import refuse_gateway, with_medium_checked
from shared import limits
from shared.config.fields import declared_in
from shared.config.scenario import Scenario, build_scenario
from shared.errors import InputError, printable
from shared.model.seeds import digest
from shared.system.files import user_path
from source_agent.user_policies import GIVEN, UserPolicies, current_policies

# The keys of the model, which are those that a sweep without a clock uses. All others are refused.
_KEYS = {key for key, each in declared_in(Scenario).items() if each.setting.in_sweep == "used"}
_KEYS -= {"policy", "slot_ms"}
_MEDIUM_KEYS = _KEYS | {"timeouts", "source_timeout_s", "peer_timeout_s", "join_timeout_s"}
_copies_made = collections.Counter[tuple[int, str]]()  # by the original's `_origin`

_Infos = dict[str, dict[str, Any]]


def _unsupported(key: str) -> InputError:
    if key == "policy":
        return InputError("the agents choose here; leave out policy, or give it to play()")
    return InputError(f"the environment has no clock, network, devices or monitor; leave out {key}")


def _keys(medium: object) -> set[str]:
    """The timeouts limit how long a medium may take."""
    refuse_gateway(medium, "the environment")
    return _MEDIUM_KEYS if medium else _KEYS


def _is_default(key: str, value: object) -> bool:
    try:
        return bool(getattr(build_scenario({key: value}), key) == getattr(build_scenario({}), key))
    except InputError:
        return False


def _given_classes(registry: UserPolicies, scenario: Scenario) -> dict[str, type]:
    """The medium by its name, if it was given as a class."""
    name = (scenario.medium or "").partition("(")[0]
    is_given = name.startswith(GIVEN) and name in registry.classes
    return {name: registry.classes[name]} if is_given else {}


def _distant_seed(seed: int, name: str) -> int:
    """A first seed that is far from any other sequence of seeds, and is exact as a float."""
    return int.from_bytes(digest(seed, name)[:6], "big")


class Environment(ParallelEnv, EzPickle):  # type: ignore[misc]
    """A PettingZoo `ParallelEnv`, in which each source is an agent and each step is a slot.

    Make one with `parallel_env`. A copy has the same scenario, but its own seeds and episodes.

    >>> env = aoi_testbed.environment.parallel_env(sources=2, slots=100)
    >>> observations, infos = env.reset(seed=7)
    >>> while env.agents:
    ...     _ = env.step({"source_1": 1, "source_2": 2})
    >>> env.figures()["collisions"]
    0
    """

    def __init__(self, scenario: Scenario) -> None:
        EzPickle.__init__(self, scenario)
        keys = _keys(scenario.medium)
        for key, field in Scenario.model_fields.items():
            if key not in keys and getattr(scenario, key) != field.default:
                raise _unsupported(key)
        # All episodes play the medium as it is now, even if its file is edited.
        self._registry = UserPolicies(current_policies().pickled_for(scenario.medium))
        self._registry.classes.update(_given_classes(current_policies(), scenario))
        weakref.finalize(self, self._registry.close)
        with self._registry.in_use():
            self.scenario = with_medium_checked(scenario)
            if scenario.medium:
                from aoi_testbed.api.pickling import prepare_copies

                prepare_copies(scenario.medium)
        self.metadata = {"name": "aoi_testbed_v0", "render_modes": []}
        self.render_mode = None
        self.possible_agents = [f"source_{m + 1}" for m in range(scenario.sources)]
        self.agents: list[str] = []
        self.observation_spaces = {
            agent: observation_space(scenario) for agent in self.possible_agents
        }
        self.action_spaces: dict[str, spaces.Space[Any]] = {
            agent: spaces.Discrete(scenario.channels + 1) for agent in self.possible_agents
        }
        self._next_seed = scenario.seed
        self._episode: Episode | None = None
        self._origin = os.getpid(), secrets.token_hex(8)
        self._is_copy = False

    def __getstate__(self) -> dict[str, Any]:
        pickled = dict(self._registry.pickled)
        for name in _given_classes(self._registry, self.scenario).keys() - pickled.keys():
            from aoi_testbed.api.pickling import pickle_policy

            pickled[name] = pickle_policy(self._registry.classes[name])
        return {**EzPickle.__getstate__(self), "origin": self._origin, "pickled": pickled}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Vector environments are made of pickled copies, which must not play the same channels."""
        # EzPickle's own method would build a second environment, and drop it with its registry.
        with UserPolicies(state.get("pickled")).in_use():
            type(self).__init__(self, *state["_ezpickle_args"], **state["_ezpickle_kwargs"])
        self._origin, self._is_copy = state.get("origin", (0, "")), True
        _copies_made[self._origin] += 1
        # Another process cannot know how many copies were made elsewhere.
        is_local = self._origin[0] == os.getpid()
        number = _copies_made[self._origin] if is_local else secrets.randbits(64)
        self._next_seed = _distant_seed(self.scenario.seed, f"copy/{number}")

    def observation_space(self, agent: str) -> spaces.Box:
        """Return the space of an agent's observations. `Observation` names their entries."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        """Return the space of an agent's actions: a channel, or 0 to send nothing."""
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Vector], _Infos]:
        """Start an episode, and return each agent's observation and info.

        Without a seed, the episode takes the seed after the last one. `options` is ignored.
        """
        jumps = self._is_copy and seed is not None  # the next copy is likely to be given seed + 1
        seed = self._next_seed if seed is None else build_scenario({"seed": seed}).seed
        self._next_seed = (
            _distant_seed(seed, "next") if jumps else (seed + 1) % (limits.MAX_SEED + 1)
        )
        self.close()
        with self._registry.in_use():
            self._episode = Episode(self.scenario.model_copy(update={"seed": seed}))
        observations, _, infos = self._agent_views(self._episode)
        self.agents = list(observations)
        # Tools seed the action spaces of `agents` after a reset, and would miss those who join.
        for agent, own_seed in zip(self.possible_agents, self._episode.seeds, strict=True):
            if agent not in observations:
                self.action_spaces[agent].seed(own_seed + 1)  # apart from its policy's draws
        return observations, infos

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[dict[str, Vector], dict[str, float], dict[str, bool], dict[str, bool], _Infos]:
        """Play a slot, and return the observations, rewards, terminations, truncations and infos.

        An action is a channel, or 0 to send nothing. A bad action raises `InputError`, and changes
        nothing.
        """
        if not (self._episode and self.agents):
            raise InputError("no episode is running: call reset() before step()")
        choices = self._choices(actions)
        try:
            self._episode.play(choices)
        except BaseException:  # the slot is half played
            self.agents = []
            raise
        observations, rewards, infos = self._agent_views(self._episode)
        over = self._episode.is_over
        terminated, truncated = dict.fromkeys(rewards, False), dict.fromkeys(rewards, over)
        self.agents = [] if over else list(observations)
        if over:  # a vector environment resets at once, before anyone could call `figures`
            last = {"figures": self.figures()}
            infos = {agent: info | last for agent, info in infos.items()}
        return observations, rewards, terminated, truncated, infos

    def close(self) -> None:
        """If the episode has a medium, close it and end the episode. `figures` still works."""
        if self._episode and self.scenario.medium:
            self._episode.close()
            self.agents = []

    def figures(self) -> dict[str, Any]:
        """Return the metrics of the episode so far, under the names of a run's summary."""
        if not self._episode:
            raise InputError("there are no figures yet: call reset() and play an episode")
        return self._episode.figures()

    def _agent_views(self, episode: Episode) -> tuple[dict[str, Vector], dict[str, float], _Infos]:
        """A sleeping source is no agent yet, or it could count the steps until it wakes."""
        awake = {self.possible_agents[m]: m for m in episode.awake()}
        seen = {agent: episode.observation(m) for agent, m in awake.items()}
        return (
            {agent: np.array(each, np.float64) for agent, each in seen.items()},
            {
                agent: -each.weight * each.age if each.outcome_slot else 0.0
                for agent, each in seen.items()
            },
            {agent: {"seed": episode.seeds[m]} for agent, m in awake.items()},
        )

    def _choices(self, actions: Mapping[str, Any]) -> list[int]:
        if not isinstance(actions, Mapping):
            raise InputError("step() takes a dict with an action for each agent")
        for agent in actions:
            if agent not in self.action_spaces:
                raise InputError(
                    f"there is no agent {printable(repr(agent))}; "
                    f"they are source_1 to source_{self.scenario.sources}"
                )
        chosen = {agent: self._choice(agent, actions.get(agent)) for agent in self.agents}
        return [chosen.get(agent, 0) for agent in self.possible_agents]

    def _choice(self, agent: str, action: Any) -> int:
        try:
            channel = -1 if isinstance(action, bool | np.bool_) else operator.index(action)
        except TypeError:
            channel = -1
        if 0 <= channel <= self.scenario.channels:
            return channel
        given = "no action" if action is None else f"the action {printable(repr(action))}"
        raise InputError(
            f"{agent} has {given}; give an integer: a channel from 1 to "
            f"{self.scenario.channels}, or 0 to send nothing"
        )


def parallel_env(scenario: str | os.PathLike[str] | None = None, **keys: Any) -> Environment:
    """Make an `Environment` from a scenario file, from scenario keys, or from both.

    The agents take the place of the file's `policy`.

    >>> env = aoi_testbed.environment.parallel_env(sources=2, slots=100)
    >>> env.possible_agents
    ['source_1', 'source_2']
    """
    if not isinstance(scenario, str | os.PathLike | None):
        raise InputError("scenario is a file's path; give other settings as keywords")
    caller = sys._getframe(1)
    namer = PolicyClassNamer(caller.f_locals, caller.f_globals)
    if "medium" in keys:
        keys |= namer.settings({"medium": keys["medium"]}, ["medium"])
    keys = checked_keywords(keys, also=["render_mode"])
    if keys.pop("render_mode", None) is not None:
        raise InputError("the environment draws nothing; leave out render_mode")
    if keys.pop("policy", None) is not None:
        raise _unsupported("policy")
    settings = gather_settings(None if scenario is None else user_path(scenario), keys)
    settings.pop("policy", None)
    used = _keys(settings.get("medium"))
    for key in Scenario.model_fields:  # first, or a run's checks would ask for more such keys
        if key in settings and key not in used and not _is_default(key, settings[key]):
            raise _unsupported(key)
    registry = UserPolicies()
    registry.classes.update(namer.classes)
    with registry.in_use():
        return Environment(resolve_scenario(settings, load_policies=False))
