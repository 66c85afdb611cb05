"""The MQTT topics of one namespace."""

import functools
import re
import secrets
import string

from shared import limits
from shared.errors import InputError, printable

DEFAULT_NAMESPACE = "default"

_NAMESPACE = re.compile(rf"[A-Za-z0-9_-]{{1,{limits.NAMESPACE_CHARS}}}")
_NAME = re.compile(rf"(?:(?![/+#])[ -~]){{1,{limits.NAME_CHARS}}}")
NAME_RULE = f"a name is 1 to {limits.NAME_CHARS} printable ASCII characters, without / + #"


def is_name(name: str) -> bool:
    return _NAME.fullmatch(name) is not None


def built_in_name(source: int) -> str:
    return f"source-{source}"


def new_alias() -> str:
    """A random name, which does not reveal the source's number."""
    return "anon-" + "".join(secrets.choice(string.ascii_lowercase) for _ in range(12))


def describe_source(source: int, name: str | None) -> str:
    return f"source {source}" + (f" ({name})" if name and name != built_in_name(source) else "")


class Topics:
    def __init__(self, namespace: str | None = None) -> None:
        namespace = namespace or DEFAULT_NAMESPACE
        if not _NAMESPACE.fullmatch(namespace):
            raise InputError(
                f"namespace '{printable(namespace)}' must be 1 to {limits.NAMESPACE_CHARS} "
                "letters, digits, hyphens or underscores"
            )
        self.namespace = namespace
        self._root = f"aoi/{namespace}"
        self.status = f"{self._root}/status"
        self.record = f"{self._root}/record"
        self.control = f"{self._root}/control"

    def up(self, name: str) -> str:
        return f"{self._root}/up/{name}"

    def down(self, name: str) -> str:
        return f"{self._root}/down/{name}"

    @staticmethod
    @functools.lru_cache(maxsize=2 * limits.MAX_SOURCES)  # every attempt comes this way
    def sender(up_topic: str) -> str:
        """RabbitMQ delivers the dots of a name such as pi.local as slashes."""
        return up_topic.split("/", 3)[-1].replace("/", ".")

    @staticmethod
    def is_between_roles(topic: str) -> bool:
        """Whether it is `status`, `record` or `control`, which no source sees."""
        return topic.count("/") == 2
