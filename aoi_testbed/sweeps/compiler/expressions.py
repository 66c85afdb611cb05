"""Translates the expressions of one function. A kind of node with no method here is refused."""

import ast
import builtins
import contextlib
import inspect
import itertools
import operator
import re
from collections.abc import Callable, Hashable, Iterator
from types import FunctionType, ModuleType
from typing import Any, NoReturn, Protocol

import numpy as np

from aoi_testbed.sweeps.compiler import vocabulary
from aoi_testbed.sweeps.compiler.fields import GENERATOR, FieldType
from aoi_testbed.sweeps.compiler.policy_text import CodeLocation, NotCompiled

UNKNOWN: Any = object()  # the value of an expression that is not fixed before the run

_COMPARISONS: dict[type[ast.cmpop], Any] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.In: lambda item, group: item in group,
    ast.NotIn: lambda item, group: item not in group,
}


def local(name: str) -> str:
    """A user's variable, kept apart from the names that the translation adds."""
    return f"{name}_"


def is_constant(value: Any) -> bool:
    """Whether an attribute cannot change, so that its value may be written into the code."""
    if isinstance(value, tuple):
        return all(is_constant(each) or isinstance(each, int | float | np.number) for each in value)
    return isinstance(value, str)


class ClassTranslation(Protocol):
    """What the translation of one function needs from that of its class."""

    kind: Any

    def site(self, site: CodeLocation) -> int: ...
    def function(self, function: FunctionType, is_method: bool) -> str: ...
    def attribute(self, name: str) -> Any: ...
    def field(self, name: str, site: CodeLocation, assigned: bool = False) -> FieldType: ...
    def constant_array(self, array: Any, site: CodeLocation) -> str: ...


