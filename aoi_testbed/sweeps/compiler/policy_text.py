"""Where a policy's code is written."""

import ast
import dis
import functools
import linecache
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import NamedTuple

from shared.errors import printable
from source_agent.policy_registry import file_label

_CHANGED = "its file has changed since it was loaded; start the sweep again"
_TELLING = ("LOAD_CONST", "LOAD_SMALL_INT", "RETURN_CONST", "BINARY_OP", "COMPARE_OP")


class CodeLocation(NamedTuple):
    file: str
    line: int

    def __str__(self) -> str:
        text = printable(linecache.getline(self.file, self.line).strip(), 100)
        return f"{file_label(self.file)}, line {self.line}" + (text and f": {text}")


class NotCompiled(Exception):
    def __init__(self, reason: str, site: CodeLocation) -> None:
        super().__init__(f"{reason} ({site})")


def _within(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _within(constant)


def _gist(code: CodeType) -> list[object]:
    """What an edit would change, and another way of compiling the same text would not."""
    gist: list[object] = []
    for part in _within(code):
        steps = (step for step in dis.get_instructions(part) if step.opname in _TELLING)
        values = [step.argval for step in steps if not isinstance(step.argval, CodeType)]
        gist += [part.co_names, part.co_varnames, values]
    return gist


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
        twins = (each for each in _within(as_written) if each.co_firstlineno == site.line)
        if _gist(code) not in map(_gist, twins):
            raise NotCompiled(_CHANGED, site)
        return node
    raise NotCompiled(
        f"the text of {code.co_name} cannot be found; write it with def, in a file", site
    )


def first_assignment(kind: type, attribute: str) -> CodeLocation | None:
    """The line of `setup` or `__init__` that creates the attribute."""
    for base in kind.__mro__:
        for function in map(vars(base).get, ("setup", "__init__")):
            if isinstance(function, FunctionType):
                for step in dis.get_instructions(function):
                    if step.opname == "STORE_ATTR" and step.argval == attribute and step.positions:
                        return CodeLocation(
                            function.__code__.co_filename, step.positions.lineno or 0
                        )
    return None
