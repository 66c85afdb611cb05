"""Rewrites a policy's class as the text of a module, in which `state` stands for `self`."""

import functools
import inspect
import re
from types import FunctionType
from typing import Any

import numpy as np

from aoi_testbed.sweeps.compiler.expressions import UNKNOWN, is_constant
from aoi_testbed.sweeps.compiler.fields import FieldType
from aoi_testbed.sweeps.compiler.policy_text import (
    CodeLocation,
    NotCompiled,
    line_using,
    method_line,
)
from aoi_testbed.sweeps.compiler.statements import FunctionTranslator, Line
from source_agent.policy import Policy

CHOOSE, OBSERVE, RELEASE = range(3)
GAVE_UP = -1

_HEAD = """from math import inf, nan
import numpy as np
from aoi_testbed.sweeps.compiler import exact, internals
from aoi_testbed.sweeps.compiler.fields import FieldType
channel_count = internals.field("channels", 1, FieldType("int64"), False)[0]"""

_DISPATCH = """@internals.policy_function
def dispatch(state, task, slot, value, acquired, success):
    if task == {choose}:
        count = channel_count(state)
        channel = {chosen}"""

_ENTRY = """def entry(state, task, slot, value, acquired, success):
    try:
        return dispatch(state, task, slot, value, acquired != 0, success != 0)
    except Exception:
        return {gave_up}"""


@functools.lru_cache(maxsize=32)
def _held_outside(kind: type) -> list[Any]:
    """The arrays and generators of a class, and of the modules that its methods are written in."""
    values = [value for base in kind.__mro__ for value in vars(base).values()]
    modules = {id(f.__globals__): f.__globals__ for f in values if isinstance(f, FunctionType)}
    values += [value for names in modules.values() for value in names.values()]
    for value in list(values):
        if isinstance(value, dict | list | tuple):
            values += value.values() if isinstance(value, dict) else value
    return [value for value in values if isinstance(value, np.ndarray | np.random.Generator)]


def _overlap(one: Any, other: Any) -> bool:
    are_arrays = isinstance(one, np.ndarray) and isinstance(other, np.ndarray)
    return np.may_share_memory(one, other) if are_arrays else one is other


def is_held_outside(policy: Policy, value: Any) -> bool:
    """Whether a change to `value` would change a class attribute or a global."""
    return any(_overlap(value, other) for other in _held_outside(type(policy)))


