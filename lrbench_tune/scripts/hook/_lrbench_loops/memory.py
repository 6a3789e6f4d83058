"""Holds what a dry run has assigned, laid over the script's own variables, which stay as they are."""

from __future__ import annotations

from typing import Any

from .effects import Names
from .values import MUTATED, PLAIN, UNKNOWN, Items, Unknown, attribute, fingerprint, inputs_of_length, is_known, is_same


class Restart(Exception):
    """Starts a dry run again, because it read a name whose assignments it had ignored, and now follows."""


class Scope:
    """Holds the variables of one call. If that is running, `path` has the syntax nodes down to where it is."""

    def __init__(self, code: Any, variables: dict[str, Any], names: Names, caller: Scope | None) -> None:
        self.code, self.globals, self.names, self.caller = code, variables, names, caller
        self.assigned: dict[str, Any] = {}
        self.path: tuple[Any, ...] = ()
        self.training_loops: list[bool] = []  # for each loop that it is in, whether that makes updates
        self.is_on_last_batch = False
        self.result: Any = None
        self._locals = frozenset((*code.co_varnames, *code.co_cellvars))

    @property
    def is_in_a_training_loop(self) -> bool:
        return any(self.training_loops) or bool(self.caller and self.caller.is_in_a_training_loop)

    def owner(self, name: str) -> Scope | None:
        """Return the call that the variable belongs to, or None for a global."""
        if name in self._locals:
            return self
        if name not in self.code.co_freevars:
            return None
        outer = self.caller
        while outer and name not in outer.code.co_cellvars:
            outer = outer.caller
        return outer or self


class Memory:
    """Stores assignments to the `followed` names only. Reading another that was assigned raises Restart."""

    def __init__(self, followed: set[Any]) -> None:
        self.followed = followed
        self.passed_over: set[Any] = set()
        self._fields: dict[tuple[int, Any], Any] = {}
        self._mutated: dict[Any, Any] = {}  # objects by their ids, and the names of attributes of any object
        self._numbers_read: dict[tuple[int, Any], Any] = {}
        self._inputs_of_lengths: dict[int, tuple[Any, list[tuple[Any, str]]]] = {}  # an object, and its inputs

    def need(self, name: Any) -> None:
        """Raise Restart, and follow the name from then on, if an assignment to it has been ignored."""
        if name in self.passed_over and name not in self.followed:
            self.followed.add(name)
            raise Restart

    def wants(self, name: Any) -> bool:
        """Return whether to make an assignment to that name. If not, remember that one was ignored."""
        if name not in self.followed:
            self.passed_over.add(name)
        return name in self.followed

    def variable(self, scope: Scope, name: str) -> Any:
        """Return a variable's value: the one that the dry run has assigned, or else the script's real one."""
        self.need(name)
        owner = scope.owner(name)
        if owner is None:
            return self.field(scope.globals, name, lambda *_: scope.names(name))
        return owner.assigned[name] if name in owner.assigned else owner.names(name)

    def assign(self, scope: Scope, name: str, value: Any) -> None:
        owner = scope.owner(name)
        if owner is None:
            self.set_field(scope.globals, name, value)
        else:
            owner.assigned[name] = value

    def field(self, owner: Any, key: Any, read: Any) -> Any:
        """Return an attribute, an item or a global. `read` gives its real value, unless the dry run has set one."""
        self.need(key)
        self.need(id(owner))  # code that never names the key may change it
        if type(key) is str and key in self._mutated:
            return UNKNOWN
        if (id(owner), key) in self._fields:
            return self._fields[id(owner), key]
        value = read(owner, key)
        if id(owner) in self._mutated and not callable(value):
            return UNKNOWN
        if type(value) in (int, float):
            self._numbers_read[id(owner), key] = value
        return value

    def set_field(self, owner: Any, key: Any, value: Any) -> None:
        if is_known(owner):
            self._fields[id(owner), key] = value

    def mutate(self, owner: Any) -> None:
        """Treat all that the object holds as unknown from now on."""
        if is_known(owner) and type(owner) not in PLAIN:
            self._mutated[id(owner)] = owner

    def forget(self, attributes: frozenset[Any]) -> None:
        """Treat the attributes of these names as unknown from now on, on every object."""
        self._mutated.update(dict.fromkeys(filter(self.wants, attributes)))

    def intact(self, value: Any) -> Any:
        """Return the value, or MUTATED for a container that has changed, whose length and items are unknown."""
        if not (hasattr(type(value), "clear") and hasattr(type(value), "pop")):
            return value
        self.need(id(value))  # it may be changed under another name
        return MUTATED if id(value) in self._mutated else value

    def unless_resized(self, value: Any) -> Any:
        """Return the value, or an Unknown if the dry run has changed what its length is worked out from."""
        if type(value) in (*PLAIN, Unknown, Items, range, tuple, list):
            return value
        if id(value) not in self._inputs_of_lengths:
            self._inputs_of_lengths[id(value)] = value, inputs_of_length(value)
        changes = []
        for owner, name in self._inputs_of_lengths[id(value)][1]:
            now = self.intact(self.field(owner, name, attribute))
            if now is MUTATED:
                return MUTATED
            if not is_same(now, attribute(owner, name)):
                changes.append(fingerprint(now))
        return Unknown(tuple(changes)) if changes else value

    def tables(self, scope: Scope | None) -> list[dict[Any, Any]]:
        """Return the dicts of all that has been assigned: in that call, in its callers, and outside any."""
        return [scope.assigned, *self.tables(scope.caller)] if scope else [self._fields, self._mutated]

    def constants(self) -> dict[tuple[int, Any], Any]:
        """Return the numbers that were read and never assigned, by their owner's id and their key."""
        assigned = {key for _, key in self._fields}
        return {place: value for place, value in self._numbers_read.items() if place[1] not in assigned}
