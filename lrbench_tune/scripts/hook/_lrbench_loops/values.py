"""Reads the script's objects for a dry run. It never changes them, and runs no code of theirs but `len`."""

from __future__ import annotations

import ast
import builtins
import inspect
import itertools
import math
import numbers
import sys
import types
from collections.abc import Mapping
from typing import Any, Callable, NamedTuple

from .source import index_of, tree_of, within

PLAIN = (bool, int, float, str, type(None))
# Methods after which an object of a library's is no longer what it was.
MUTATORS = frozenset(
    ("step", "update", "append", "appendleft", "extend", "insert", "add", "pop", "popleft", "remove", "clear")
)
# A run that goes on has finite losses, so its guards against others do not fire.
FINITENESS_CHECKS = {"isfinite": True, "isnan": False, "isinf": False}
_PURE = (int, float, bool, abs, min, max, round, divmod, pow, sum)
_PURE_BY_NAME = {"numpy": ("ceil", "floor"), "torch": ("get_rank", "get_world_size", "is_initialized")}
_PROGRESS_BARS = ("tqdm", "track", "progress_bar")
_PLAIN_DESCRIPTORS = ("function", "staticmethod", "classmethod", "_descriptor", "_tuplegetter")  # by their types' names


class Unknown:
    """Stands for a value that only training would show. Its `origin` is equal for calls with the same arguments."""

    def __init__(self, origin: Any = None) -> None:
        self.origin = origin


UNKNOWN = Unknown()
MUTATED = Unknown("a container that has gained or lost items")
ITERATOR = Unknown()  # the stream of something that a second loop would go on with, and not start again


class Items(NamedTuple):
    """Describes what a `for` statement goes over. The length of what never ends is infinite.

    If it draws on a `stream`, whose end cannot be foreseen, the length is only an upper bound. The numbers among the
    items grow evenly, unless they are from a list.
    """

    length: float
    at: Callable[[int], Any] = lambda index: UNKNOWN
    stream: Unknown | None = None
    is_listed: bool = False


def is_known(value: Any) -> bool:
    return type(value) is not Unknown


def is_same(one: Any, other: Any) -> bool:
    """Return whether a dry run cannot tell the two values apart."""
    if type(one) is not type(other):
        return False
    is_comparable = type(one) in (*PLAIN, range, frozenset, Items)
    return one is other or not is_known(one) or (is_comparable and bool(one == other))


def is_optimizer(value: Any) -> bool:
    return issubclass(type(value), sys.modules["torch"].optim.Optimizer)


def plain(value: Any) -> Any:
    """Return a NumPy number as a Python one, and any other value as it is."""
    if type(value).__module__ == "numpy" and isinstance(value, numbers.Real):
        return value.item()  # type: ignore[attr-defined]
    return value


def fingerprint(value: Any) -> Any:
    """Return a summary of a value, by which to tell whether a loop goes over the same thing in each round."""
    if type(value) in PLAIN:
        return None if type(value) is str else value  # a caption changes nothing
    if type(value) in (list, tuple):
        return (len(value), *map(fingerprint, value[:2]))
    if type(value) is Items:
        return value.length, fingerprint(value.stream)
    return value.origin if type(value) is Unknown else None


def truth(value: Any) -> bool | None:
    """Return the value's truth, or None if that is not known, as for a tensor."""
    if type(value) in (*PLAIN, list, tuple, dict, range):
        return bool(value)
    has_a_rule = hasattr(type(value), "__bool__") or hasattr(type(value), "__len__")
    return None if has_a_rule or not is_known(value) else True


def attribute(owner: Any, name: str) -> Any:
    """Return an object's attribute, if reading it is safe.

    A property is unknown, since it might do anything. So is a module's mode, which `train()` and `eval()` set.
    """
    if not is_known(owner) or name == "training":
        return UNKNOWN
    try:
        found = inspect.getattr_static(owner, name, UNKNOWN)
        if found is UNKNOWN:  # as in a configuration object, or a torch module
            return UNKNOWN if isinstance(owner, types.ModuleType) else plain(getattr(owner, name))
        if type(found).__name__.endswith(_PLAIN_DESCRIPTORS):
            return plain(getattr(owner, name))
        return UNKNOWN if hasattr(type(found), "__get__") else plain(found)
    except Exception:
        return UNKNOWN


