"""Checks each answer of a policy, and turns its exceptions into one-line errors."""

import contextlib
import numbers
import traceback
from collections.abc import Collection, Iterator
from types import FunctionType
from typing import TypeGuard

import numpy as np
from pydantic import ConfigDict, TypeAdapter

from shared import limits
from shared.errors import InputError, TestbedError, printable
from shared.protocol.messages import Caveat, Reading, reading_size
from source_agent.isolation_check import IsolationCheck
from source_agent.policy import Policy
from source_agent.user_policies import file_label

_READING: TypeAdapter[Reading] = TypeAdapter(
    Reading, config=ConfigDict(strict=True, allow_inf_nan=False)
)
_NO_HORIZON = (
    "read self.horizon, which is not told where the clock is hidden; "
    "do without it, or take clock out of hide"
)


class PolicyError(TestbedError):
    """A policy raised an exception, or returned something that cannot be sent.

    A sweep raises this error. To catch such a failure in a run too, catch `TestbedError`.

    >>> class Broken(aoi_testbed.Policy):
    ...     def choose(self, slot, age):
    ...         return {}[slot]
    >>> try:
    ...     aoi_testbed.sweep(policies=[Broken], runs=2, slots=100, jobs=1)
    ... except aoi_testbed.PolicyError as error:
    ...     print("KeyError" in str(error))
    True
    """


class UnsuitablePolicy(PolicyError, InputError):
    """A policy has no meaning in the world that it was given."""


def files_of(kind: type, root: type) -> set[str]:
    """The files that hold the methods of a class derived from `root`."""
    bases = (base for base in kind.__mro__ if base is not root)
    members = (member for base in bases for member in vars(base).values())
    return {each.__code__.co_filename for each in members if isinstance(each, FunctionType)}


def deepest_line(stack: traceback.StackSummary, files: Collection[str]) -> str:
    for frame in reversed(stack):
        if frame.filename in files:
            return f" ({file_label(frame.filename)}, line {frame.lineno}: {frame.line})"
    return ""


def _where(error: BaseException, files: Collection[str]) -> str:
    return deepest_line(traceback.extract_tb(error.__traceback__), files)


def describe_error(error: BaseException, files: Collection[str]) -> str:
    """The exception, with the deepest line of the user's files that led to it."""
    return f"{type(error).__name__}: {printable(error, 200)}{_where(error, files)}"


def _lacks_horizon(error: Exception) -> bool:
    return (
        isinstance(error, AttributeError)
        and error.name == "horizon"
        and isinstance(error.obj, Policy)
    )


def policy_error(kind: type[Policy], source: int, when: str, cause: Exception | str) -> PolicyError:
    if not isinstance(cause, str):
        files = files_of(kind, Policy)
        cause = (
            _NO_HORIZON + _where(cause, files)
            if _lacks_horizon(cause)
            else f"raised {describe_error(cause, files)}"
        )
    return PolicyError(f"source {source}, {when}: {kind.__name__} {cause}")


def _can_be_sent(reading: object) -> TypeGuard[str | float]:
    try:
        return reading_size(_READING.validate_python(reading)) <= limits.READING_BYTES
    except ValueError:
        return False


class CheckedPolicy(Policy):
    caveat: Caveat | None = None

    def __init__(self, inner: Policy, source: int, sources: int, channels: int) -> None:
        self.inner = inner
        self.source, self.sources, self.channels = source, sources, channels

    def check(self) -> Caveat | None:
        return None

    @contextlib.contextmanager
    def ignoring_other_draws(self) -> Iterator[None]:
        """For a program that may itself draw from a global generator between the policy's calls."""
        yield

    def _error(self, slot: int, cause: Exception | str) -> PolicyError:
        return policy_error(type(self.inner), self.source, f"slot {slot}", cause)

    def choose(self, slot: int, age: int) -> int | None:
        try:
            channel = self.inner.choose(slot, age)
        except Exception as error:
            raise self._error(slot, error) from None
        if channel is None or (type(channel) is int and 1 <= channel <= self.channels):
            return channel
        whole = isinstance(channel, numbers.Integral) and not isinstance(channel, bool)
        if whole and 1 <= channel <= self.channels:
            return int(channel)
        shown = printable(repr(channel))
        raise self._error(slot, f"chose {shown}; channels are 1 to {self.channels}")

    def observe(self, slot: int, channel: int, acquired: bool, success: bool) -> None:
        try:
            self.inner.observe(slot, channel, acquired, success)
        except Exception as error:
            raise self._error(slot, error) from None

    def reading(self, slot: int) -> str | float | None:
        try:
            given: object = self.inner.reading(slot)
        except Exception as error:
            raise self._error(slot, error) from None
        if given is None:
            return None
        value = given.item() if isinstance(given, np.generic) else given
        if _can_be_sent(value):
            return value
        raise self._error(
            slot,
            f"gave the reading {printable(repr(value))}; a reading is a number or a text "
            f"of at most {limits.READING_BYTES} bytes as JSON",
        )


class IsolationCheckedPolicy(CheckedPolicy):
    """A user's policy. Every so often it is checked for state that is not its own."""

    def __init__(self, inner: Policy, *size: int, watch: IsolationCheck) -> None:
        super().__init__(inner, *size)
        self._watch = watch
        self._next_check = 1
        self._last_slot = vars(inner).get("horizon")

    def check(self) -> Caveat | None:
        self.caveat = self.caveat or self._watch.caveat(self.inner)
        return self.caveat

    @contextlib.contextmanager
    def ignoring_other_draws(self) -> Iterator[None]:
        self._watch.ignore_draws_so_far()
        yield
        if self._watch.has_drawn_globally():
            self.caveat = "unseeded"

    def choose(self, slot: int, age: int) -> int | None:
        channel = super().choose(slot, age)
        if slot >= self._next_check or slot == self._last_slot:
            self._next_check = slot + 1 + slot // 8  # a check costs as much as many choices
            self.check()
        return channel
