"""A source's side of joining a run: it collects the brief, and then starts its policy.

The channel broker holds the welcome back until a join confirms the whole brief. So a welcome with
no brief before it comes from an older release, which sends none.
"""

import secrets
from collections import defaultdict

from pydantic import ValidationError

from shared import limits
from shared.config.policy_spec import POLICY_NAMES, PolicySpec, is_custom_policy
from shared.errors import InputError, printable
from shared.protocol.messages import (
    AS_TOLD,
    CUSTOM_POLICY,
    Brief,
    BriefContents,
    Join,
    Label,
    Parts,
    Welcome,
    cut,
)
from source_agent.checked_policy import CheckedPolicy, PolicyError
from source_agent.policies.paper import put_on_lists
from source_agent.policy_lookup import Process, checked_spec, make_policy


class JoinHandshake:
    def __init__(self, number: int | None, own_policy: str | None, process: Process) -> None:
        self._process = process
        self.token = secrets.token_hex(4)
        self._own_policy = own_policy
        self._briefs: defaultdict[str, Parts] = defaultdict(Parts)  # by run
        label = PolicySpec.read(own_policy).label.rpartition(":")[2] if own_policy else AS_TOLD
        pieces = cut(label) if len(label.encode()) > limits.LABEL_CHARS else []
        if len(pieces) > limits.MAX_PARTS:
            raise InputError(f"policy {printable(label)}: its parameters are too long to record")
        if pieces:
            label = label.encode()[: limits.LABEL_CHARS - 3].decode(errors="ignore") + "..."
        self._label = [
            Label(token=self.token, part=part, parts=len(pieces), text=text)
            for part, text in enumerate(pieces, 1)
        ]
        self._join = Join(
            token=self.token,
            source=number,
            policy=label,
            takes_brief=True,
            long_label=bool(pieces) or None,
        )

    def requests(self) -> list[Label | Join]:
        """What to send until the first outcome. A release without briefs would refuse a label."""
        return [*(self._label if self._join.briefed else ()), self._join]

    def take(self, brief: Brief) -> bool:
        """Returns whether there is now a whole brief to confirm."""
        parts = self._briefs[brief.run]
        parts.add(brief)
        if brief.run == self._join.briefed or parts.whole() is None:
            return False
        self._join = self._join.model_copy(update={"briefed": brief.run})
        return True

    def has_heard_of(self, run: str) -> bool:
        return run in self._briefs

    def start(self, welcome: Welcome) -> tuple[str, CheckedPolicy] | None:
        """The policy to play, with its name. None while a part of the brief is missing."""
        text = self._briefs[welcome.run].whole() if welcome.run in self._briefs else "{}"
        if text is None:
            return None
        try:
            briefing = BriefContents.model_validate_json(text)
        except ValidationError:
            raise PolicyError(f"source {welcome.source} cannot read its brief") from None
        name = self._own_policy or _built_in(briefing.policy or welcome.policy, welcome.source)
        told = briefing.model_dump(exclude={"policy"}, exclude_none=True)
        try:
            size = welcome.sources, welcome.channels
            policy = make_policy(name, welcome.source, *size, welcome.seed, self._process, **told)
        except PolicyError:
            raise
        except InputError as error:  # under Compose, nobody has loaded the policy before
            raise PolicyError(str(error)) from None
        put_on_lists(policy.inner)
        return name, policy


def _built_in(policy: str, source: int) -> str:
    """Code is never loaded because a message names it."""
    if is_custom_policy(policy) or policy.partition("(")[0] not in POLICY_NAMES:
        known = "a policy of your own" if policy == CUSTOM_POLICY else f"'{printable(policy)}'"
        raise PolicyError(f"source {source} is to play {known}: start it with --policy")
    try:
        return str(checked_spec(policy))
    except (InputError, ValueError) as error:
        raise PolicyError(f"source {source} cannot play as told: {error}") from None
