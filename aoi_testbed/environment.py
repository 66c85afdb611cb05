"""The testbed as a PettingZoo parallel environment: an agent per source, and a step per slot."""

import collections
import contextlib
import operator
import os
import secrets
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from aoi_testbed.inputs.declarations import checked_keywords
from aoi_testbed.inputs.k7 import TRACE_KEYS
from aoi_testbed.inputs.settings import gather_settings, resolve_scenario
from monitor.metrics.run_metrics import RunMetrics
from monitor.metrics.slot_block import SlotBlock
from monitor.summaries.run_warnings import CAVEATS
from shared import limits
from shared.config import parsing
from shared.config.scenario import Scenario, build_scenario
from shared.errors import InputError, printable
from shared.model.seeds import digest, source_seed
from shared.model.stepper import ModelStepper
from shared.system.files import user_path
from shared.system.packages import needing
from source_agent.checked_policy import CheckedPolicy
from source_agent.loading import checked_spec, make_policy
from source_agent.policy import Policy
from source_agent.policy_registry import PolicyRegistry

with needing("the PettingZoo environment", "install aoi-testbed[pettingzoo]"):
    from pettingzoo import ParallelEnv  # first, since installing it brings gymnasium

    # isort: split
    from gymnasium import spaces
    from gymnasium.utils import EzPickle

__all__ = ["Environment", "Observation", "PolicyAgent", "parallel_env", "play"]

# Any other key is refused, so a new setting cannot be ignored here by oversight.
_KEYS = (
    *("sources", "mu", "source_mu", "slots", "seed", "collision", "mu_changes", "bursts"),
    *("weights", "hide", "feedback_delay", "age_limit", *TRACE_KEYS),
)
_BLOCK_SLOTS = 1024
_copies_made = collections.Counter[tuple[int, str]]()  # by the original's `_origin`

_Vector = NDArray[np.float64]  # float32 would not hold a slot's number beyond 2**24
_Infos = dict[str, dict[str, Any]]
_Playable = str | type[Policy]


class Observation(NamedTuple):
    """Names the entries of an observation, which are what a source is told on the wire."""

    source: int
    sources: int
    channels: int
    horizon: int  # 0 where the clock is hidden
    weight: float
    slot: int  # the one to choose for, or 0 if there is none
    age: int
    outcome_slot: int  # the one that the next three tell of, or 0 if there is none
    channel: int
    acquired: bool
    success: bool

    @classmethod
    def read(cls, vector: _Vector) -> Self:
        kinds = cls.__annotations__.values()
        return cls._make(kind(value) for kind, value in zip(kinds, vector.tolist(), strict=True))


def _observation_space(scenario: Scenario) -> spaces.Box:
    """The same for every agent. Its bounds give away neither a hidden horizon nor a weight."""
    sources, channels = scenario.sources, scenario.channels
    slots = limits.MAX_SLOTS if "clock" in scenario.hide else scenario.slots
    weight = limits.MAX_WEIGHT if scenario.weights else 1.0
    highest = Observation(
        sources, sources, channels, slots, weight, slots, slots + 1, slots, channels, True, True
    )
    return spaces.Box(0.0, np.array(highest, np.float64), dtype=np.float64)


def _refusal(key: str) -> InputError:
    if key == "policy":
        return InputError("the agents choose here; leave out policy, or give it to play()")
    return InputError(f"the environment has no clock, network, devices or monitor; leave out {key}")


def _is_default(key: str, value: object) -> bool:
    try:
        return bool(getattr(build_scenario({key: value}), key) == getattr(build_scenario({}), key))
    except InputError:
        return False


def _far_seed(seed: int, name: str) -> int:
    """A place to count seeds from that no other count is likely to reach. A float holds it."""
    return int.from_bytes(digest(seed, name)[:6], "big")


