"""The testbed as a PettingZoo parallel environment: an agent per source, and a step per slot."""

from shared.system.packages import needing

with needing("the PettingZoo environment", "install aoi-testbed[pettingzoo]"):
    import pettingzoo  # noqa: F401 (first, since installing it brings gymnasium)

    from aoi_testbed.environment.episode import Observation
    from aoi_testbed.environment.parallel import Environment, parallel_env
    from aoi_testbed.environment.policy_agent import PolicyAgent, play

__all__ = ["Environment", "Observation", "PolicyAgent", "parallel_env", "play"]