class ExpressionTranslator:
    def __init__(
        self, translation: ClassTranslation, function: FunctionType, own_name: str | None
    ) -> None:
        self._translation = translation
        self._function = function
        self._self = own_name
        self.variables: set[str] = set()
        self.bound: set[str] = set()  # those that are sure to have a value here
        self.untouched: set[str] = set()  # the parameters that are never assigned
        self._renamed: dict[str, str] = {}  # those of comprehensions, which numba may mix up
        self._numbers = itertools.count()
        self._depth = 0

    def site(self, node: Any) -> CodeLocation:
        return CodeLocation(self._function.__code__.co_filename, node.lineno)

    def refuse(self, node: ast.AST, reason: str = "") -> NoReturn:
        shown = ast.unparse(node).partition("\n")[0][:40]
        advice = next(text for start, text in vocabulary.ADVICE.items() if re.match(start, shown))
        raise NotCompiled(reason or f"`{shown}` has no compiled form; {advice}", self.site(node))

    def checked(self, name: str, node: ast.AST, *arguments: str) -> str:
        number = self._translation.site(self.site(node))
        return f"(\nexact.{name}({', '.join([str(number), *arguments])}))"

    def __call__(self, node: ast.expr) -> str:
        if (value := self.fixed(node)) is not UNKNOWN:
            return self._literal(value, node)
        rule = getattr(self, f"_{type(node).__name__.lower()}", None) or self.refuse(node)
        return str(rule(node))

    def own_attribute(self, node: ast.expr) -> str | None:
        """The x of `self.x`."""
        match node:
            case ast.Attribute(ast.Name(owner), name) if owner == self._self:
                if name.startswith("__") and not name.endswith("__"):
                    return f"_{self._function.__qualname__.split('.')[-2].lstrip('_')}{name}"
                return name
        return None

    def fixed(self, node: ast.expr) -> Any:
        """The value of a literal, a global, a constant attribute, or a comparison of strings."""
        if name := self.own_attribute(node):
            value = self._translation.attribute(name)
            return value if is_constant(value) else UNKNOWN
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name) if name not in self.variables and name != self._self:
                return self._global(name, node)
            case ast.Attribute(owner, name) if isinstance(
                it := self.fixed(owner), ModuleType | type
            ):
                return getattr(it, name) if hasattr(it, name) else self.refuse(node)
            case ast.Tuple(parts) if all(self.fixed(each) is not UNKNOWN for each in parts):
                return tuple(map(self.fixed, parts))
            case ast.Call(called, [ast.Constant(str(text))], []) if self.fixed(called) is float:
                with contextlib.suppress(ValueError):
                    return float(text)
            case ast.Compare(left, [test], [right]) if isinstance(text := self.fixed(left), str):
                if (
                    isinstance(other := self.fixed(right), str | tuple)
                    and type(test) in _COMPARISONS
                ):
                    return _COMPARISONS[type(test)](text, other)
        return UNKNOWN

    def _global(self, name: str, node: ast.expr) -> Any:
        function = self._function
        cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        with contextlib.suppress(KeyError, ValueError):
            if name in cells:
                return cells[name].cell_contents
            return (vars(builtins) | function.__globals__)[name]
        self.refuse(node, f"{name} is not defined; define it, or mend its spelling")

    def _literal(self, value: Any, node: ast.expr) -> str:
        if type(value) is tuple:
            return f"({''.join(f'{self._literal(each, node)}, ' for each in value)})"
        if isinstance(value, type) and value in vocabulary.DTYPES:
            return vocabulary.DTYPES[value]
        if type(value) is str and value == "stable":
            return repr(value)
        try:
            kind = FieldType.of(value)
        except ValueError as error:
            self.refuse(node, f"`{ast.unparse(node)[:40]}` is {error}")
        if kind.dimensions:
            return self._translation.constant_array(value, self.site(node))
        if kind.element == GENERATOR:
            self.refuse(node, "a generator outside the policy is not compiled; draw from self.rng")
        return f"({np.array(value).item()!r})"

    def _name(self, node: ast.Name) -> str:
        if node.id == self._self:
            self.refuse(node, "the policy itself is passed on; pass the attributes that are needed")
        if node.id not in self.bound:  # numba would read it as 0
            self.refuse(
                node, f"{node.id} may have no value here; give it one before the if or loop"
            )
        return self._renamed.get(node.id, local(node.id))

    def _attribute(self, node: ast.Attribute) -> str:
        if not (name := self.own_attribute(node)):
            if node.attr not in vocabulary.ATTRIBUTES:
                self.refuse(node)
            return f"{self.checked('array_only', node, self(node.value))}.{node.attr}"
        if isinstance(found := self._translation.attribute(name), property):
            return self._own_call(node, found.fget, [], [], is_method=True)
        self._translation.field(name, self.site(node))
        return f"get_{name}(state)"

    def _binop(self, node: ast.BinOp) -> str:
        name = vocabulary.OPERATORS.get(type(node.op)) or self.refuse(node)
        if name == "pow":
            own = (str(self._is_python_int(part)) for part in (node.left, node.right))
            return self.checked("power", node, self(node.left), self(node.right), *own)
        translate = self._real if name == "truediv" else self
        return self.checked(name, node, translate(node.left), translate(node.right))

    def _is_python_int(self, node: ast.expr) -> bool:
        """Whether an int is Python's, not numpy's. Parameters and attributes are assumed to be."""
        match node:
            case ast.BinOp(left, _, right):
                return self._is_python_int(left) and self._is_python_int(right)
            case ast.UnaryOp(_, operand):
                return self._is_python_int(operand)
            case ast.Call(called):
                return self.fixed(called) is int or self.fixed(called) is len
            case ast.Name(name) if name in self.variables:
                return name in self.untouched and name not in self._renamed
        return type(self.fixed(node)) is int or bool(self.own_attribute(node))

    def _real(self, node: ast.expr) -> str:
        """A value whose use is the same for 1 and 1.0, so that `max(1, x)` may mix the two."""
        match node:
            case ast.Call(called, [a, b], []) if (best := self.fixed(called)) is min or best is max:
                reals = (self.checked("as_real", node, self._real(each)) for each in (a, b))
                return self.checked(f"py_{best.__name__}", node, *reals)
        return self(node)

    def condition(self, node: ast.expr) -> str:
        match node:
            case ast.BoolOp(operation, parts):
                word = " and " if isinstance(operation, ast.And) else " or "
                return f"({word.join(map(self.condition, parts))})"
            case ast.Compare(_, [ast.Is() | ast.IsNot()]) | ast.UnaryOp(ast.Not()):
                return self(node)
            case ast.Constant(True):
                return "True"
        return self.checked("truth", node, self(node))

    def _unaryop(self, node: ast.UnaryOp) -> str:
        if isinstance(node.op, ast.Not):
            return f"(not {self.condition(node.operand)})"
        value = self.fixed(node.operand)
        if isinstance(node.op, ast.USub) and type(value) in (int, float):
            return self._literal(-value, node)
        name = {"USub": "neg", "Invert": "invert"}.get(type(node.op).__name__) or self.refuse(node)
        return self.checked(name, node, self(node.operand))

    def _boolop(self, node: ast.BoolOp) -> str:
        word = " and " if isinstance(node.op, ast.And) else " or "
        tested = (self.checked("number_only", each, self(each)) for each in node.values)
        return f"({word.join(tested)})"

    def _compare(self, node: ast.Compare) -> str:
        match node.ops, node.comparators:
            case [ast.Is() | ast.IsNot() as test], [other] if self.fixed(other) is None:
                return f"({self(node.left)} is {'not ' * isinstance(test, ast.IsNot)}None)"
        if not all(type(test) in vocabulary.COMPARISONS for test in node.ops):
            self.refuse(node, "this comparison is not compiled; use ==, <, `is None` or a loop")
        parts = [self._real(part) for part in (node.left, *node.comparators)]
        if len(parts) == 2:
            return self.checked(vocabulary.COMPARISONS[type(node.ops[0])], node, *parts)
        left, *others = (ast.Name(self.checked("exact_in_float", node, part)) for part in parts)
        return f"({ast.unparse(ast.Compare(left, node.ops, list(others)))})"

    def _ifexp(self, node: ast.IfExp) -> str:
        if isinstance(known := self.fixed(node.test), bool):
            return self(node.body if known else node.orelse)
        return f"({self(node.body)} if {self.condition(node.test)} else {self(node.orelse)})"

    def _tuple(self, node: ast.Tuple) -> str:
        return f"({''.join(f'{self(part)}, ' for part in node.elts)})"

    def _list(self, node: ast.List) -> str:
        return f"[{', '.join(self.checked('number_only', each, self(each)) for each in node.elts)}]"

    def _slice(self, node: ast.Slice) -> str:
        parts = (node.lower, node.upper, *filter(None, [node.step]))
        return f"slice({', '.join(self._integer(part) if part else 'None' for part in parts)})"

    def _integer(self, node: ast.expr) -> str:
        return self.checked("int_only", node, self(node))

    def _subscript(self, node: ast.Subscript) -> str:
        return self.checked("get", node, self(node.value), self(node.slice))

    def pattern(self, target: ast.expr) -> str:
        """The target of a `for`, whose names have values from here on."""
        if isinstance(target, ast.Tuple | ast.List):
            return f"({''.join(f'{self.pattern(part)}, ' for part in target.elts)})"
        if not isinstance(target, ast.Name) or target.id == self._self:
            self.refuse(target)
        self.variables.add(target.id)
        self.bound.add(target.id)
        if self._depth:
            self._renamed[target.id] = f"{local(target.id)}{next(self._numbers)}"
        return self._renamed.get(target.id, local(target.id))

    def iterable(self, node: ast.expr) -> str:
        """What follows the `in` of a loop."""
        if isinstance(node, ast.Call) and not node.keywords:
            called = self.fixed(node.func)
            if called is enumerate and len(node.args) in (1, 2):
                parts = [self.iterable(node.args[0]), *map(self._integer, node.args[1:])]
                return f"enumerate({', '.join(parts)})"
            if called is zip and node.args:
                return f"zip({', '.join(map(self.iterable, node.args))})"
        return self.checked("sequence", node, self(node))

    @contextlib.contextmanager
    def inner_scope(self) -> Iterator[None]:
        outer = self.variables.copy(), self.bound.copy(), self._renamed.copy(), self._depth
        self._depth += 1
        yield
        self.variables, self.bound, self._renamed, self._depth = outer

    def _listcomp(self, node: ast.ListComp | ast.GeneratorExp) -> str:
        with self.inner_scope():
            loops = ""
            for loop in node.generators:
                over = self.iterable(loop.iter)
                loops += f" for {self.pattern(loop.target)} in {over}"
                loops += "".join(f" if {self.condition(test)}" for test in loop.ifs)
            return f"[{self(node.elt)}{loops}]"

    def _consumed(self, node: ast.expr) -> str:
        """An argument that is read to its end, so that a list can stand for a generator."""
        return self._listcomp(node) if isinstance(node, ast.GeneratorExp) else self(node)

    def _arguments(self, node: ast.Call, translate: Callable[[ast.expr], str]) -> list[str]:
        for keyword in node.keywords:
            if keyword.arg not in vocabulary.KEYWORDS:
                advice = "leave it out, and take a table one row at a time"
                self.refuse(keyword, f"`{keyword.arg}=` is not compiled; {advice}")
        return [*map(translate, node.args), *(f"{k.arg}={self(k.value)}" for k in node.keywords)]

    def _as_numpy(self, node: ast.expr) -> str:
        return self.checked("as_numpy", node, self(node))

    def _call(self, node: ast.Call) -> str:
        if not all(keyword.arg for keyword in node.keywords):
            self.refuse(node)
        if name := self.own_attribute(node.func):
            return self._member_call(node, self._translation.attribute(name))
        match node.func:
            case ast.Attribute(ast.Call(called, [], []), name) if self.fixed(called) is super:
                return self._member_call(node, self._inherited(name, node))
            case called if (function := self.fixed(called)) is not UNKNOWN:
                return self._function_call(node, function)
            case ast.Attribute(owner, name):
                return self._method_call(node, owner, name)
        self.refuse(node.func)

    def _inherited(self, name: str, node: ast.Call) -> Any:
        order = self._translation.kind.__mro__
        later = order[order.index(self._global("__class__", node)) + 1 :]
        return next((vars(base)[name] for base in later if name in vars(base)), None)

    def _member_call(self, node: ast.Call, member: Any) -> str:
        is_static = isinstance(member, staticmethod)
        function = member.__func__ if is_static else member
        return self._own_call(node, function, node.args, node.keywords, is_method=not is_static)

    def _own_call(
        self,
        node: ast.expr,
        function: Any,
        args: list[ast.expr],
        keywords: list[ast.keyword],
        is_method: bool,
    ) -> str:
        if not isinstance(function, FunctionType):
            self.refuse(node)
        given = ["state"] * is_method + list(map(self, args))
        named = {str(keyword.arg): self(keyword.value) for keyword in keywords}
        signature = inspect.signature(function, follow_wrapped=False)
        try:
            supplied = signature.bind(*given, **named).arguments
        except TypeError as error:
            self.refuse(node, f"{error}; mend the call")
        for name, parameter in signature.parameters.items():
            if name not in supplied and parameter.default is not parameter.empty:
                named[name] = self._literal(parameter.default, node)
        given += [f"{local(name)}={value}" for name, value in named.items()]
        return f"{self._translation.function(function, is_method)}({', '.join(given)})"

    def _function_call(self, node: ast.Call, function: Any) -> str:
        if not isinstance(function, Hashable):
            self.refuse(node.func)
        if function in (min, max, sorted):
            return self._ordering(node, function)
        if function in (len, sum, list) and len(node.args) == 1 and not node.keywords:
            items = self.checked(
                "sequence", node, (self if function is len else self._consumed)(node.args[0])
            )
            if function is sum:
                return self.checked("py_sum", node, items)
            return f"{function.__name__}({items})"
        if function is range and 1 <= len(node.args) <= 3 and not node.keywords:
            return f"range({', '.join(map(self._integer, node.args))})"
        for names, translate in (
            (vocabulary.OF_ROWS, self._as_numpy),
            (vocabulary.OF_REALS, self._real),
            (vocabulary.OTHER_FUNCTIONS, self),
        ):
            if function in names:
                return self.checked(names[function], node, *self._arguments(node, translate))
        if isinstance(function, FunctionType) and not _is_from_a_library(function):
            is_method = bool(node.args) and getattr(node.args[0], "id", "") == self._self
            return self._own_call(node, function, node.args[is_method:], node.keywords, is_method)
        self.refuse(node.func)

    def _ordering(self, node: ast.Call, function: Any) -> str:
        options = {keyword.arg: keyword.value for keyword in node.keywords}
        key = options.pop("key", None)
        reverse = options.pop("reverse", None) if function is sorted else None
        if options or not node.args or (len(node.args) > 1 and (key or function is sorted)):
            self.refuse(node)
        first, *others = map(self._consumed, node.args)
        if others:
            for other in others:
                first = self.checked(f"py_{function.__name__}", node, first, other)
            return first
        first = self.checked("sequence", node, first)
        with self.inner_scope():
            match key:
                case ast.Lambda(ast.arguments([], [ast.arg(name)], None, []), body):
                    item = self.pattern(ast.copy_location(ast.Name(name), node))
                case _:
                    body = ast.copy_location(ast.Name("_keyed"), node)
                    item = self.pattern(body)
                    body = ast.copy_location(ast.Call(key, [body], []), node) if key else body
            pairs = f"[({self(body)}, {item}) for {item} in {first}]"
        if function is sorted:
            return self.checked("sorted_by_key", node, pairs, self(reverse) if reverse else "False")
        return self.checked("best_by_key", node, pairs, str(function is max))

    def _method_call(self, node: ast.Call, owner: ast.expr, name: str) -> str:
        if name in vocabulary.ARRAY_METHODS:
            array = self.checked("array_only", node, self(owner))
            return self.checked(f"np_{name}", node, array, *self._arguments(node, self))
        if name in vocabulary.DRAWS:
            return self._draw(node, self(owner), name)
        if name in vocabulary.OTHER_METHODS:
            return self.checked(name, node, self(owner), *self._arguments(node, self))
        if name in vocabulary.LIST_METHODS and len(node.args) == 1 and not node.keywords:
            return f"{self(owner)}.{name}({self.checked('number_only', node, self(node.args[0]))})"
        self.refuse(node.func)

    def _draw(self, node: ast.Call, generator: str, name: str) -> str:
        defaults = vocabulary.DRAWS[name] | {"size": None}
        given = dict(zip(defaults, node.args, strict=False))
        given |= {str(keyword.arg): keyword.value for keyword in node.keywords}
        in_order = [key for key in defaults if key in given]
        if list(given) != in_order or len(given) < len(node.args) + len(node.keywords):
            self.refuse(node, f"give {name} only these, in this order: {', '.join(defaults)}")
        *parameters, size = (
            self(given[key]) if key in given else self._literal(default, node)
            for key, default in defaults.items()
        )
        parameters += ["0.0"] * (2 - len(parameters))
        return self.checked(f"draw_{name}", node, generator, *parameters, size)


def _is_from_a_library(function: FunctionType) -> bool:
    return function.__module__.partition(".")[0] in ("numpy", "scipy", "random", "statistics")
