"""Builds all that a source is told before it plays: its brief and its welcome.

Invariants:
- No message names code. A policy of the user's own is `custom`.
- A welcome names a policy only if the name says everything, so nobody takes it for the defaults.
- Neither holds what the scenario hides.
"""

import math

from shared.config.policy_spec import POLICY_NAMES, is_custom_policy
from shared.config.scenario import Scenario
from shared.model.seeds import source_seed
from shared.model.world import World
from shared.protocol.messages import (
    AS_TOLD,
    CUSTOM_POLICY,
    BadMessage,
    Brief,
    BriefContents,
    Join,
    Welcome,
    cut,
)

_LONGEST_TIMEOUT_S = 9_999_999
_EXAMPLE_LABEL = "ucb-turns"  # the label of the examples in C and MicroPython


class WelcomeBuilder:
    def __init__(self, scenario: Scenario, run: str) -> None:
        self._scenario = scenario
        self._world = World(scenario)
        self._run = run

    def check(self, source: int, join: Join) -> None:
        """Refuse an agent that would be recorded with parameters that it was never told."""
        policy = self._scenario.policy_of(source)
        needs_brief = policy not in POLICY_NAMES and not is_custom_policy(policy)
        if needs_brief and join.policy == AS_TOLD and not join.takes_brief:
            detail = (
                "this place's policy has parameters, and the agent takes no brief: "
                "upgrade it, or give it its own --policy"
            )
            raise BadMessage("place-taken", detail, join.token)  # a reason that stops any agent

    def brief(self, source: int, join: Join) -> list[Brief]:
        """Nothing, if the agent takes no brief or holds it already."""
        if not join.takes_brief or join.briefed == self._run:
            return []
        policy = self._scenario.policy_of(source)
        briefing = BriefContents(
            **self._world.briefing(source), policy=None if is_custom_policy(policy) else policy
        )
        pieces = cut(briefing.model_dump_json(exclude_none=True))
        return [
            Brief(run=self._run, token=join.token, part=part, parts=len(pieces), text=text)
            for part, text in enumerate(pieces, 1)
        ]

    def _needs_smaller_m(self, join: Join) -> bool:
        """As first released, those examples ignore a welcome with M above N, or crash on it."""
        return self._world.is_crowded and join.policy == _EXAMPLE_LABEL and not join.crowds

    def recorded_label(self, source: int, label: str, join: Join) -> str:
        """What the record says that the agent plays."""
        if self._world.is_crowded and label == AS_TOLD and not join.takes_brief:
            # The first release's own agent: its policies never sit out a slot.
            return f"{self.welcome(source, join).policy}, by an older agent"
        return (
            f"{label}, told M={self._scenario.channels}" if self._needs_smaller_m(join) else label
        )

    def welcome(self, source: int, join: Join) -> Welcome:
        scenario, policy = self._scenario, self._scenario.policy_of(source)
        timeout_s = scenario.peer_timeout_s
        if any(fault.source == source and fault.action == "cut-off" for fault in scenario.faults):
            # Being cut off is part of the experiment, and must not look like a dead broker.
            timeout_s += scenario.join_timeout_s + scenario.slots * (scenario.slot_ms or 20) / 1000
            if "clock" in scenario.hide:  # that sum would tell the horizon
                timeout_s = _LONGEST_TIMEOUT_S
        sources = scenario.channels if self._needs_smaller_m(join) else scenario.sources
        return Welcome(
            run=self._run,
            token=join.token,
            source=(self._world.number_told(source) - 1) % sources + 1,
            sources=sources,
            channels=scenario.channels,
            policy=policy if policy in POLICY_NAMES else CUSTOM_POLICY,
            seed=source_seed(scenario.seed, source),
            slot_ms=scenario.slot_ms,
            timeout_s=min(math.ceil(timeout_s), _LONGEST_TIMEOUT_S) if scenario.timeouts else 0,
        )
