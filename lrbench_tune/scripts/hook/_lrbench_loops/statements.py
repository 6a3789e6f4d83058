"""Goes through a script's statements in a dry run: its branches, loops and jumps."""

from __future__ import annotations

import ast
import math
import sys
import time
from typing import Any, Callable, NamedTuple, Sequence

from .effects import (
    BREAK,
    CONTINUE,
    EXIT,
    RETURN,
    SYNC,
    Effects,
    EffectsFinder,
    combined,
    last_word,
)
from .expressions import Evaluator
from .memory import Memory, Scope
from .positions import Positions, RunningFrame
from .skipping import Skipper
from .source import is_user_code, quoted, stored_names
from .values import (
    ITERATOR,
    MUTATED,
    UNKNOWN,
    Items,
    attribute,
    fingerprint,
    is_known,
    items_of,
    length,
    numbered,
    peek,
    truth,
)

BRANCH = "branch"
_END_OF_DATA = {"StopIteration", "EOFError", "IndexError", "Empty"}
_SECONDS_FOR_A_CEILING = 0.3


class Uncountable(Exception):
    """Ends a dry run that cannot give even an upper bound. Its message is the reason, for the user."""

    loops: Sequence[tuple[str, float | None]] = ()  # as far as the dry run came to know them


class Finished(Exception):
    """Ends a dry run where the process would end, or where another training begins."""


class Start(NamedTuple):
    """Says where a dry run begins: the innermost frame's call is making an update, and `updates_in_call` more."""

    stack: list[RunningFrame]
    updates_in_call: int | None  # given if a framework makes them
    positions: Positions
    finder: EffectsFinder
    optimizers: set[int] | None  # the ids of those that have stepped, once all should have
    deadline: float


