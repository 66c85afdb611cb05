"""Each common fault of a server's TLS is named with its remedy, and the manual's recipe works."""

import datetime
import re
import ssl
import subprocess

import pytest
import trustme

from shared.errors import TestbedError
from shared.mqtt.endpoint import Endpoint
from shared.mqtt.node_runner import NodeRunner
from shared.mqtt.socket_connection import probe
from shared.protocol.topics import Topics
from shared.system.ports import LOOPBACK
from source_agent.agent import SourceAgent
from support.basics import ROOT, program
from support.mqtt import Mosquitto, tls_settings

pytestmark = pytest.mark.asyncio

# The steps of `man mosquitto-tls`, without their questions.
WITHOUT_EXTENSIONS = """
openssl req -new -x509 -days 9 -extensions v3_ca -nodes -subj /CN=lab -keyout ca.key -out ca.pem
openssl req -new -nodes -subj /CN=localhost -keyout server.key -out server.csr
openssl x509 -req -in server.csr -CA ca.pem -CAkey ca.key -CAcreateserial -out server.pem -days 9
"""


@pytest.fixture(autouse=True)
def as_strict_as_python_3_13(monkeypatch):
    create = ssl.create_default_context

    def create_strict(**settings):
        context = create(**settings)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", create_strict)


def endpoint(lab, server, host=LOOPBACK, tls=True):
    return Endpoint(host, server.port, tls=tls, ca_file=str(lab.folder / "ca.pem"))


def made_by(lab, commands):
    program("openssl")
    subprocess.run(["sh", "-ec", commands], cwd=lab.folder, check=True, capture_output=True)
    files = f"certfile {lab.folder}/server.pem\nkeyfile {lab.folder}/server.key\n"
    return endpoint(lab, Mosquitto(lab, files + "allow_anonymous true"), "localhost")


async def assert_probe_and_role_say(words, endpoint):
    with pytest.raises(TestbedError, match=words):
        await probe(endpoint)
    with pytest.raises(TestbedError, match=words):
        await NodeRunner(SourceAgent(Topics(), "pi"), endpoint).run()


async def test_the_missing_extension_is_named(lab):
    await assert_probe_and_role_say(
        "lacks the keyUsage extension.*-addext keyUsage|lacks the authorityKeyIdentifier.*-extfile",
        made_by(lab, WITHOUT_EXTENSIONS),
    )


async def test_the_manuals_recipe_is_accepted(lab):
    recipe = re.search(r"```sh\n(openssl .*?)```", (ROOT / "docs/hosts.md").read_text(), re.S)[1]
    assert await probe(made_by(lab, recipe.replace("mqtt.example.org", "localhost"))) is None


def year(number):
    return datetime.datetime(number, 1, 1)


@pytest.mark.parametrize(
    ("host", "dates", "known", "words"),
    [
        ("elsewhere.example", {}, True, "subjectAltName=IP:127.0.0.1"),
        (LOOPBACK, {"not_after": year(2020)}, True, "expired.*renew"),
        (LOOPBACK, {"not_before": year(2900)}, True, "not valid yet.*clock"),
        (LOOPBACK, {}, False, "no authority in .*ca.pem signed it"),
    ],
)
async def test_other_faults_of_a_certificate_are_named(lab, host, dates, known, words):
    authority, both = trustme.CA(), lab.folder / "server.pem"
    (authority if known else trustme.CA()).cert_pem.write_to_path(lab.folder / "ca.pem")
    authority.issue_cert(host, **dates).private_key_and_cert_chain_pem.write_to_path(both)
    server = Mosquitto(lab, f"certfile {both}\nkeyfile {both}")
    await assert_probe_and_role_say(words, endpoint(lab, server))


async def test_one_subject_for_server_and_authority_is_named(lab):
    same = made_by(lab, WITHOUT_EXTENSIONS.replace("CN=lab", "CN=localhost"))
    await assert_probe_and_role_say("same subject as its authority", same)


async def test_the_wrong_scheme_and_a_wish_for_client_certificates_are_named(lab, server):
    demands = f"cafile {lab.folder}/ca.pem\nrequire_certificate true"
    secure = Mosquitto(lab, tls_settings(lab.folder) + demands)
    for target, words in (
        (endpoint(lab, server), "write mqtt://"),
        (endpoint(lab, secure, tls=False), "write mqtts://"),
        (endpoint(lab, secure), "client certificate"),
    ):
        with pytest.raises(TestbedError, match=words):
            await probe(target)
