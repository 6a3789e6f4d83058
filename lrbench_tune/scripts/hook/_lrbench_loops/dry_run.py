"""Counts the updates that a script has yet to make, by going through the rest of its loops without training.

It starts from where the script's frames are, and follows only what decides how often an optimizer steps: loops, breaks,
conditions and the counters in them. If an update depends on a value that only training would show, as under early
stopping, the count is in `doubt`.
"""

from __future__ import annotations

import ast
import inspect
from contextlib import suppress
from typing import Any, Callable

from .effects import (
    CONTINUE,
    RETURN,
    SYNC,
    ends_the_process,
    is_stateful,
    last_word,
    names_in,
    parameters,
)
from .memory import Scope
from .source import quoted, tree_of
from .statements import BRANCH, Executor, Finished, Start, Uncountable
from .values import (
    FINITENESS_CHECKS,
    MUTATORS,
    UNKNOWN,
    attribute,
    is_known,
    is_optimizer,
    library_call,
    peek,
)

_DEEPEST_CALL = 30


class DryRun(Executor):
    """Adds function calls to the interpreter, and counts those that step an optimizer."""

    def __init__(self, start: Start, followed: set[Any], assume: Callable[[Any], float]) -> None:
        super().__init__(start, followed, assume)
        self._depth = self._resumed = 0

    def run(self) -> None:
        """Go from the present update to the script's end. `updates` then holds how many more it will make."""
        with suppress(Finished):
            self._resume(None, None, [])

    def call(self, node: Any, scope: Scope) -> Any:
        """Evaluate a call: resume it if it is running, enter it if it is followed, or count it if it updates."""
        is_method = type(node.func) is ast.Attribute
        receiver = self.value(node.func.value, scope) if is_method else None
        callee = self.memory.field(receiver, node.func.attr, attribute) if is_method else self.value(node.func, scope)
        arguments = [self.value(each, scope) for each in node.args]
        named = {each.arg: self.value(each.value, scope) for each in node.keywords}
        if scope.path and node is not scope.path[-1]:  # it came before the call that is running
            return UNKNOWN
        if scope.path:
            scope.path = ()
            return self._resume(node, scope, [receiver, *arguments])
        word, (function, bound) = last_word(node.func), self._finder.entered(callee)
        if ends_the_process(callee):
            self._exit(node, scope, is_failure=bool(arguments) and arguments[0] not in (0, None))
        elif self._finder.starts_framework(node, callee):
            self._stop_at_further_training(node, scope)
        elif function and not (word == "step" and is_optimizer(receiver)) and not inspect.isgeneratorfunction(function):
            has_stars = None in named or any(type(each) is ast.Starred for each in node.args)
            given = parameters(function, [*bound, *arguments], named)
            if has_stars:
                given = dict.fromkeys(list(given)[len(bound) :], UNKNOWN)
            return self._enter(function, given, scope)
        elif node in self._finder.training_calls:
            self._library_step(node, scope, [receiver, *arguments])
        elif word == "accumulate" and is_known(attribute(receiver, "gradient_state")):
            self._accumulate(receiver, scope)
        elif word == "get" and isinstance(receiver, dict) and arguments and type(arguments[0]) is str:
            return self.memory.field(receiver, arguments[0], lambda *_: receiver.get(*arguments))
        elif callee is getattr and len(arguments) > 1 and type(arguments[1]) is str:
            owner, name = arguments[:2]
            return self.memory.field(owner, name, lambda *_: library_call(word, callee, arguments, named))
        elif word in ("any", "all", "item") and type(receiver) is bool:
            return receiver
        return self._call_without_entering(node, callee, receiver, arguments, named)

    def _call_without_entering(
        self, node: Any, callee: Any, receiver: Any, arguments: list[Any], named: dict[str, Any]
    ) -> Any:
        """Forget whatever the call may change, and return its result as far as that is known."""
        word = last_word(node.func)
        if not is_known(callee):
            self.memory.forget(self._finder.possibly_assigned(node))
        if word in MUTATORS or is_stateful(callee):
            self.memory.mutate(receiver if word in MUTATORS else callee)
        elif callee is setattr and arguments:
            self.memory.mutate(arguments[0])
        result = library_call(word, callee, list(map(self.memory.unless_resized, arguments)), named)
        if is_known(result) and word not in FINITENESS_CHECKS:
            self.ledger.note_use(*arguments, *named.values())
        return result

    def read_property(self, owner: Any, name: str, scope: Scope) -> Any:
        """Evaluate a property by entering its getter, if that is followed. Any other is unknown."""
        found = inspect.getattr_static(type(owner), name, None)
        function, _ = self._finder.entered(found.fget) if type(found) is property else (None, [])
        return self._enter(function, parameters(function, [owner], {}), scope) if function else UNKNOWN

    def _resume(self, call: Any, caller: Scope | None, values: list[Any]) -> Any:
        """Finish a call that is running: go on in the next frame, or past the update that the innermost makes."""
        if self._resumed == len(self._start.stack):
            self._progress.update(updates=self._start.updates_in_call or 0, stepped=frozenset([_stepper(call, values)]))
            return UNKNOWN
        frame = self._start.stack[self._resumed]
        self._resumed += 1
        scope = Scope(frame.code, frame.globals, frame.names, caller)
        scope.path = frame.path
        return self._function(frame.path[0], scope)

    def _enter(self, function: Any, given: dict[str, Any], caller: Scope) -> Any:
        if self._depth > _DEEPEST_CALL:
            raise Uncountable(f"{function.__name__} calls itself")
        scope = Scope(function.__code__, function.__globals__, names_in(function, given), caller)
        return self._function(tree_of(function.__code__), scope)

    def _function(self, tree: Any, scope: Scope) -> Any:
        mark = len(self._uncertain)
        self._depth += 1
        self._block(tree.body, scope)
        self._depth -= 1
        return UNKNOWN if self._settle(mark, RETURN) else scope.result

    def _library_step(self, call: Any, scope: Scope, values: list[Any]) -> None:
        """Count a library's call that may update. `values` are its receiver and its arguments."""
        parts = [getattr(call.func, "value", None), *call.args]
        is_replaced = any(
            is_optimizer(peek(part, scope.names)) and not is_known(now) for part, now in zip(parts, values)
        )
        optimizer, seen = next(filter(is_optimizer, values), None), self._start.optimizers
        is_new = optimizer is not None and seen is not None and id(optimizer) not in seen
        is_direct = call in self._finder.steps or (last_word(call.func) == "step" and optimizer is not None)
        if not is_direct and is_known(values[0]) and last_word(call.func) == "step" and call not in self._finder.sites:
            return  # a scheduler's
        if is_replaced or is_new or not is_direct or not is_known(values[0]):
            self._stop_at_further_training(call, scope)
        state = attribute(optimizer, "gradient_state")
        if not is_known(state) or self.memory.field(type(state), SYNC, lambda *_: True):
            self._update(_stepper(call, values))

    def _update(self, stepper: Any) -> None:
        """Count one optimizer's step. Optimizers that step in turn share one update."""
        if self._uncertain:
            _, place = self._uncertain[-1]
            if any(each in (BRANCH, CONTINUE) for each, _ in self._uncertain):
                raise Uncountable(f"{place} decides whether to update, by values that only training shows")
            self._may_end(place)
            self._uncertain.clear()
        if stepper in self._progress["stepped"]:
            self._progress.update(updates=self.updates + 1, stepped=frozenset())
        self._progress["stepped"] |= {stepper}

    def _accumulate(self, accelerator: Any, scope: Scope) -> None:
        """Imitate Accelerate's `accumulate`, which lets the optimizer step on every nth batch and on the last."""
        count = 0 if scope.is_on_last_batch else self.memory.field(accelerator, "step", attribute) + 1
        self.memory.set_field(accelerator, "step", count)
        is_due = not self.operate(ast.Mod(), count, accelerator.gradient_accumulation_steps)
        for owner in (accelerator, type(accelerator.gradient_state)):  # whose instances all share one state
            self.memory.set_field(owner, SYNC, is_due)

    def _stop_at_further_training(self, node: Any, scope: Scope) -> None:
        self.doubt = self.doubt or f"{quoted(scope.code, node)} goes on to a further training"
        raise Finished


def _stepper(call: Any, values: list[Any]) -> Any:
    """Return a key that tells optimizers apart: the optimizer's id if the call names it, and else the call."""
    return next((id(each) for each in values if is_optimizer(each)), call)