def item(owner: Any, key: Any) -> Any:
    """Return `owner[key]` of a mapping or a plain sequence, or UNKNOWN."""
    if type(key) not in PLAIN or not isinstance(owner, (Mapping, list, tuple, range)):
        return UNKNOWN
    if isinstance(owner, Mapping):
        return plain(owner[key]) if key in owner else UNKNOWN  # a defaultdict would gain the key
    return plain(owner[key]) if type(key) is int and -len(owner) <= key < len(owner) else UNKNOWN


def length(value: Any) -> Any:
    """Return `len(value)`, or UNKNOWN."""
    if type(value) is Items:
        return value.length if value.length < math.inf and not value.stream else UNKNOWN
    try:
        return len(value)
    except Exception:
        return UNKNOWN


def inputs_of_length(value: Any) -> list[tuple[Any, str]]:
    """Return the objects and attributes that `len(value)` is worked out from, such as a loader's sampler's size."""
    inputs, seen, waiting = [], set(), [(value, "__len__")]
    while waiting:
        owner, name = waiting.pop()
        if (id(owner), name) in seen:
            continue
        seen.add((id(owner), name))
        fields = attribute(owner, "__dict__")
        if type(fields) is dict and name in fields:
            inputs.append((owner, name))
            waiting.append((fields[name], "__len__"))
        else:
            waiting += [(owner, each) for each in _names_read_by(type(owner), name)]
    return inputs


def _names_read_by(kind: type, method: str) -> tuple[str, ...]:
    """Return the attributes and globals that a method or a property names, if it is written in Python."""
    found = inspect.getattr_static(kind, method, None)
    function = found.fget if isinstance(found, property) else found
    return function.__code__.co_names if isinstance(function, types.FunctionType) else ()


def peek(node: Any, names: Callable[[str], Any]) -> Any:
    """Return what a name, or a chain of attributes and constant keys, stands for at present."""
    if isinstance(node, ast.Name):
        return names(node.id)
    if isinstance(node, ast.Attribute):
        return attribute(peek(node.value, names), node.attr)
    if isinstance(node, ast.Subscript) and isinstance(index_of(node), ast.Constant):
        return item(peek(node.value, names), index_of(node).value)
    return UNKNOWN


def global_or_builtin(variables: dict[str, Any], name: str) -> Any:
    return plain(variables[name]) if name in variables else getattr(builtins, name, UNKNOWN)


def function_behind(callee: Any) -> tuple[Any, list[Any]]:
    """Return the Python function that a call reaches through any decorators, or None, and the `self` it gets."""
    if not isinstance(callee, (types.FunctionType, types.MethodType, type)) and is_known(callee):
        callee = attribute(callee, "__call__")
    bound = [callee.__self__] if isinstance(callee, types.MethodType) else []
    function = callee.__func__ if bound else callee
    while isinstance(function, types.FunctionType) and "__wrapped__" in vars(function):
        function = function.__wrapped__  # type: ignore[attr-defined]
    return (function, bound) if isinstance(function, types.FunctionType) else (None, [])


def items_of(value: Any) -> Items:
    """Describe what iterating over the value would give, without iterating."""
    kind = type(value)
    if kind is Items:
        return value
    if kind in (list, tuple, range):
        return Items(len(value), lambda index: plain(value[index]), is_listed=kind is not range)
    if any(each.__name__ == "tqdm" for each in kind.__mro__):
        return items_of(attribute(value, "iterable"))
    data = attribute(value, "dataset") if isinstance(value, sys.modules["torch"].utils.data.DataLoader) else value
    if _never_ends(data):
        return Items(math.inf)
    if hasattr(kind, "__next__") and not _names_read_by(kind, "__iter__"):  # which then only returns itself
        return Items(math.inf, stream=ITERATOR)
    is_iterable_only = isinstance(data, sys.modules["torch"].utils.data.IterableDataset)  # whose length is a guess
    if is_iterable_only or hasattr(kind, "__next__") or not is_known(length(value)):
        return Items(math.inf, stream=Unknown(fingerprint(value)))
    return Items(length(value))


def library_call(name: str, callee: Any, arguments: list[Any], named: dict[str, Any]) -> Any:
    """Return the result of a call that the dry run does not enter. `name` is the last word of what is called."""
    if name in FINITENESS_CHECKS:
        return FINITENESS_CHECKS[name]
    try:
        result = _iteration(callee, arguments, named)
        if not is_known(result):
            result = _pure(callee, arguments, named)
    except (ArithmeticError, TypeError, ValueError, LookupError):
        result = UNKNOWN
    if any(each is MUTATED for each in arguments):
        return MUTATED
    return result if is_known(result) else Unknown(tuple(map(fingerprint, (*arguments, *named.values()))))


