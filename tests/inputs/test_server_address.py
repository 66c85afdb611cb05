"""No part of a password in --broker is taken for the host, or shown."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from shared.errors import InputError
from shared.mqtt.endpoint import Endpoint, parse_endpoint


@given(st.text("@#/?:%[] \n\\Z7é℀", min_size=1), st.sampled_from(["", "mqtt://", "MQTT://"]))
def test_the_host_is_what_follows_the_last_at_sign(password, scheme):
    password = f"Z{password}".replace("%77", "%")  # that one is an escape
    endpoint = parse_endpoint(f"{scheme}me@lab:{password}@localhost:7")
    assert endpoint == Endpoint("localhost", 7, "me@lab", password)


def test_escapes_are_still_read():
    assert parse_endpoint("mqtt://a%3Ab:c%40d@[::1]/") == Endpoint("::1", 1883, "a:b", "c@d")


@pytest.mark.parametrize(
    "url",
    [
        "mqtt://lab:Tiger@Lily#77",
        "mqtt://lab:Tiger@Lily?77",
        "mqtt://lab:Tiger@Lily/77",
        "mqtt://lab:77#Tiger",
        "mqtt://lab:Tiger@",
        "mqtt://localhost?password=Tiger@Lily",
        "mqtt://localhost:1883/?password=Tiger@Lily",
        "lab://Tiger@localhost",
    ],
)
def test_an_address_that_may_end_in_a_password_is_refused(url):
    with pytest.raises(InputError) as refusal:
        parse_endpoint(url)
    assert not any(part in str(refusal.value) for part in ("Tiger", "Lily", "77"))


def test_an_address_given_without_its_flag_is_not_shown(lab):
    said = lab.start("run", "mqtt://lab:Tiger@Lily#77@localhost").wait(2)
    assert "localhost" in said and "Tiger" not in said and "Lily" not in said