class _Episode:
    """One run, played a slot at a time and counted a block at a time. Sources count from 0."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.closed = 0
        self.seeds = [source_seed(scenario.seed, m + 1) for m in range(scenario.sources)]
        self._model = ModelStepper(scenario)
        self._metrics = RunMetrics(scenario)
        self._world = self._metrics.world
        self._outcomes = [(0, False, False)] * scenario.sources
        silence = [0] * scenario.sources
        self._chosen = collections.deque([silence] * scenario.feedback_delay)  # for slots to come
        self._uncounted: list[tuple[Any, ...]] = []  # per slot, its row of each array of a Block
        while not (self.awake() or self.is_over):
            self.play(silence)

    @property
    def is_over(self) -> bool:
        return self.closed == self.scenario.slots

    def awake(self) -> list[int]:
        slot = min(self.closed + 1, self.scenario.slots)
        return [m for m, sleep in enumerate(self._world.sleeps) if sleep < slot]

    def play(self, choices: list[int]) -> None:
        self._chosen.append(choices)
        due = self._chosen.popleft()
        states, result = self._model.play(due)
        self._uncounted.append((states, *result))
        told = self._model.state.told_acquired
        self._outcomes = list(zip(due, told, result.success, strict=True))
        self.closed += 1
        if len(self._uncounted) == _BLOCK_SLOTS:
            self._count()

    def observation(self, m: int) -> Observation:
        scenario, world = self.scenario, self._world
        briefing, ahead = world.briefing(m + 1), 1 + scenario.feedback_delay
        own_closed = self.closed - world.sleeps[m]
        return Observation(
            world.number_told(m + 1),
            scenario.sources,
            scenario.channels,
            briefing.get("horizon", 0),
            briefing["weight"],
            own_closed + ahead if self.closed + ahead <= scenario.slots else 0,
            self._model.state.told_ages[m],
            own_closed,
            *self._outcomes[m],
        )

    def _count(self) -> None:
        if self._uncounted:
            states, *tables = zip(*self._uncounted, strict=True)
            channel, acquired, success, aoi = map(np.array, tables)
            first_slot = self._metrics.last_slot + 1
            self._metrics.add(
                SlotBlock(first_slot, np.array(states, np.uint16), channel, acquired, success, aoi)
            )
            self._uncounted = []

    def figures(self) -> dict[str, Any]:
        self._count()
        return {"seed": self.scenario.seed, "complete": self.is_over, **self._metrics.figures()}


class Environment(ParallelEnv, EzPickle):  # type: ignore[misc]
    """Made by `parallel_env`. A copy has the same scenario, but its own seeds and episodes."""

    def __init__(self, scenario: Scenario) -> None:
        EzPickle.__init__(self, scenario)
        for key, field in Scenario.model_fields.items():
            if key not in _KEYS and getattr(scenario, key) != field.default:
                raise _refusal(key)
        self.scenario = scenario
        self.metadata = {"name": "aoi_testbed_v0", "render_modes": []}
        self.render_mode = None
        self.possible_agents = [f"source_{m + 1}" for m in range(scenario.sources)]
        self.agents: list[str] = []
        self.observation_spaces = {
            agent: _observation_space(scenario) for agent in self.possible_agents
        }
        self.action_spaces: dict[str, spaces.Space[Any]] = {
            agent: spaces.Discrete(scenario.channels + 1) for agent in self.possible_agents
        }
        self._next_seed = scenario.seed
        self._episode: _Episode | None = None
        self._origin = os.getpid(), secrets.token_hex(8)
        self._is_copy = False

    def __getstate__(self) -> dict[str, Any]:
        return {**EzPickle.__getstate__(self), "origin": self._origin}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Vector environments are made of pickled copies, which must not play the same channels."""
        EzPickle.__setstate__(self, state)
        self._origin, self._is_copy = state.get("origin", (0, "")), True
        _copies_made[self._origin] += 1
        # Another process cannot know how many copies were made elsewhere.
        is_local = self._origin[0] == os.getpid()
        number = _copies_made[self._origin] if is_local else secrets.randbits(64)
        self._next_seed = _far_seed(self.scenario.seed, f"copy/{number}")

    def observation_space(self, agent: str) -> spaces.Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, _Vector], _Infos]:
        """Without a seed, the one after the last episode's, as in a sweep. There are no options."""
        jumps = self._is_copy and seed is not None  # the next copy is likely to be given seed + 1
        seed = self._next_seed if seed is None else build_scenario({"seed": seed}).seed
        self._next_seed = _far_seed(seed, "next") if jumps else (seed + 1) % (limits.MAX_SEED + 1)
        self._episode = _Episode(self.scenario.model_copy(update={"seed": seed}))
        observations, _, infos = self._told(self._episode)
        self.agents = list(observations)
        # Tools seed the action spaces of `agents` after a reset, and would miss those who join.
        for agent, own_seed in zip(self.possible_agents, self._episode.seeds, strict=True):
            if agent not in observations:
                self.action_spaces[agent].seed(own_seed + 1)  # apart from its policy's draws
        return observations, infos

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[dict[str, _Vector], dict[str, float], dict[str, bool], dict[str, bool], _Infos]:
        """An action is a channel, or 0 to send nothing. A refused step changes nothing."""
        if not (self._episode and self.agents):
            raise InputError("no episode is running: call reset() before step()")
        self._episode.play(self._choices(actions))
        observations, rewards, infos = self._told(self._episode)
        over = self._episode.is_over
        terminated, truncated = dict.fromkeys(rewards, False), dict.fromkeys(rewards, over)
        self.agents = [] if over else list(observations)
        if over:  # a vector environment resets at once, before anyone could call `figures`
            last = {"figures": self.figures()}
            infos = {agent: info | last for agent, info in infos.items()}
        return observations, rewards, terminated, truncated, infos

    def figures(self) -> dict[str, Any]:
        """For the experimenter: the episode so far, under the names of a run's summary."""
        if not self._episode:
            raise InputError("there are no figures yet: call reset() and play an episode")
        return self._episode.figures()

    def _told(self, episode: _Episode) -> tuple[dict[str, _Vector], dict[str, float], _Infos]:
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
    """From a scenario file, scenario keys, or both. The agents replace the file's `policy`."""
    if not isinstance(scenario, str | os.PathLike | None):
        raise InputError("scenario is a file's path; give other settings as keywords")
    keys = checked_keywords(keys, also=["render_mode"])
    if keys.pop("render_mode", None) is not None:
        raise InputError("the environment draws nothing; leave out render_mode")
    if keys.pop("policy", None) is not None:
        raise _refusal("policy")
    settings = gather_settings(None if scenario is None else user_path(scenario), keys)
    settings.pop("policy", None)
    for key in Scenario.model_fields:  # first, or a run's checks would ask for more such keys
        if key in settings and key not in _KEYS and not _is_default(key, settings[key]):
            raise _refusal(key)
    return Environment(resolve_scenario(settings, load_policies=False))


