"""An MQTT server's address and login, and the error messages for failing to connect to it."""

import os
import re
import secrets
import socket
import ssl
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from shared.errors import InputError, TestbedError
from shared.mqtt.tls_errors import certificate_fault, handshake_fault

ANSWER_S = 5  # how long a server may take over a request

# A CONNACK's codes. Those from 128 up are MQTT 5's, which a server may use for any client.
_LOGIN_REFUSALS = (4, 5, 134, 135)
_TEMPORARY_REFUSALS = (3, 136, 137, 151, 159)
_FINAL_REFUSALS = {
    (1, 132): "it does not accept the protocol version, MQTT 3.1.1; enable that there",
    (2, 133): "it does not accept the client identifier; let it take any that begins with 'aoi'",
}


class Unreachable(TestbedError):
    """There is no connection now. Trying again may help."""


class LoginRefused(TestbedError):
    """The server wants another user name or password."""


@dataclass(frozen=True)
class Endpoint:
    host: str
    port: int
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: bool = False
    ca_file: str | None = None
    may_be_anonymous: bool = False  # the user gave no login, and `username` is a source's name

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"

    def tls_context(self) -> ssl.SSLContext | None:
        try:
            return ssl.create_default_context(cafile=self.ca_file) if self.tls else None
        except ssl.SSLError:
            raise InputError(f"the CA file {self.ca_file} holds no PEM certificate") from None
        except OSError as error:
            raise InputError(f"cannot read the CA file {self.ca_file}: {error.strerror}") from None

    def refusal(self, code: int) -> TestbedError:
        refused = f"the MQTT server at {self} refused the connection"
        if code in _TEMPORARY_REFUSALS:
            return Unreachable(f"{refused}: it is unavailable, or has all the clients it allows")
        if code not in _LOGIN_REFUSALS:
            causes = (cause for codes, cause in _FINAL_REFUSALS.items() if code in codes)
            unknown = f"its code, {code}, is not one of MQTT 3.1.1; see the server's log"
            return TestbedError(f"{refused}: {next(causes, unknown)}")
        cause = (
            f"wrong password, or no access, for user {self.username}"
            if self.password
            else "it wants a user name and a password"
        )
        return LoginRefused(f"the MQTT server at {self} refused the login: {cause}")

    def denial(self, topics: Iterable[str]) -> TestbedError:
        who = f"user {self.username}" if self.username else "a client without a user name"
        return TestbedError(
            f"the MQTT server at {self} does not let {who} read {', '.join(topics)}; "
            "check its access rules"
        )

    def trouble(self, cause: object) -> TestbedError:
        text = _in_words(cause)
        if fault := certificate_fault(text, self.host, self.ca_file):
            return TestbedError(
                f"the certificate of the MQTT server at {self} is not trusted: {fault}"
            )
        if fault := handshake_fault(text):
            return TestbedError(f"the MQTT server at {self} {fault}")
        return Unreachable(f"cannot reach the MQTT server at {self}: {text}")

    def hung_up(self, cause: Exception | None) -> TestbedError:
        """Something listens on the port, but the login got no answer."""
        error = self.trouble(cause)
        if isinstance(error, Unreachable):
            return self.trouble(
                "the connection ended before the login. The server may have all the connections "
                f"it allows (max_connections in Mosquitto); or else {self.advice}"
            )
        return error

    @property
    def advice(self) -> str:
        if self.tls:
            return (
                "write mqtt:// if the port has no TLS; if it has, it may want a client certificate"
            )
        return "check the port, and write mqtts:// if it has TLS"


def _in_words(cause: object) -> str:
    if isinstance(cause, TimeoutError):
        return "timed out"
    if isinstance(cause, ssl.SSLError | socket.gaierror):
        return str(cause.strerror or cause)
    if isinstance(cause, OSError) and cause.errno:
        return os.strerror(cause.errno)  # asyncio's own text is "Connect call failed"
    return str(cause)


def client_id() -> str:
    """Random, because the server evicts an older connection that has the same id."""
    return f"aoi{secrets.token_hex(8)}"


def parse_endpoint(
    url: str,
    username: str | None = None,
    password: str | None = None,
    ca_file: Path | None = None,
    fallback_username: str | None = None,
) -> Endpoint:
    # The address is never repeated in an error: it may hold a password.
    malformed = InputError("--broker must look like mqtt://HOST:PORT or mqtts://USER@HOST:PORT")
    # A password may hold any character, so the login is taken off before the rest is read as a URL.
    scheme, login, place = re.split(r"^(?:(\w+)://)?(?:(.*)@)?", url.strip(), flags=re.DOTALL)[1:]
    scheme, (user, _, secret) = (scheme or "mqtt").lower(), (login or "").partition(":")
    try:
        parts = urlsplit(f"//{place}")
        host, port = parts.hostname or "", parts.port
        host.encode("idna")
    except ValueError:
        raise malformed from None
    if scheme not in ("mqtt", "mqtts") or not host or port == 0 or parts.path.strip("/"):
        raise malformed
    # What looks like the host may be the end of a password: in a query, or with the host left out.
    if re.search(r"[?#]", user + place) or "/" in user or re.match(r"\d+/?\?\w+=", secret):
        raise malformed
    tls = scheme == "mqtts"
    username, password = username or unquote(user), password or unquote(secret)
    endpoint = Endpoint(
        host,
        port or (8883 if tls else 1883),
        username or fallback_username,
        password or None,
        tls,
        str(ca_file) if ca_file else None,
        may_be_anonymous=bool(fallback_username) and not (username or password),
    )
    if ca_file and not tls:
        raise InputError("--ca-file needs an mqtts:// address")
    if endpoint.password and not endpoint.username:
        raise InputError("a password needs a user name: give --username")
    endpoint.tls_context()
    return endpoint