def _pure(callee: Any, arguments: list[Any], named: dict[str, Any]) -> Any:
    if callee is len and is_known(arguments[0]):
        return length(arguments[0])
    if callee is getattr and type(arguments[1]) is str:
        found = attribute(*arguments[:2])
        is_absent = is_known(arguments[0]) and not is_known(found) and not hasattr(type(arguments[0]), arguments[1])
        return arguments[2] if is_absent else found
    if callee is isinstance and is_known(arguments[0]):
        return isinstance(*arguments)
    name, package = getattr(callee, "__name__", ""), str(getattr(callee, "__module__", "numpy")).partition(".")[0]
    is_size = name == "size" and hasattr(type(getattr(callee, "__self__", None)), "ndim")
    is_pure = any(callee is each for each in _PURE) or package == "math" or name in _PURE_BY_NAME.get(package, ())
    if (is_pure or is_size) and all(type(each) in PLAIN for each in (*arguments, *named.values())):
        return plain(callee(*arguments, **named))
    return UNKNOWN


def _iteration(callee: Any, arguments: list[Any], named: dict[str, Any]) -> Any:
    name = getattr(callee, "__name__", "")
    if callee is range or name == "trange" or (name == "arange" and not named):
        return range(*arguments)
    if callee is sys.modules["torch"].utils.data.DataLoader and None not in named:  # None stands for **options
        return _batches(*arguments, **named)
    if callee is enumerate:
        return numbered(items_of(arguments[0]), int(named.get("start", (*arguments, 0)[1])))
    if callee is zip:
        parts = [items_of(each) for each in arguments]
        stream = next((part.stream for part in parts if part.stream), None)
        shortest, is_listed = min(part.length for part in parts), any(part.is_listed for part in parts)
        return Items(shortest, lambda index: tuple(part.at(index) for part in parts), stream, is_listed)
    if callee is itertools.count:
        start, step = int(named.get("start", (*arguments, 0)[0])), int(named.get("step", (*arguments[1:], 1)[0]))
        return Items(math.inf, lambda index: start + index * step)
    if callee is itertools.islice and len(arguments) == 2:
        inner = items_of(arguments[0])
        return Items(min(inner.length, math.inf if arguments[1] is None else int(arguments[1])), stream=inner.stream)
    if any(callee is each for each in (list, tuple, reversed)) and type(arguments[0]) is range:
        return arguments[0][::-1] if callee is reversed else Items(len(arguments[0]))
    if callee is itertools.cycle or (callable(callee) and _never_ends(callee)):
        return Items(math.inf)
    return arguments[0] if name in _PROGRESS_BARS else UNKNOWN


def _batches(
    dataset: Any,
    batch_size: Any = 1,
    shuffle: Any = None,
    sampler: Any = None,
    batch_sampler: Any = None,
    **others: Any,
) -> Any:
    """Return the items of a DataLoader that has these arguments, or UNKNOWN."""
    drawn = items_of(next(each for each in (batch_sampler, sampler, dataset) if each is not None))
    drops_last = truth(others.get("drop_last"))
    if drawn.stream or drops_last is None:
        return UNKNOWN
    if batch_sampler is not None or batch_size is None or drawn.length == math.inf:
        return Items(drawn.length)
    return Items((math.floor if drops_last else math.ceil)(drawn.length / batch_size))


def numbered(items: Items, start: int) -> Items:
    """Return the items as `enumerate` would give them."""
    return items._replace(at=lambda index: (start + index, items.at(index)))


def _never_ends(value: Any) -> bool:
    """Return whether the value is a cycle, or from a generator that yields in a `while True` with no way out."""
    if type(value) is itertools.cycle:
        return True
    function = value if isinstance(value, (types.FunctionType, types.MethodType)) else attribute(value, "__iter__")
    code = value.gi_code if isinstance(value, types.GeneratorType) else getattr(function, "__code__", None)
    tree = tree_of(code) if code and code.co_flags & inspect.CO_GENERATOR else None
    if tree is None or any(isinstance(node, (ast.Break, ast.Return)) for node in within(tree)):
        return False
    return any(isinstance(node, ast.While) and getattr(node.test, "value", None) in (True, 1) for node in tree.body)