class PolicyAgent:
    """Plays a testbed policy as one agent, from nothing but that agent's observations and infos."""

    def __init__(self, policy: _Playable) -> None:
        if isinstance(policy, type) and not issubclass(policy, Policy):
            raise InputError(f"{policy.__name__} is not derived from Policy")
        try:
            self._kind = policy if isinstance(policy, type) else str(checked_spec(policy))
        except ValueError as error:
            raise InputError(str(error)) from None
        self._policy: CheckedPolicy | None = None
        self._slot = 0

    def act(self, observation: _Vector, info: Mapping[str, Any]) -> int:
        """Call once in every slot. The policy starts afresh with each episode."""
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
        with self._policy.own_turn():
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
    """The figures of one episode of a testbed policy, or of one per source."""
    try:
        given: list[Any] = [policy] if isinstance(policy, type) else parsing.items(policy, ",")
    except ValueError as error:
        raise InputError(str(error)) from None
    sources = len(env.possible_agents)
    if len(given) not in (1, sources):
        raise InputError(f"{len(given)} policies for {sources} sources; give one, or one each")
    with contextlib.closing(PolicyRegistry()) as registry, registry.in_use():
        line_up = map(PolicyAgent, given * (sources // len(given)))
        players = dict(zip(env.possible_agents, line_up, strict=True))
        observations, infos = env.reset(seed=seed)
        while env.agents:
            actions = {
                agent: players[agent].act(observations[agent], infos[agent]) for agent in env.agents
            }
            observations, _, _, _, infos = env.step(actions)
    figures: dict[str, Any] = env.unwrapped.figures()
    found = {player._warning() for player in players.values()}
    return figures | {"warnings": sorted(found - {""})}
