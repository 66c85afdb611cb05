"""Translates one function of a policy, statement by statement."""

import ast
import itertools
from collections.abc import Iterator
from types import FunctionType
from typing import NoReturn

import numpy as np

from aoi_testbed.sweeps.compiler import vocabulary
from aoi_testbed.sweeps.compiler.expressions import (
    UNKNOWN,
    ClassTranslation,
    ExpressionTranslator,
    local,
)
from aoi_testbed.sweeps.compiler.policy_text import CodeLocation, definition

Line = tuple[str, CodeLocation]


def _indented(lines: list[Line]) -> list[Line]:
    return [(f"    {text}", site) for text, site in lines]


def _assigned(node: ast.AST) -> Iterator[str]:
    """The names that a function's own body gives a value."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Name) and isinstance(child.ctx, ast.Store):
            yield child.id
        elif not isinstance(child, ast.ListComp | ast.GeneratorExp | ast.Lambda):
            yield from _assigned(child)


class FunctionTranslator:
    def __init__(self, owner: ClassTranslation, function: FunctionType, is_method: bool) -> None:
        self._translation = owner
        self._tree = definition(function)
        first = [each.arg for each in (*self._tree.args.posonlyargs, *self._tree.args.args)][:1]
        self._own_name = first[0] if is_method and first else None
        self._exprs = ExpressionTranslator(owner, function, self._own_name)
        self._temporaries = itertools.count()

    def lines(self, name: str) -> list[Line]:
        node, given = self._tree, self._tree.args
        if given.vararg or given.kwarg:
            self._exprs.refuse(node, "a function takes * or ** arguments; name each one")
        names = [each.arg for each in (*given.posonlyargs, *given.args, *given.kwonlyargs)]
        self._exprs.variables |= {*names, *_assigned(node)} - {self._own_name}
        self._exprs.bound = set(names)
        self._exprs.untouched = set(names) - set(_assigned(node))
        parameters = ", ".join("state" if each == self._own_name else local(each) for each in names)
        head = f"def {name}({parameters}):", self._exprs.site(node)
        return [head, *self._block(node.body, node)]

    def _block(self, body: list[ast.stmt], parent: ast.stmt) -> list[Line]:
        return _indented(self._statements(body) or [("pass", self._exprs.site(parent))])

    def _statements(self, body: list[ast.stmt]) -> list[Line]:
        lines: list[Line] = []
        for node in body:
            if not (rule := getattr(self, f"_{type(node).__name__.lower()}", None)):
                self._exprs.refuse(node)
            site = self._exprs.site(node)
            lines += [(line, site) if isinstance(line, str) else line for line in rule(node)]
            if isinstance(node, ast.Return | ast.Raise | ast.Break | ast.Continue):
                self._exprs.bound = self._exprs.variables.copy()  # what follows is not reached
                break
        return lines

    def _pass(self, node: ast.Pass) -> list[str]:
        return []

    def _break(self, node: ast.Break | ast.Continue) -> list[str]:
        return [ast.unparse(node)]

    _continue = _break

    def _expr(self, node: ast.Expr) -> list[str]:
        return [] if isinstance(node.value, ast.Constant) else [self._exprs(node.value)]

    def _return(self, node: ast.Return) -> list[str]:
        return [f"return {self._exprs(node.value) if node.value else None}"]

    def _raise(self, node: ast.Raise) -> list[str]:
        return [self._exprs.checked("give_up", node), "raise ArithmeticError"]

    def _assert(self, node: ast.Assert) -> list[str]:
        give_up = self._exprs.checked("give_up", node)
        return [f"if not {self._exprs.condition(node.test)}: {give_up}"]

    def _with(self, node: ast.With) -> list[Line]:
        """Only `np.errstate`, to quieten warnings that compiled code does not give."""
        for item in node.items:
            match item:
                case ast.withitem(ast.Call(called, [], options), None) if (
                    self._exprs.fixed(called) is np.errstate
                ):
                    if all(self._exprs.fixed(each.value) in ("ignore", "warn") for each in options):
                        continue
            self._exprs.refuse(node)
        return self._statements(node.body)

    def _if(self, node: ast.If) -> list[str | Line]:
        if isinstance(known := self._exprs.fixed(node.test), bool):
            return [*self._statements(node.body if known else node.orelse)]
        test, before = self._exprs.condition(node.test), self._exprs.bound.copy()
        body = self._block(node.body, node)
        after_body, self._exprs.bound = self._exprs.bound, before
        otherwise = self._block(node.orelse, node)
        self._exprs.bound &= after_body
        return [f"if {test}:", *body, "else:", *otherwise]

    def _loop(self, node: ast.For | ast.While, head: str, before: set[str]) -> list[str | Line]:
        if node.orelse:
            self._exprs.refuse(node, "a loop's `else` is not compiled; keep a flag, and test it")
        body, self._exprs.bound = self._block(node.body, node), before
        return [head, *body]

    def _while(self, node: ast.While) -> list[str | Line]:
        test = self._exprs.condition(node.test)
        return self._loop(node, f"while {test}:", self._exprs.bound.copy())

    def _for(self, node: ast.For) -> list[str | Line]:
        over, before = self._exprs.iterable(node.iter), self._exprs.bound.copy()
        return self._loop(node, f"for {self._exprs.pattern(node.target)} in {over}:", before)

    def _temporary(self) -> str:
        return f"held{next(self._temporaries)}"

    def _annassign(self, node: ast.AnnAssign) -> list[str]:
        return self._store(node.target, self._exprs(node.value)) if node.value else []

    def _assign(self, node: ast.Assign) -> list[str]:
        if len(node.targets) == 1:
            return self._store(node.targets[0], self._exprs(node.value))
        held = self._temporary()
        first = f"{held} = {self._exprs(node.value)}"
        return [first, *(line for target in node.targets for line in self._store(target, held))]

    def _store(self, target: ast.expr, value: str) -> list[str]:
        if name := self._exprs.own_attribute(target):
            self._translation.field(name, self._exprs.site(target), assigned=True)
            return [f"set_{name}(state, {value})"]
        match target:
            case ast.Name():
                return [f"{self._exprs.pattern(target)} = {value}"]
            case ast.Subscript(owner, index):
                place = self._exprs(owner), self._exprs(index)
                return [self._exprs.checked("put", target, value, *place)]
            case ast.Tuple(parts) | ast.List(parts):
                held = [self._temporary() for _ in parts]
                stores = itertools.chain.from_iterable(map(self._store, parts, held))
                return [f"{', '.join(held)}, = {value}", *stores]
        self._refuse_shared(target)

    def _refuse_shared(self, target: ast.expr) -> NoReturn:
        shown = ast.unparse(target)
        self._exprs.refuse(target, f"`{shown}` is not the source's own; keep it on self")

    def _augassign(self, node: ast.AugAssign) -> list[str]:
        exprs, target = self._exprs, node.target
        name = f"in_place_{vocabulary.OPERATORS.get(type(node.op)) or exprs.refuse(node)}"
        if isinstance(target, ast.Subscript):
            owner, index = self._temporary(), self._temporary()
            old = exprs.checked("get", node, owner, index)
            lines = [f"{owner} = {exprs(target.value)}", f"{index} = {exprs(target.slice)}"]
            new = exprs.checked(name, node, old, exprs(node.value))
            return [*lines, exprs.checked("put", node, new, owner, index)]
        if exprs.fixed(target) is not UNKNOWN:
            self._refuse_shared(target)
        changed = exprs.checked(name, node, exprs(target), exprs(node.value))
        attribute = exprs.own_attribute(target)
        if attribute and self._translation.field(attribute, exprs.site(node)).dimensions:
            return [changed]
        return self._store(target, changed)
