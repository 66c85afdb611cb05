"""What a policy needs of its world."""

from collections.abc import Collection
from dataclasses import dataclass

from source_agent.policy import Policy


@dataclass(frozen=True, kw_only=True)
class Needs:
    """What a policy needs of its world. Put one in the policy's class, under the name `needs`.

    The testbed refuses to play a policy in a world that lacks one of these:

    - `channel_each`: there are at least as many channels as sources.
    - `horizon`: the policy is told the number of slots in the run.
    - `turns`: the sources can take turns, as neither their numbers nor the clock are hidden.

    The other needs only inform the reader, and name what the key `hide` can take away:

    - `number`: the source is told its own number.
    - `clock`: all sources count slots from the same start.
    - `collisions`: the source can tell a collision from a failure of the channel.

    >>> class OwnChannel(aoi_testbed.Policy):
    ...     needs = aoi_testbed.Needs(channel_each=True, number=True)
    ...
    ...     def choose(self, slot, age):
    ...         return self.source
    >>> OwnChannel.needs.unmet(sources=3, channels=2, knows_horizon=True)
    'needs a channel for each source, and 3 sources share 2'
    """

    channel_each: bool = False  # M ≤ N
    horizon: bool = False
    turns: bool = False
    number: bool = False
    clock: bool = False
    collisions: bool = False

    def unmet(
        self, sources: int, channels: int, knows_horizon: bool, hide: Collection[str] = ()
    ) -> str | None:
        """Return the reason why the policy cannot play in such a world, or None if it can."""
        if self.channel_each and sources > channels:
            return f"needs a channel for each source, and {sources} sources share {channels}"
        if self.horizon and not knows_horizon:
            return "needs the horizon, which is not told where the clock is hidden"
        if self.turns and ("number" in hide or "clock" in hide):
            return "takes turns, which it cannot do where the number or the clock is hidden"
        return None


def needs_of(kind: type[Policy]) -> Needs:
    """Only a `Needs` counts, so a class may use the name for something else."""
    declared = (vars(base).get("needs") for base in kind.__mro__)
    return next((each for each in declared if isinstance(each, Needs)), Needs())
