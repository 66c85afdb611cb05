"""The sources of one swept run: compiled where every policy allows it, and else in Python."""

import weakref
from typing import Any

import numpy as np

from aoi_testbed.sweeps import loops
from aoi_testbed.sweeps.compiler import COMPILING, CompiledPolicy, NotCompiled, why_not_compiled
from shared.config.policy_spec import is_custom_policy
from shared.config.scenario import Scenario
from shared.model.collisions import CollisionRule
from shared.model.seeds import source_seed
from shared.model.slot import Reception
from shared.model.world import World
from shared.protocol.messages import Caveat
from source_agent.checked_policy import CheckedPolicy
from source_agent.isolation_check import IsolationCheck
from source_agent.policy import Policy
from source_agent.policy_lookup import Process, load_policy_class, make_policy

_compiled_classes: dict[type[Policy], list[CompiledPolicy]] = {}
_refused: dict[str | type[Policy], str] = {}


class NeedsPython(Exception):
    """Compiled code met a case in which it might differ from Python."""


class NotCompilable(NeedsPython):
    """No run of this policy can be compiled."""


def forget_compiled() -> None:
    """Call between sweeps: a policy's globals are written into its code, and may have changed."""
    _compiled_classes.clear()
    _refused.clear()


def _new_policy(world: World, m: int, process: Process) -> CheckedPolicy:
    scenario = world.scenario
    size, seed = (scenario.sources, scenario.channels), source_seed(scenario.seed, m)
    return make_policy(
        scenario.policy_of(m), world.number_told(m), *size, seed, process, **world.briefing(m)
    )


class PythonSources:
    def __init__(self, scenario: Scenario) -> None:
        world = World(scenario)
        self.policies = [_new_policy(world, m, "shared") for m in range(1, scenario.sources + 1)]

    def play(self, rule: CollisionRule, medium: Reception | None, *slots: Any) -> None:
        loops.play_slots(rule, medium, self.policies, *slots)

    def caveats(self) -> set[Caveat]:
        return {caveat for policy in self.policies if (caveat := policy.check())}


def _compile(policy: Policy, channels: int) -> tuple[CompiledPolicy, Any]:
    codes = _compiled_classes.setdefault(type(policy), [])
    for code in codes:
        if (state := code.state_of(policy, channels)) is not None:
            return code, state
    codes.append(code := CompiledPolicy(policy))
    return code, code.state_of(policy, channels)


def _refuse(key: str | type[Policy], policy: Policy, reason: object) -> NotCompilable:
    _refused[key] = f"{type(policy).__name__} runs uncompiled, and far more slowly: {reason}"
    return NotCompilable(_refused[key])


def _check_own_state(policy: Policy, watch: IsolationCheck) -> None:
    """Compiled sources all use one class, which is right only while nothing writes to it."""
    if name := watch.changed_variable():
        reason, names = f"setup() changes the shared {name}; keep it on self", [name]
    elif name := watch.shared_attribute(policy):
        reason, names = f"all sources have one {name}; make it in setup()", [name]
    elif watch.is_unseeded(policy):
        reason, names = "the seed does not fix its draws; use self.rng", ["random", "default_rng"]
    else:
        return
    raise _refuse(type(policy), policy, NotCompiled.at_use(reason, type(policy), *names))


class CompiledSources:
    def __init__(self, scenario: Scenario) -> None:
        """Raises NotCompilable, with the reason, where the run must be played in Python."""
        if scenario.medium:
            raise NotCompilable("with a medium, the sweep runs uncompiled and far more slowly")
        if reason := why_not_compiled():
            raise NotCompilable(f"{reason}, so the sweep runs uncompiled and far more slowly")
        self._scenario = scenario
        self._world = World(scenario)
        self._addresses = np.zeros(scenario.sources, np.int64)
        self._sources: dict[int, tuple[Policy, CompiledPolicy, Any]] = {}
        with COMPILING:
            kinds = {*map(load_policy_class, filter(is_custom_policy, scenario.policy))}
            self._watches = {kind: IsolationCheck(kind, lambda _: True) for kind in kinds}
            for m in range(1, scenario.sources + 1):
                self.restart(m)

    @property
    def policies(self) -> list[Policy]:
        return [policy for policy, _, _ in self._sources.values()]

    def restart(self, m: int) -> None:
        name = self._scenario.policy_of(m)
        if reason := _refused.get(name) or _refused.get(load_policy_class(name)):
            raise NotCompilable(reason)
        policy = _new_policy(self._world, m, "compiled").inner
        if watch := self._watches.get(type(policy)):
            _check_own_state(policy, watch)
        try:
            code, state = _compile(policy, self._scenario.channels)
        except NotCompiled as error:
            raise _refuse(name, policy, error) from error
        self._sources[m] = policy, code, state  # the state points into the policy's arrays
        self._addresses[m - 1] = state.ctypes.data
        weakref.finalize(self, code.release, state)

    def caveats(self) -> set[Caveat]:
        return set()

    def play(self, rule: CollisionRule, medium: Reception | None, *slots: Any) -> None:
        assert medium is None
        index = loops.run_kernel(loops.play_slots, rule, None, self._addresses, *slots)
        if index != loops.ALL_PLAYED:
            policy, code, _ = self._sources[index + 1]
            raise NeedsPython(
                f"some runs of {type(policy).__name__} were played again uncompiled, since "
                f"compiled code might have differed{code.where_it_gave_up()}"
            )


Sources = PythonSources | CompiledSources
