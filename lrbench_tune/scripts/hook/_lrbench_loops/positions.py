"""Tracks how far a script has come in each `for` loop, by the loop's variable, since Python hides its iterator.

A *pass* is one iteration of a loop. A *round* of a loop is all its passes from start to end, such as one epoch.
"""

from __future__ import annotations

import ast
import weakref
from collections import defaultdict
from typing import Any, Callable, NamedTuple

from .source import stored_names, within
from .values import FINITENESS_CHECKS, Items, is_known

_LONGEST_SEARCH = 1000  # items


class RunningFrame(NamedTuple):
    """Describes a frame of the script's call stack, from which a dry run goes on."""

    code: Any
    globals: dict[str, Any]
    names: Callable[[str], Any]
    path: tuple[Any, ...]  # the nodes from its function down to the call that it is making

    @property
    def loops(self) -> list[Any]:
        """The loops in whose body the frame is, the outermost first."""
        pairs = zip(self.path, self.path[1:])
        return [node for node, child in pairs if isinstance(node, (ast.For, ast.While)) and child in node.body]


class Positions:
    """Counts the passes of the loops around each backward pass and each update."""

    def __init__(self) -> None:
        self._marks: list[tuple[Any, Any]] = []  # each loop, with what its variable was
        self.passes: dict[Any, int] = defaultdict(int)  # in each loop's present round, this one included
        self.ended: dict[Any, list[int]] = defaultdict(list)  # the passes of its earlier rounds
        self._may_skip: dict[Any, bool] = {}

    def observe(self, stack: list[RunningFrame]) -> None:
        """Compare the loops' variables with those last seen, and count a pass of the outermost that has changed."""
        marks = [(loop, _mark(loop, frame)) for frame in stack for loop in frame.loops if isinstance(loop, ast.For)]
        for frame in stack:
            self._may_skip.update({loop: _may_skip(loop, frame) for loop in frame.loops if loop not in self._may_skip})
        same = 0
        while same < min(len(marks), len(self._marks)) and marks[same] == self._marks[same]:
            same += 1
        if same < min(len(marks), len(self._marks)) and marks[same][0] is self._marks[same][0]:
            self.passes[marks[same][0]] += 1
            same += 1
        for loop, _ in self._marks[same:]:
            self.ended[loop] = [*self.ended[loop][-1:], self.passes[loop]]
        for loop, _ in marks[same:]:
            self.passes[loop] = 1
        self._marks = marks

    def is_repeated(self, loop: Any) -> bool:
        """Return whether another loop lies around this one, so that its end can be seen while the run goes on."""
        return any(each is loop for each, _ in self._marks[1:])

    def measured_length(self, loop: Any) -> int | None:
        """Return the loop's passes if its last two rounds had equally many, and else None."""
        lengths = self.ended[loop]
        return lengths[0] if len(lengths) == 2 and lengths[0] == lengths[1] else None

    def index(self, loop: Any, items: Items, names: Callable[[str], Any]) -> int | None:
        """Return the index of the present pass: by the loop's counter, or by the passes seen if none was missed."""
        found = _index_by_counter(loop, items, names)
        if found is None and not self._may_skip[loop]:
            return int((self.passes[loop] - 1) % items.length)
        return found


class _Identity:
    """Compares by identity, since a later object may have the same address. It keeps no tensor alive."""

    def __init__(self, value: Any) -> None:
        while isinstance(value, (list, tuple, dict)) and value:
            value = next(iter(value.values() if isinstance(value, dict) else value))
        try:
            self._get: Callable[[], Any] = weakref.ref(value)
        except TypeError:
            self._get = lambda: value

    def __eq__(self, other: Any) -> bool:
        return self._get() is other._get()


def _mark(loop: Any, frame: RunningFrame) -> list[_Identity]:
    """Return the identities of the loop's variables, but for any that an inner loop takes over, as `_` often is."""
    inner = frame.loops[frame.loops.index(loop) + 1 :]
    taken = {name for each in inner if isinstance(each, ast.For) for name in stored_names(each.target)}
    return [_Identity(frame.names(name)) for name in stored_names(loop.target) if name not in taken]


def _may_skip(loop: Any, frame: RunningFrame) -> bool:
    """Return whether a pass may miss the frame's present call, by a condition that changes from pass to pass."""
    changing = {_name(node) for node in within(loop) if isinstance(getattr(node, "ctx", None), ast.Store)}
    for branch in (node for node in within(loop) if isinstance(node, ast.If)):
        skips = branch.lineno < frame.path[-1].lineno and any(isinstance(node, ast.Continue) for node in branch.body)
        read = set(map(_name, within(branch.test))) - {None}
        if (skips or branch in frame.path) and read & changing and read.isdisjoint(FINITENESS_CHECKS):
            return True
    return False


def _name(node: Any) -> str | None:
    return getattr(node, "id", None) or getattr(node, "attr", None)


def _index_by_counter(loop: Any, items: Items, names: Callable[[str], Any]) -> int | None:
    is_unpacked = isinstance(loop.target, ast.Tuple)
    name = getattr(loop.target.elts[0] if is_unpacked else loop.target, "id", None)
    if name is None or stored_names(loop).count(name) > 1:
        return None

    def counter(index: int) -> Any:
        value = items.at(index)
        return value[0] if is_unpacked and type(value) is tuple else value

    now, first = names(name), counter(0)
    if type(now) not in (int, str) or not is_known(first):
        return None
    indices = range(int(min(items.length, _LONGEST_SEARCH)))
    if type(now) is int and items.length > 1 and type(first) is type(counter(1)) is int and counter(1) != first:
        indices = range(start := (now - first) // (counter(1) - first), start + 1)
    return next((index for index in indices if 0 <= index < items.length and counter(index) == now), None)
