"""Plays a user's medium for one run: checks each answer, and turns each failure into one line."""

import contextlib
import logging
import numbers
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Self

from aoi_testbed.medium.hang_guard import HangGuard, Hung
from aoi_testbed.medium.interface import Medium
from aoi_testbed.medium.lookup import checked_medium, load_medium_class, users_medium
from shared.config.scenario import Scenario
from shared.errors import MediumError, TestbedError, printable
from shared.model.seeds import stream
from source_agent.checked_policy import deepest_line, describe_error, files_of
from source_agent.policy_lookup import fresh_copy
from source_agent.user_policies import FILE_MODULE, file_label

log = logging.getLogger(__name__)

_EXPECTED = "return a list of the numbers of the sources that were received"


def _is_whole(value: object) -> bool:
    return type(value) is int or (
        not isinstance(value, bool) and isinstance(value, numbers.Integral)
    )


class CheckedMedium:
    """A `Reception`. After a failure, the medium is not asked again."""

    def __init__(self, scenario: Scenario, medium: str) -> None:
        self.failure: MediumError | None = None
        self._scenario = scenario
        self._spec = checked_medium(medium)
        # A copy keeps what one run leaves in the class or its module from the next run.
        self._copy: type[Medium] | None = fresh_copy(medium, "medium")
        self._kind: type[Medium] = self._copy or load_medium_class(medium)
        self._inner: Medium | None = None
        # The channel broker is silent during a call, and must speak before the others give up.
        self._limit_s = scenario.bounded(
            min(scenario.source_timeout_s, scenario.peer_timeout_s / 2)
        )
        self._guard = HangGuard(self._limit_s)

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        return cls(scenario, medium) if (medium := users_medium(scenario)) else None

    def start(self, first_slot: int = 1) -> None:
        """If `setup` fails, the first slot does, so that the record ends with the reason.

        The draws depend on `first_slot`, so an instance that takes over a run repeats none.
        """
        scenario, kind = self._scenario, self._kind
        rng = stream(scenario.seed, f"medium/{first_slot}")

        def set_up() -> None:
            inner = kind.__new__(kind)
            vars(inner).update(self._spec.parameters)
            kind.__init__(inner, scenario.sources, scenario.channels, rng)
            self._inner = inner
            inner.setup()

        try:
            self._call(set_up, "before slot", first_slot, scenario.bounded(scenario.join_timeout_s))
        except MediumError as error:
            self.failure, error.waited_s = error, 0.0

    def __call__(self, slot: int, choices: list[int]) -> set[int]:
        if self.failure:
            raise self.failure
        inner = self._inner
        assert inner

        def play() -> object:
            answer: object = inner.play(slot, [choice or None for choice in choices])
            if type(answer) is list or isinstance(answer, str | bytes | Mapping):
                return answer
            return list(answer) if isinstance(answer, Iterable) else answer  # runs a generator

        try:
            return self._received(self._call(play, "slot", slot, self._limit_s), slot, choices)
        except MediumError as error:
            self.failure = error
            raise

    def close(self) -> None:
        """The slots are played, so a failure here is only a warning."""
        inner, self._inner = self._inner, None
        try:
            if inner:
                self._call(inner.close, "on", "closing", self._limit_s)
        except MediumError as error:
            if not self.failure:  # or it most likely follows from that
                log.warning("warning: %s", error)
        finally:
            self._guard.close()
            if self._copy and self._copy.__module__.startswith(FILE_MODULE):
                sys.modules.pop(self._copy.__module__, None)

    def _call(self, function: Callable[[], Any], word: str, when: object, limit_s: float) -> Any:
        began = time.monotonic()
        try:
            return self._guard.call(function, limit_s)
        except Hung as hung:
            line = deepest_line(hung.stack, files_of(self._kind, Medium))
            key = "join_timeout_s" if word == "before slot" else self._limiting_key()
            cause = f"did not return within {limit_s:g} s{line}; if it is only slow, raise {key}"
        except KeyboardInterrupt:
            raise
        except TestbedError as error:  # its text is written for the user
            cause = f"stopped: {printable(error, 300)}"
        except BaseException as error:
            cause = f"raised {describe_error(error, files_of(self._kind, Medium))}"
        failure = self._error(f"{word} {when}", cause)
        failure.waited_s = time.monotonic() - began
        raise failure

    def _limiting_key(self) -> str:
        is_capped = self._limit_s < self._scenario.source_timeout_s
        return "peer_timeout_s" if is_capped else "source_timeout_s"

    def _received(self, answer: object, slot: int, choices: list[int]) -> set[int]:
        if not isinstance(answer, list) or not all(map(_is_whole, answer)):
            raise self._bad_answer(slot, f"returned {printable(repr(answer))}", f"; {_EXPECTED}")
        for source in answer:
            if not 1 <= source <= len(choices):
                hint = f"; sources are 1 to {len(choices)}"
                raise self._bad_answer(slot, f"named source {printable(source)}", hint)
            if not choices[source - 1]:
                raise self._bad_answer(slot, f"named source {source}, which did not send")
        received = set(answer)
        if len(received) < len(answer):  # most likely these are channels or flags
            cause = f"named a source twice in {printable(repr(answer))}"
            raise self._bad_answer(slot, cause, f"; {_EXPECTED}")
        return received

    def _bad_answer(self, slot: int, cause: str, hint: str = "") -> MediumError:
        code = getattr(self._kind.play, "__code__", None)
        line = f" ({file_label(code.co_filename)}, line {code.co_firstlineno})" if code else ""
        return self._error(f"slot {slot}", cause + line + hint)

    def _error(self, when: str, cause: str) -> MediumError:
        return MediumError(f"{when}: the medium {self._kind.__name__} {cause}")


@contextlib.contextmanager
def playing(medium: CheckedMedium | None, first_slot: int = 1) -> Iterator[None]:
    """Sets up the medium, if there is one, and closes it however the block ends."""
    if not medium:
        yield
        return
    with contextlib.closing(medium):
        medium.start(first_slot)
        yield
