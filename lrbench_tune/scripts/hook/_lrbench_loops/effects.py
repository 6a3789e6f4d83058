"""Finds what each piece of a script may do that bears on its length, so that a dry run can ignore the rest."""

from __future__ import annotations

import ast
import inspect
import os
import sys
from typing import Any, Callable, NamedTuple

from .source import FUNCTIONS, LOOPS, index_of, is_user_code, package_of, tree_of, user_modules
from .values import MUTATORS, UNKNOWN, function_behind, global_or_builtin, is_known, is_optimizer, peek

BREAK, CONTINUE, RETURN, EXIT = "break", "continue", "return", "exit"
SYNC = "sync_gradients"  # which `with accelerator.accumulate(…)` sets
Names = Callable[[str], Any]
_JUMPS = {ast.Break: BREAK, ast.Continue: CONTINUE, ast.Return: RETURN}


class Effects(NamedTuple):
    """Says whether a piece of code may make an update, which jumps it may make, and what it may assign.

    `variables` are those of its own function; `shared` are attributes, keys, globals and the ids of objects.
    `raises` are the names of the exceptions that it raises itself.
    """

    trains: bool = False
    jumps: frozenset[str] = frozenset()
    variables: frozenset[Any] = frozenset()
    shared: frozenset[Any] = frozenset()
    raises: frozenset[str] = frozenset()


def combined(parts: list[Effects]) -> Effects:
    """Return the effects of all the parts together."""
    trains, *sets = zip(Effects(), *parts)
    return Effects(any(trains), *(frozenset().union(*each) for each in sets))


def last_word(node: Any) -> str:
    """Return the last name in an expression, such as `step` for `self.optimizer.step`, or an empty string."""
    return str(getattr(node, "attr", None) or getattr(node, "id", ""))


def ends_the_process(callee: Any) -> bool:
    """Return whether the callee is `sys.exit` or one of its kind."""
    return any(callee is each for each in (sys.exit, os._exit, SystemExit)) or type(callee).__name__ == "Quitter"


class EffectsFinder:
    """Finds the effects of syntax nodes, following calls into the user's functions and those of the `packages`.

    A call is resolved by what its names stand for now. `sites` are the calls that were seen to lead to an update, and
    `steps` those among them that made it themselves. `entry` is the code of a framework's `fit`. `modules` are the
    variables of the modules that are running.
    """

    def __init__(
        self, sites: set[Any], steps: set[Any], packages: set[str], entry: Any, modules: list[dict[str, Any]]
    ) -> None:
        self.sites, self.steps, self._packages, self._entry = sites, steps, packages, entry
        self._assigned_by_methods = _assigned_by_methods(modules)
        self.training_calls: set[Any] = set()  # that may train, apart from what their arguments do
        self._found: dict[Any, Effects] = {}

    def of(self, node: Any, names: Names) -> Effects:
        """Return the effects of a node and all beneath it. `names` looks up the present value of a name."""
        if node not in self._found:
            self._found[node] = Effects()  # a function may call itself
            self._found[node] = self._find(node, names)
        return self._found[node]

    def entered(self, callee: Any) -> tuple[Any, list[Any]]:
        """Return the function that a dry run enters for that callee, or None, and the `self` that it gets."""
        function, bound = function_behind(callee)
        if function is None or not tree_of(function.__code__):
            return None, []
        is_followed = is_user_code(function.__code__.co_filename) or package_of(function.__globals__) in self._packages
        return (function, bound) if is_followed else (None, [])

    def possibly_assigned(self, call: Any) -> frozenset[Any]:
        """Return the attributes that a call on an unknown object may assign: those that methods of its name do."""
        word = call.func.attr if isinstance(call.func, ast.Attribute) else "__call__"
        return frozenset(self._assigned_by_methods.get(word, ()))

    def starts_framework(self, call: Any, callee: Any) -> bool:
        """Return whether the call may be to the `fit` of the framework that is running."""
        if self._entry is None or last_word(call.func) != self._entry.co_name:
            return False
        return not is_known(callee) or (not self.entered(callee)[0] and not _is_module_method(callee))

    def _find(self, node: Any, names: Names) -> Effects:
        if isinstance(node, (*FUNCTIONS, ast.ClassDef)):
            return Effects(variables=frozenset([getattr(node, "name", "")]))
        found = combined([self._own(node, names), *(self.of(child, names) for child in ast.iter_child_nodes(node))])
        return found._replace(jumps=found.jumps - {BREAK, CONTINUE}) if isinstance(node, LOOPS) else found

    def _own(self, node: Any, names: Names) -> Effects:
        if type(node) in _JUMPS:
            return Effects(jumps=frozenset([_JUMPS[type(node)]]))
        if isinstance(node, ast.Raise):
            exception = last_word(getattr(node.exc, "func", node.exc))
            return Effects(jumps=frozenset([EXIT]), raises=frozenset([exception] if exception else []))
        if isinstance(node, ast.Assert):
            return Effects(raises=frozenset(["AssertionError"]))
        if isinstance(node, (ast.Global, ast.Nonlocal)):
            return Effects(shared=frozenset(node.names))
        if isinstance(node, ast.Call):
            return self._of_call(node, names)
        if not isinstance(getattr(node, "ctx", None), ast.Store):
            return Effects()
        if isinstance(node, ast.Subscript):
            return Effects(shared=frozenset([getattr(index_of(node), "value", ""), last_word(node.value)]))
        stored = frozenset([last_word(node)])
        return Effects(variables=stored) if isinstance(node, ast.Name) else Effects(shared=stored)

    def _of_call(self, call: Any, names: Names) -> Effects:
        callee, word = peek(call.func, names), last_word(call.func)
        receiver = peek(call.func.value, names) if isinstance(call.func, ast.Attribute) else None
        arguments = [peek(each, names) for each in call.args]
        parts = [Effects(trains=call in self.sites or self.starts_framework(call, callee))]
        if word == "step":
            is_unclear = not is_known(receiver) and not call.args
            parts.append(Effects(trains=is_unclear or any(map(is_optimizer, (receiver, *arguments)))))
        if ends_the_process(callee):
            parts.append(Effects(jumps=frozenset([EXIT])))
        function, bound = self.entered(callee)
        if function:
            named = {each.arg: peek(each.value, names) for each in call.keywords}
            parts.append(self._of_function(function, parameters(function, [*bound, *arguments], named)))
        elif isinstance(callee, type):  # a new object of the user's, whose methods cannot be looked up on it
            methods = filter(None, (self.entered(each)[0] for each in vars(callee).values()))
            parts.append(Effects(trains=any(self._of_function(each, {}).trains for each in methods)))
        elif word == "accumulate":
            parts.append(Effects(shared=frozenset([SYNC])))
        elif word in MUTATORS and receiver is not None:
            parts.append(Effects(shared=frozenset([last_word(call.func.value), id(receiver)])))
        elif callee is setattr and len(arguments) == 3:
            name = getattr(call.args[1], "value", None)
            parts.append(Effects(shared=frozenset([name if type(name) is str else id(arguments[0])])))
        elif is_stateful(callee):
            parts.append(Effects(shared=frozenset([word])))
        if not is_known(callee):
            parts.append(self._of_unknown_callee(call))
        if any(part.trains for part in parts):
            self.training_calls.add(call)
        return combined(parts)

    def _of_unknown_callee(self, call: Any) -> Effects:
        if isinstance(call.func, ast.Attribute):
            return Effects(shared=self.possibly_assigned(call))
        # A variable may hold any method, and the dry run may yet find out which.
        return Effects(shared=frozenset([last_word(call.func)]).union(*self._assigned_by_methods.values()))

    def _of_function(self, function: Any, given: dict[str, Any]) -> Effects:
        names = names_in(function, given)
        found = combined([self.of(statement, names) for statement in tree_of(function.__code__).body])
        return found._replace(jumps=found.jumps & {EXIT}, variables=frozenset())


