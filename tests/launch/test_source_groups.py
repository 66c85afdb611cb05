"""The names, numbers and logins that `source --count` gives."""

import pytest

from aoi_testbed.launch.source_processes import plan_group
from shared.errors import InputError
from shared.mqtt.endpoint import Endpoint

OPEN = Endpoint("127.0.0.1", 1)
SHARED = Endpoint("127.0.0.1", 1, "lab", "secret")


@pytest.fixture
def logins(tmp_path):
    (tmp_path / "logins").write_text("pi-2 b\npi-1 a\n")
    return tmp_path / "logins"


def planned(*arguments):
    members = plan_group(*arguments)
    return [(name, number, login.username, login.password) for name, number, login in members]


def test_names_numbers_and_logins(logins):
    assert planned(2, None, 5, SHARED, None) == [
        ("source-5", 5, "lab", "secret"),
        ("source-6", 6, "lab", "secret"),
    ]
    assert planned(1, "roof", None, OPEN, None) == [("roof-1", None, "roof-1", None)]
    assert planned(1, "pi", None, OPEN, logins) == [("pi-1", None, "pi-1", "a")]
    assert planned(2, None, 7, OPEN, logins) == [("pi-2", 7, "pi-2", "b"), ("pi-1", 8, "pi-1", "a")]
    assert planned(1, None, None, SHARED, None) != planned(1, None, None, SHARED, None)


def test_a_group_that_is_impossible_is_refused(logins):
    for arguments, cause in [
        ((10, "x" * 22, None, OPEN, None), "x-10' cannot be"),
        ((2, None, 1024, OPEN, None), "source 1025"),
        ((3, None, None, OPEN, logins), "logins for 2"),
        ((3, "pi", None, OPEN, logins), "no password for pi-3"),
        ((1, None, None, SHARED, logins), "--passwords"),
        ((1, None, None, OPEN, logins.parent), "cannot read"),
    ]:
        with pytest.raises(InputError, match=cause):
            plan_group(*arguments)