class Translation:
    def __init__(self, policy: Policy) -> None:
        self.kind = type(policy)
        self.fields: dict[str, FieldType] = {}
        self.constants: dict[str, Any] = {}  # the attributes whose values are written into the code
        self.sites: list[CodeLocation] = []
        self._policy = policy
        self._assigned: set[str] = set()
        self._names: dict[tuple[FunctionType, bool], str | None] = {}
        self._arrays: list[str] = []
        self._lines: list[Line] = []
        self._start = method_line(self.kind, "choose")  # the site of lines that we add
        for hook in ("__getattr__", "__getattribute__", "__setattr__"):
            if isinstance(getattr(self.kind, hook, None), FunctionType):
                site = method_line(self.kind, hook)
                raise NotCompiled(f"it defines {hook}; use plain attributes", site)
        dispatcher = self._dispatcher()
        heads = [*_HEAD.splitlines(), *self._arrays, *self._accessors()]
        tail = _ENTRY.format(gave_up=GAVE_UP).splitlines()
        self.lines: list[Line] = []
        lines = [*self._at_start(heads), *self._lines, *dispatcher, *self._at_start(tail)]
        for text, site in lines:
            # Each checked call has its own line, since a statement may span several.
            first, *calls = text.split("\n")
            self.lines.append((first, site))
            self.lines += [(call, self.sites[int(re.split("[(,)]", call)[1])]) for call in calls]
        self.text = "".join(f"{text}\n" for text, _ in self.lines)

    def _at_start(self, texts: list[str]) -> list[Line]:
        return [(text, self._start) for text in texts]

    def _method(self, name: str) -> str:
        if not isinstance(found := self.attribute(name), FunctionType):
            site = method_line(self.kind, name)
            raise NotCompiled(f"{name} is not a plain method; write it with def", site)
        return self.function(found, is_method=True)

    def _dispatcher(self) -> list[Line]:
        """The function that the entry calls, which calls the method for each task."""
        choose, observe, reading = map(self._method, ("choose", "observe", "reading"))
        at_observe, at_reading = (method_line(self.kind, name) for name in ("observe", "reading"))
        chosen = f"exact.channel({self.site(self._start)}, {choose}(state, slot, value), count)"
        read = f"exact.reading({self.site(at_reading)}, {reading}(state, slot))"
        return [
            *self._at_start(_DISPATCH.format(choose=CHOOSE, chosen=chosen).splitlines()),
            (f"        if channel: {read}", at_reading),
            *self._at_start(["        return channel", f"    if task == {OBSERVE}:"]),
            (f"        {observe}(state, slot, value, acquired, success)", at_observe),
            ("        return 0", self._start),
            *self._at_start([f"    release_{name}(state)" for name in self.owned]),
            ("    return 0", self._start),
        ]

    @property
    def owned(self) -> list[str]:
        """The arrays that a method replaces. The others stay where `setup` put them."""
        return [name for name in sorted(self._assigned) if self.fields[name].dimensions]

    def _accessors(self) -> list[str]:
        lines, offset = [], 2  # after the entry's address and the number of channels
        for name, kind in self.fields.items():
            accessors = f"internals.field({name!r}, {offset}, {kind!r}, {name in self._assigned})"
            lines.append(f"get_{name}, set_{name}, release_{name} = {accessors}")
            offset += kind.words
        return lines

    def site(self, site: CodeLocation) -> int:
        if site not in self.sites:
            self.sites.append(site)
        return self.sites.index(site)

    def function(self, function: FunctionType, is_method: bool) -> str:
        key, code = (function, is_method), function.__code__
        if key not in self._names:
            name, self._names[key] = f"{code.co_name}_f{len(self._names)}", None
            lines = FunctionTranslator(self, function, is_method).lines(name)
            self._lines += [("@internals.policy_function", lines[0][1]), *lines]
            self._names[key] = name
        if not (written := self._names[key]):
            site = CodeLocation(code.co_filename, code.co_firstlineno)
            raise NotCompiled("a function calls itself; use a loop", site)
        return written

    def attribute(self, name: str) -> Any:
        value = inspect.getattr_static(self._policy, name, UNKNOWN)
        if name in vars(self._policy) and isinstance(value, FunctionType):
            self.constants[name] = value
            return staticmethod(value)
        if is_constant(value):
            self.constants[name] = value
        return value

    def field(self, name: str, site: CodeLocation, assigned: bool = False) -> FieldType:
        if assigned:
            self._assigned.add(name)
        if name not in self.fields:
            if (value := self.attribute(name)) is UNKNOWN:
                raise NotCompiled(f"self.{name} is not created in setup(); create it there", site)
            if is_held_outside(self._policy, value):
                reason = f"self.{name} belongs to the class or module; make a new one in setup()"
                raise NotCompiled(reason, line_using(self.kind, name) or site)
            try:
                self.fields[name] = FieldType.of(value)
            except ValueError as error:
                origin = line_using(self.kind, name) or site
                raise NotCompiled(f"self.{name} is {error}", origin) from None
        return self.fields[name]

    def constant_array(self, array: Any, site: CodeLocation) -> str:
        if any(_overlap(array, value) for value in vars(self._policy).values()):
            raise NotCompiled("this array is an attribute too; .copy() it in setup()", site)
        name = f"constant{len(self._arrays)}"
        data = f"np.frombuffer(bytes.fromhex('{array.tobytes().hex()}'), '{array.dtype.name}')"
        self._arrays.append(f"{name} = {data}.reshape({array.shape})")
        return name
