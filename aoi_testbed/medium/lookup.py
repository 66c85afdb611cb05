"""Finds a scenario's medium, in the way that a user's policy is found."""

from aoi_testbed.medium.interface import Medium
from shared.config.policy_spec import GATEWAY, PolicySpec
from shared.config.scenario import Scenario
from shared.errors import InputError
from source_agent.policy_lookup import checked_parameters, load_users_class


def users_medium(scenario: Scenario) -> str | None:
    """The scenario's medium if it is a class, and not the gateway."""
    return None if scenario.medium == GATEWAY else scenario.medium


def refuse_gateway(medium: object, who: str) -> None:
    """Call this before the scenario is checked, which would ask for what a gateway needs."""
    if str(medium).strip().lower() == GATEWAY:
        raise InputError(
            f"{who} cannot have the medium gateway, which needs real devices and an MQTT server"
        )


def load_medium_class(medium: str) -> type[Medium]:
    return load_users_class(PolicySpec.read(medium).name, Medium)  # type: ignore[type-abstract]


def checked_medium(medium: str) -> PolicySpec:
    """With the parameters checked by name and type."""
    return checked_parameters(PolicySpec.read(medium), load_medium_class(medium), "medium")


def with_medium_checked(scenario: Scenario) -> Scenario:
    """Loads a user's medium, and gives its parameters the one spelling that results store."""
    if not (medium := users_medium(scenario)):
        return scenario
    return scenario.model_copy(update={"medium": str(checked_medium(medium))})
