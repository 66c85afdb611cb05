"""Finds the text of a policy's functions, and the lines that messages name."""

import ast
import dis
import functools
import linecache
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import NamedTuple

from shared.errors import printable
from source_agent.policy import Policy
from source_agent.user_policies import file_label

_CHANGED = "its file has changed since it was loaded; start the sweep again"
_OPCODES_COMPARED = ("LOAD_CONST", "LOAD_SMALL_INT", "RETURN_CONST", "BINARY_OP", "COMPARE_OP")


class CodeLocation(NamedTuple):
    file: str
    line: int

    def __str__(self) -> str:
        text = printable(linecache.getline(self.file, self.line).strip(), 100)
        return f"{file_label(self.file)}, line {self.line}" + (text and f": {text}")


class NotCompiled(Exception):
    def __init__(self, reason: str, site: CodeLocation) -> None:
        super().__init__(f"{reason} ({site})")

    @classmethod
    def at_use(cls, reason: str, kind: type[Policy], *names: str) -> "NotCompiled":
        """Names the line of the class that uses one of `names`, or else the start of `choose`."""
        return cls(reason, line_using(kind, *names) or method_line(kind, "choose"))


def _nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested_code(constant)


def _fingerprint(code: CodeType) -> list[object]:
    """What an edit would change, and another way of compiling the same text would not."""
    found: list[object] = []
    for part in _nested_code(code):
        steps = (step for step in dis.get_instructions(part) if step.opname in _OPCODES_COMPARED)
        values = [step.argval for step in steps if not isinstance(step.argval, CodeType)]
        found += [part.co_names, part.co_varnames, values]
    return found


@functools.lru_cache(maxsize=32)
def _parsed(text: str) -> tuple[ast.Module, CodeType]:
    tree = ast.parse(text)
    return tree, compile(tree, "", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)


def definition(function: FunctionType) -> ast.FunctionDef:
    code = function.__code__
    site = CodeLocation(code.co_filename, code.co_firstlineno)
    linecache.checkcache(site.file)
    try:
        tree, as_written = _parsed("".join(linecache.getlines(site.file, function.__globals__)))
    except (SyntaxError, ValueError):
        raise NotCompiled(_CHANGED, site) from None
    for node in ast.walk(tree):
        if not (isinstance(node, ast.FunctionDef) and node.name == code.co_name):
            continue
        if (node.decorator_list[0] if node.decorator_list else node).lineno != site.line:
            continue
        candidates = (each for each in _nested_code(as_written) if each.co_firstlineno == site.line)
        if _fingerprint(code) not in map(_fingerprint, candidates):
            raise NotCompiled(_CHANGED, site)
        return node
    raise NotCompiled(
        f"the text of {code.co_name} cannot be found; write it with def, in a file", site
    )


def line_using(kind: type[Policy], *names: str) -> CodeLocation | None:
    """A line of the class that assigns one of these names, or else one that reads it."""
    methods = [item for base in kind.__mro__ if base is not Policy for item in vars(base).items()]
    methods.sort(key=lambda item: item[0] not in ("setup", "__init__"))
    uses = [
        (step.opname, CodeLocation(method.__code__.co_filename, step.positions.lineno or 0))
        for _, method in methods
        if isinstance(method, FunctionType)
        for step in dis.get_instructions(method)
        if step.opcode in dis.hasname and step.argval in names and step.positions
    ]
    stores = [use for use in uses if use[0].startswith("STORE")]
    return (stores or uses)[0][1] if uses else None


def method_line(kind: type[Policy], name: str) -> CodeLocation:
    if code := getattr(getattr(kind, name), "__code__", None):
        return CodeLocation(code.co_filename, code.co_firstlineno)
    return CodeLocation(kind.__name__, 0)
