"""A policy as plain functions of the step, rewritten from the source of its own classes.

A function's `_at(self, t, clock)` becomes `name(t)`. Its parameters and its clock become local constants, with lengths
in steps. The methods that it calls become inner functions, and the policies inside it further functions.
"""

import ast
import inspect
import sys
import textwrap
from collections.abc import Callable
from typing import Any

from lrbench_tune.errors import InputError
from lrbench_tune.policies import Policy
from lrbench_tune.policies.composite import Composite
from lrbench_tune.policies.function import Function
from lrbench_tune.policies.length import Clock, Length

_CHECKED_STEPS = 500


def schedule_source(policy: Policy, steps: int) -> tuple[str, str]:
    """Return the policy's source as plain functions, and the name of the one that gives the rate of update `t`."""
    writer = _Writer()
    try:
        name = writer.function_for(policy, Clock(steps, steps))
        source = "\n\n\n".join(writer.definitions.values())
        _check(source, name, policy, steps)
    except Exception as error:  # as for a function from another package, which may do anything
        raise InputError(f"{policy!s:.80} cannot be written as a plain function ({error}). Use lt.PolicyLR.") from error
    return source, name


def _check(source: str, name: str, policy: Policy, steps: int) -> None:
    names: dict[str, Any] = {}
    exec(f"import math\n{source}", names)
    for step in (*range(0, steps, 1 + steps // _CHECKED_STEPS), steps - 1):
        if names[name](step) != policy.lr(step, steps):
            raise ValueError(f"it differs at step {step}")


class _Writer:
    def __init__(self) -> None:
        self.definitions: dict[str, str] = {}  # by name; what a function calls comes before it
        self._names: dict[tuple[Policy, Clock], str] = {}

    def function_for(self, policy: Policy, clock: Clock) -> str:
        if (policy, clock) not in self._names:
            body = self._stages(policy, clock) if isinstance(policy, Composite) else self._formula(policy, clock)
            stem = "stages" if isinstance(policy, Composite) else type(policy).__name__.lower()
            count = sum(type(each) is type(policy) for each, _ in self._names)
            name = self._names[policy, clock] = f"{stem}_rate{f'_{count + 1}' if count else ''}"
            title = "" if isinstance(policy, Composite) else f'"""{policy!s:.100}, over {clock.span:,} updates."""\n'
            self.definitions[name] = f"def {name}(t):\n{textwrap.indent(title + body, ' ' * 4)}"
        return self._names[policy, clock]

    def copy(self, helper: Callable[..., Any]) -> None:
        self.definitions.setdefault(helper.__name__, ast.unparse(_plain_definition(helper)))

    def _stages(self, policy: Composite, clock: Clock) -> str:
        *earlier, last = [(own, stage) for own, stage in policy._placed(clock) if stage.span]

        def call(own: Policy, stage: Clock) -> str:
            return f"return {self.function_for(own, stage)}({f't - {stage.offset}' if stage.offset else 't'})"

        branches = [f"if t < {stage.offset + stage.span}:\n    {call(own, stage)}" for own, stage in earlier]
        return "\n".join([*branches, call(*last)])

    def _formula(self, policy: Policy, clock: Clock) -> str:
        assert isinstance(policy, Function)
        rewriter = _Rewriter(self, policy, clock)
        statements = rewriter.rewritten(type(policy)._at).body
        constants = [f"{name} = {value!r}" for name, value in rewriter.constants.items()]
        return "\n".join([*constants, *map(ast.unparse, (*rewriter.methods.values(), *statements))])


class _Rewriter(ast.NodeTransformer):
    """Takes `self` and `clock` out of one function's methods."""

    def __init__(self, writer: _Writer, policy: Function, clock: Clock) -> None:
        self._writer, self._policy, self._clock = writer, policy, clock
        self._known: dict[str, Any] = {"self": policy, "clock": clock}
        self._globals: dict[str, Any] = {}
        self.constants: dict[str, Any] = {}
        self.methods: dict[str, ast.FunctionDef] = {}

    def rewritten(self, method: Callable[..., Any]) -> ast.FunctionDef:
        tree, self._globals = _plain_definition(method), self._globals | vars(sys.modules[method.__module__])
        tree.args.args = [each for each in tree.args.args if each.arg not in ("self", "clock")]
        tree.name = tree.name.lstrip("_")
        return ast.fix_missing_locations(self.generic_visit(tree))  # type: ignore[return-value]

    def visit_Assign(self, node: ast.Assign) -> ast.AST | None:
        (target,) = node.targets
        names = [each.id for each in ast.walk(target) if isinstance(each, ast.Name)]
        if self._calls_a_method(node.value) and "t" not in _names_in(node.value):  # it places an inner policy
            self._known.update(zip(names, self._evaluated(node.value), strict=True))
            self.constants |= {name: self._known[name] for name in names if not isinstance(self._known[name], Clock)}
            return None
        self.generic_visit(node)
        if not (isinstance(target, ast.Tuple) and isinstance(node.value, ast.Tuple)):
            return node
        pairs = [(a, b) for a, b in zip(target.elts, node.value.elts, strict=True) if ast.unparse(a) != ast.unparse(b)]
        return ast.parse(" = ".join(", ".join(map(ast.unparse, side)) for side in zip(*pairs, strict=True))).body[0]

    def visit_Call(self, node: ast.Call) -> ast.AST:
        called = node.func
        if ast.unparse(called) == "clock.steps":  # lengths are in steps already
            return self.visit(node.args[0])
        if isinstance(called, ast.Attribute) and called.attr == "_at":
            name = self._writer.function_for(self._evaluated(called.value), self._evaluated(node.args[1]))
            return ast.Call(ast.Name(name), [self.visit(node.args[0])], [])
        if isinstance(called, ast.Attribute) and self._calls_a_method(node):
            method = self.methods[called.attr] = self.rewritten(getattr(type(self._policy), called.attr))
            arguments = [self.visit(each) for each in node.args if ast.unparse(each) != "clock"]
            return ast.Call(ast.Name(method.name), arguments, [])
        if isinstance(called, ast.Name) and inspect.isfunction(self._globals.get(called.id)):
            self._writer.copy(self._globals[called.id])
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if not (isinstance(node.value, ast.Name) and node.value.id in ("self", "clock")):
            return self.generic_visit(node)
        self.constants[node.attr] = self._in_steps(self._evaluated(node))
        return ast.Name(node.attr)

    def _in_steps(self, value: Any) -> Any:
        if isinstance(value, tuple):
            return list(map(self._in_steps, value))
        steps = self._clock.steps(value) if isinstance(value, Length) else value
        return int(steps) if isinstance(value, Length) and steps == int(steps) else steps

    def _evaluated(self, node: ast.expr) -> Any:
        return eval(ast.unparse(node), dict(self._globals), self._known)

    @staticmethod
    def _calls_a_method(node: ast.expr) -> bool:
        called = node.func if isinstance(node, ast.Call) else None
        return isinstance(called, ast.Attribute) and ast.unparse(called.value) == "self"


def _plain_definition(function: Callable[..., Any]) -> ast.FunctionDef:
    """Parse a function's source and drop its annotations, which name our types."""
    tree = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    assert isinstance(tree, ast.FunctionDef)
    tree.returns = None
    for argument in tree.args.args:
        argument.annotation = None
    return tree


def _names_in(node: ast.expr) -> set[str]:
    return {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