class Executor(Evaluator):
    """Adds statements to the interpreter. Each one's method returns the jump that it made, if any.

    `followed` are the names whose assignments are made, and `assume` gives a length to a stream not yet measured.
    """

    def __init__(self, start: Start, followed: set[Any], assume: Callable[[Any], float]) -> None:
        super().__init__(Memory(followed))
        self._start, self._finder, self._assume = start, start.finder, assume
        # Updates are in rounds, and one ends where an optimizer steps again.
        self._progress: dict[str, Any] = {"updates": 0, "stepped": frozenset()}
        self.doubt, self._deadline = "", start.deadline
        self.loops: list[tuple[str, float | None]] = []  # those that the script is in, with their lengths if known
        self.streams: dict[Any, str] = {}  # the loops whose lengths were assumed
        self._uncertain: list[tuple[str, str]] = []  # the branches and jumps that may or may not have been taken
        self._needed: dict[int, list[Any]] = {}
        self._origins: dict[Any, Any] = {}  # of what each loop goes over, which must be alike in all its rounds

    @property
    def updates(self) -> int:
        """The updates that the dry run has counted after the one at which it began."""
        return int(self._progress["updates"])

    def pass_over(self, nodes: list[Any], scope: Scope) -> None:
        for node in nodes:
            if self._effects(node, scope).trains:
                raise Uncountable(f"{quoted(scope.code, node)} makes updates in a way that cannot be followed")

    def assign(self, target: Any, value: Any, scope: Scope) -> None:
        """Assign the value, or an unknown one if this statement may or may not run."""
        super().assign(target, UNKNOWN if self._uncertain else value, scope)

    def _exit(self, node: Any, scope: Scope, is_failure: bool) -> None:
        """End the dry run if the exit is certain. A failure that may or may not happen is taken not to."""
        if not self._uncertain:
            raise Finished
        if not is_failure and scope.is_in_a_training_loop:
            self._may_end(self._uncertain[-1][1])
        elif not is_failure:
            self._uncertain.append((EXIT, self._uncertain[-1][1]))

    def _may_end(self, place: str) -> None:
        """Put the count in doubt, since the code at that place may end the training early."""
        if not self.doubt:  # nothing else may end it at all, and a mere ceiling is not worth a long wait
            self.doubt = f"{place} may end it sooner"
            self._deadline = min(self._deadline, time.thread_time() + _SECONDS_FOR_A_CEILING)

    def _block(self, statements: list[Any], scope: Scope) -> str | None:
        if id(statements) not in self._needed:
            self._needed[id(statements)] = [each for each in statements if self._is_needed(each, scope)]
        needed = self._needed[id(statements)]
        if scope.path:
            needed = needed[next(index for index, each in enumerate(needed) if each in scope.path) :]
        for statement in needed:
            if jump := self._statement(statement, scope):
                return jump
        return None

    def _is_needed(self, statement: Any, scope: Scope) -> bool:
        effects = self._effects(statement, scope)
        wanted = [self.memory.wants(name) for name in effects.variables | effects.shared]
        return effects.trains or bool(effects.jumps) or any(wanted)

    def _statement(self, node: Any, scope: Scope) -> str | None:
        kind = type(node)
        if kind is ast.Expr:
            self.value(node.value, scope)
        elif kind in (ast.Assign, ast.AnnAssign) and node.value:
            value = self.value(node.value, scope)
            for target in node.targets if kind is ast.Assign else [node.target]:
                self.assign(target, value, scope)
        elif kind is ast.AugAssign:
            before = self.value(node.target, scope)
            self.assign(node.target, self.operate(node.op, before, self.value(node.value, scope)), scope)
        elif kind is ast.Return:
            scope.result = self.value(node.value, scope) if node.value else None
            return RETURN
        elif kind in (ast.Break, ast.Continue):
            return BREAK if kind is ast.Break else CONTINUE
        elif kind is ast.Raise:
            self._raise(node, scope)
        elif kind in _COMPOUND:
            return _COMPOUND[kind](self, node, scope)
        else:
            self.pass_over([node], scope)
            if self._effects(node, scope).jumps - {EXIT}:
                raise Uncountable(f"{quoted(scope.code, node)} cannot be followed")
            for name in filter(self.memory.wants, self._effects(node, scope).variables):
                self.memory.assign(scope, name, UNKNOWN)
        return None

    def _raise(self, node: Any, scope: Scope) -> None:
        if peek(getattr(node.exc, "func", node.exc), scope.names) is SystemExit:
            self._exit(node, scope, is_failure=bool(getattr(node.exc, "args", ())))
        elif not self._uncertain:
            raise Uncountable(f"{quoted(scope.code, node)} leaves its loop by an exception")

    def _if(self, node: Any, scope: Scope) -> str | None:
        arms = [node.body, node.orelse]
        if scope.path and node.test not in scope.path:
            return self._block(next(arm for arm in arms if any(each in scope.path for each in arm)), scope)
        is_true = truth(self.value(node.test, scope))
        if is_true is None and all(self._of_block(arm, scope).trains for arm in arms):
            # Two ways to make the update, as with a gradient scaler and without. The one that was seen goes on.
            is_true = any(each in self._finder.sites for statement in node.body for each in ast.walk(statement))
        if is_true is None:
            self._run_uncertainly(node, arms, scope)
            return None
        return self._block(node.body if is_true else node.orelse, scope)

    def _run_uncertainly(self, node: Any, arms: list[list[Any]], scope: Scope) -> None:
        """Go through arms that may or may not run, so that whatever they assign becomes unknown."""
        place, loops = quoted(scope.code, node), scope.training_loops
        for arm in arms:
            mark = len(self._uncertain)
            self._uncertain.append((BRANCH, place))
            jump = self._block(arm, scope)
            self._settle(mark, BRANCH)
            if (jump == BREAK and loops[-1]) or (jump == RETURN and any(loops)):
                self._may_end(place)
            elif jump:
                self._uncertain.append((jump, place))

    def _settle(self, mark: int, jump: str) -> bool:
        """Drop the uncertain jumps of that kind since the mark, which end here. Return whether there were any."""
        since = self._uncertain[mark:]
        self._uncertain[mark:] = [each for each in since if each[0] != jump]
        return any(each[0] == jump for each in since)

    def _with(self, node: Any, scope: Scope) -> str | None:
        for each in node.items:
            manager = last_word(getattr(each.context_expr, "func", None))
            if scope.path and manager == "accumulate":
                self.memory.set_field(peek(each.context_expr.func.value, scope.names), SYNC, True)
            if manager == "suppress":
                body = self._of_block(node.body, scope)
                if body.trains and _names_a_stop(each.context_expr, body, scope):
                    self._may_end(quoted(scope.code, node))
            if not scope.path or each in scope.path:
                value = self.value(each.context_expr, scope)
                if each.optional_vars:
                    self.assign(each.optional_vars, value, scope)
        return self._block(node.body, scope)

    def _try(self, node: Any, scope: Scope) -> str | None:
        """Go through a `try`, assuming that no error happens. Data may run out, and the script may stop itself."""
        if scope.path and not any(each in scope.path for each in node.body):
            raise Uncountable(f"it makes updates outside the body of {quoted(scope.code, node)}")
        body = self._of_block(node.body, scope)
        at_the_end = [each for each in node.handlers if each.type and _names_a_stop(each.type, body, scope)]
        if at_the_end and body.trains:
            self._may_end(quoted(scope.code, at_the_end[0]))
        jump = self._block(node.body, scope) or self._block(node.orelse, scope)
        for handler in node.handlers:
            if handler in at_the_end or handler.type is None:
                self._run_uncertainly(handler, [handler.body], scope)
        return self._block(node.finalbody, scope) or jump

    def _while(self, node: Any, scope: Scope) -> str | None:
        if scope.path:
            self.loops.append((quoted(scope.code, node), None))

        def goes_on(index: int) -> bool | None:
            return True if scope.path and node.test not in scope.path else truth(self.value(node.test, scope))

        return self._loop(node, scope, 0, math.inf, goes_on)

    def _for(self, node: Any, scope: Scope) -> str | None:
        path = scope.path if node.iter not in scope.path else ()
        if path:
            scope.path = ()
        source = self.memory.unless_resized(self.value(node.iter, scope))
        items = self._items(node, source, scope, is_running=bool(path))
        if items is None:
            return self._loop(node, scope, 0, math.inf, lambda index: None)
        first = self._start.positions.index(node, items, scope.names) if path else 0
        scope.path = path
        if first is None:
            raise Uncountable(f"{quoted(scope.code, node)} has no counter, and may have passed over some batches")
        if path:
            is_measured = node not in self.streams and items.length < math.inf
            self.loops.append((quoted(scope.code, node), items.length if is_measured else None))

        def goes_on(index: int) -> bool:
            scope.is_on_last_batch = index + 1 == items.length
            if index < items.length and not scope.path:
                self.assign(node.target, items.at(index), scope)
            return index < items.length

        is_uneven = items.is_listed and not self.memory.followed.isdisjoint(stored_names(node.target))
        return self._loop(node, scope, first, items.length, goes_on, may_skip=not is_uneven)

    def _items(self, loop: Any, source: Any, scope: Scope, is_running: bool) -> Items | None:
        """Return what a `for` loop goes over, or None for a stream that no update depends on."""
        positions, items = self._start.positions, items_of(source)
        source = attribute(source, "iterable") if is_known(attribute(source, "iterable")) else source
        if is_running and type(source) is enumerate:  # made before the loop, as for a progress bar
            reduced: Any = source.__reduce__()
            iterator, count = reduced[1]
            inner = Items(length(iterator)) if is_known(length(iterator)) else items
            items = numbered(inner, count - positions.passes[loop])
        if items.stream and not self._of_block(loop.body, scope).trains:
            return None
        if not (is_running and is_known(source)):  # what it goes over now may have been made in any way
            origin = fingerprint(items.stream) if items.stream else "a known length"
            if self._origins.setdefault(loop, origin) != origin or source is MUTATED:
                raise Uncountable(f"{quoted(scope.code, loop)} goes over something else in each round")
        if not items.stream:
            return items
        if items.stream is ITERATOR and not is_running:  # its earlier rounds say nothing of what is left in it
            self._may_end(f"the iterator that is shared by the rounds of {quoted(scope.code, loop)}")
        if positions.measured_length(loop) is None:
            self.streams[loop] = quoted(scope.code, loop)
        assumed = positions.measured_length(loop) or self._assume(loop)
        return items._replace(length=min(items.length, assumed), stream=None)

    def _loop(
        self, node: Any, scope: Scope, index: int, end: float, goes_on: Callable[[int], Any], may_skip: bool = True
    ) -> str | None:
        """Go through a loop from the pass `index`. `goes_on` says whether a pass happens, or None if unknown."""
        trains, mark, jump = self._of_block(node.body, scope).trains, len(self._uncertain), None
        scope.training_loops.append(trains)
        skipper = Skipper(self.ledger, [self._progress, *self.memory.tables(scope)])
        while jump in (None, CONTINUE):
            is_going_on = goes_on(index)
            if is_going_on is None and trains:
                raise Uncountable(f"{quoted(scope.code, node)} ends by values that only training shows")
            if is_going_on is None:
                if isinstance(node, ast.For):
                    self.assign(node.target, UNKNOWN, scope)
                # Twice, since a second pass reads what the first assigned.
                self._run_uncertainly(node, [node.body, node.body], scope)
                self._settle(mark, CONTINUE)
            if not is_going_on:
                break
            jump, index = self._block(node.body, scope), index + 1
            if self._settle(mark, CONTINUE) and jump in (BREAK, RETURN):
                raise Uncountable(f"{quoted(scope.code, node)} may go on past its {jump}")
            # The last pass is never skipped, as Accelerate steps the optimizer in it.
            skipped = skipper.after_pass(max(0, end - index - 1)) if may_skip and jump in (None, CONTINUE) else 0
            if skipped == math.inf and trains:
                raise Uncountable(self.doubt or f"nothing that can be followed ends {quoted(scope.code, node)}")
            if skipped == math.inf:
                break
            index += int(skipped)
            if time.thread_time() > self._deadline:
                raise Uncountable(self.doubt or f"{quoted(scope.code, node)} goes on for too long to be counted")
        scope.training_loops.pop()
        self._settle(mark, BREAK)
        if jump == RETURN:
            return RETURN
        return None if jump == BREAK else self._block(node.orelse, scope)

    def _effects(self, node: Any, scope: Scope) -> Effects:
        return self._finder.of(node, scope.names)

    def _of_block(self, statements: list[Any], scope: Scope) -> Effects:
        return combined([self._effects(each, scope) for each in statements])


def _names_a_stop(exceptions: Any, body: Effects, scope: Scope) -> bool:
    """Return whether the expression names the end of data, or an exception that the script defines or `body` raises."""
    parts = list(ast.walk(exceptions))
    classes = [each for each in (peek(part, scope.names) for part in parts) if isinstance(each, type)]
    files = [getattr(sys.modules.get(each.__module__), "__file__", None) for each in classes]
    return not (_END_OF_DATA | body.raises).isdisjoint(map(last_word, parts)) or any(map(is_user_code, files))


_COMPOUND: dict[type, Callable[[Executor, Any, Scope], str | None]] = {
    ast.If: Executor._if,
    ast.For: Executor._for,
    ast.While: Executor._while,
    ast.With: Executor._with,
    ast.Try: Executor._try,
}
