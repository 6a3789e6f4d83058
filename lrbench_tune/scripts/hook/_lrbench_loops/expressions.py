"""Evaluates a script's expressions, and makes its assignments, in the memory of a dry run."""

from __future__ import annotations

import ast
import operator
from typing import Any, Callable

from .memory import Memory, Scope
from .skipping import Ledger
from .source import index_of, stored_names
from .values import PLAIN, UNKNOWN, Unknown, attribute, fingerprint, is_known, item, truth

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.USub: operator.neg,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda one, several: one in several,
    ast.NotIn: lambda one, several: one not in several,
}


class Evaluator:
    """Does plain arithmetic on known values, and takes all else as unknown. A subclass says what calls do."""

    def __init__(self, memory: Memory) -> None:
        self.memory, self.ledger = memory, Ledger()

    def call(self, node: Any, scope: Scope) -> Any:
        """Return the result of a call, and make its effects."""
        raise NotImplementedError

    def read_property(self, owner: Any, name: str, scope: Scope) -> Any:
        """Return an attribute that could not be read directly, as a property cannot."""
        raise NotImplementedError

    def pass_over(self, nodes: list[Any], scope: Scope) -> None:
        """Skip nodes that may run but cannot be evaluated. A subclass gives up if they may update."""
        raise NotImplementedError

    def value(self, node: Any, scope: Scope) -> Any:
        """Return the value of an expression, or an Unknown."""
        kind = type(node)
        if kind is ast.Constant:
            return node.value
        if kind is ast.Name:
            return self.memory.intact(self.memory.variable(scope, node.id))
        if kind is ast.Attribute:
            owner = self.value(node.value, scope)
            found = self.memory.intact(self.memory.field(owner, node.attr, attribute))
            return self.read_property(owner, node.attr, scope) if found is UNKNOWN else found
        if kind is ast.Subscript and type(node.slice) is ast.Slice:
            parts = filter(None, (node.value, node.slice.lower, node.slice.upper, node.slice.step))
            return Unknown(tuple(fingerprint(self.value(part, scope)) for part in parts))
        if kind is ast.Subscript:
            owner, key = self.value(node.value, scope), self.value(index_of(node), scope)
            self.ledger.note_use(key if is_known(owner) else None)
            return self.memory.intact(self.memory.field(owner, key, item)) if type(key) in PLAIN else UNKNOWN
        if kind is ast.Call:
            return self.call(node, scope)
        if kind is ast.BinOp:
            return self.operate(node.op, self.value(node.left, scope), self.value(node.right, scope))
        if kind is ast.UnaryOp:
            return self.operate(node.op, self.value(node.operand, scope))
        if kind is ast.Compare:
            values = [self.value(each, scope) for each in (node.left, *node.comparators)]
            results = [self.operate(*each) for each in zip(node.ops, values, values[1:])]
            if False in results:
                return False
            return True if all(map(is_known, results)) else UNKNOWN
        if kind in (ast.Tuple, ast.List) and not any(type(each) is ast.Starred for each in node.elts):
            values = [self.value(each, scope) for each in node.elts]
            return values if kind is ast.List else tuple(values)
        if kind is ast.NamedExpr:
            value = self.value(node.value, scope)
            self.assign(node.target, value, scope)
            return value
        if kind is ast.BoolOp:
            return self._and_or(node, scope)
        if kind is ast.IfExp and (is_true := truth(self.value(node.test, scope))) is not None:
            return self.value(node.body if is_true else node.orelse, scope)
        self.pass_over([node], scope)
        return UNKNOWN

    def operate(self, symbol: Any, *operands: Any) -> Any:
        """Apply an operator, and record that in the ledger by which long loops are skipped."""
        result = _operate(symbol, *operands)
        self.ledger.note_operation(symbol, operands, result)
        return result

    def assign(self, target: Any, value: Any, scope: Scope) -> None:
        """Assign a value to a name, an attribute, an item or a tuple of those, in the dry run's memory."""
        kind = type(target)
        if kind is ast.Name:
            if self.memory.wants(target.id):
                self.memory.assign(scope, target.id, value)
        elif kind is ast.Attribute:
            if self.memory.wants(target.attr):
                self.memory.set_field(self.value(target.value, scope), target.attr, value)
        elif kind is ast.Subscript:
            owner, key = self.value(target.value, scope), self.value(index_of(target), scope)
            if type(key) in PLAIN:
                self.memory.set_field(owner, key, value)
            else:
                self.memory.mutate(owner)
        elif kind is ast.Starred:
            for name in filter(self.memory.wants, stored_names(target)):
                self.memory.assign(scope, name, UNKNOWN)
        else:
            fits = type(value) in (tuple, list) and len(value) == len(target.elts)
            for index, part in enumerate(target.elts):
                self.assign(part, value[index] if fits else UNKNOWN, scope)

    def _and_or(self, node: Any, scope: Scope) -> Any:
        deciding, is_unsure = type(node.op) is ast.Or, False
        running = [index for index, each in enumerate(node.values) if each in scope.path]
        operands = node.values[running[0] :] if running else node.values
        for operand in operands:
            if is_unsure:
                self.pass_over([operand], scope)
            value = self.value(operand, scope)
            if truth(value) is deciding:
                return deciding if is_unsure else value
            is_unsure = is_unsure or truth(value) is None
        return UNKNOWN if is_unsure else value


def _operate(symbol: Any, *operands: Any) -> Any:
    kind = type(symbol)
    if kind is ast.Not:
        is_true = truth(operands[0])
        return UNKNOWN if is_true is None else not is_true
    if kind in (ast.Is, ast.IsNot):
        return (operands[0] is operands[1]) == (kind is ast.Is) if all(map(is_known, operands)) else UNKNOWN
    last = operands[-1]
    is_listed = kind in (ast.In, ast.NotIn) and type(last) in (list, tuple, set)
    parts = (operands[0], *last) if is_listed else operands
    if kind in _OPERATORS and all(type(each) in PLAIN for each in parts):
        try:
            return _OPERATORS[kind](*operands)
        except (ArithmeticError, TypeError, ValueError):
            pass
    return Unknown(tuple(map(fingerprint, operands)))