def _assigned_by_methods(running: list[dict[str, Any]]) -> dict[str, set[str]]:
    """Map each method name of the user's classes to the attributes that it, or a method that it calls, assigns."""
    modules = [*running, *user_modules()]
    classes = [value for module in modules for value in module.values() if issubclass(type(value), type)]
    assigned: dict[str, set[str]] = {}
    called: dict[str, set[str]] = {}
    for name, method in {each for owner in classes for each in vars(owner).items() if inspect.isfunction(each[1])}:
        tree = tree_of(method.__code__) if name != "__init__" and is_user_code(method.__code__.co_filename) else None
        for node in ast.walk(tree) if tree else ():
            if isinstance(node, ast.Attribute):
                table = assigned if isinstance(node.ctx, ast.Store) else called
                table.setdefault(name, set()).add(node.attr)
    for name, others in called.items():
        assigned[name] = assigned.get(name, set()).union(*(assigned.get(other, ()) for other in others))
    return assigned


def is_stateful(callee: Any) -> bool:
    """Return whether the callee is an object with state, like an early stopper. A torch module only computes."""
    is_object = is_known(callee) and callable(callee) and not inspect.isroutine(callee) and not inspect.isclass(callee)
    return is_object and not isinstance(callee, sys.modules["torch"].nn.Module)


def parameters(function: Any, arguments: list[Any], named: dict[str, Any]) -> dict[str, Any]:
    """Return the value of each of the function's parameters in a call with these arguments."""
    code, defaults = function.__code__, function.__defaults__ or ()
    positional = code.co_varnames[: code.co_argcount]
    given = dict(zip(positional[len(positional) - len(defaults) :], defaults))
    return {**given, **(function.__kwdefaults__ or {}), **dict(zip(positional, arguments)), **named}


def names_in(function: Any, given: dict[str, Any]) -> Names:
    """Return a look-up of names for a function that is not running, whose parameters are as `given`."""
    code = function.__code__
    cells = dict(zip(code.co_freevars, function.__closure__ or ()))

    def look_up(name: str) -> Any:
        if name in given or name in code.co_varnames or name in code.co_cellvars:
            return given.get(name, UNKNOWN)
        try:
            return cells[name].cell_contents if name in cells else global_or_builtin(function.__globals__, name)
        except ValueError:  # not assigned yet
            return UNKNOWN

    return look_up


def _is_module_method(callee: Any) -> bool:
    """Return whether the callee is `model.train`, which shares its name with the Trainer's method."""
    return getattr(callee, "__func__", None) is sys.modules["torch"].nn.Module.train
