"""Finds the syntax behind running code: a function's tree, the call that a frame is in, and whose code it is."""

from __future__ import annotations

import ast
import functools
import itertools
import linecache
import os
import sys
from pathlib import Path
from typing import Any, Iterator

FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)
LOOPS = (ast.For, ast.While)
_NOT_THE_USERS = (str(Path(os.__file__).parent), f"{Path(__file__).parents[3]}/", "<frozen")


def is_user_code(file: object) -> bool:
    """Return whether the file is the user's, and not a library's."""
    return isinstance(file, str) and "-packages" not in file and not file.startswith(_NOT_THE_USERS)


def user_modules() -> list[dict[str, Any]]:
    """Return the globals of each of the user's modules that is loaded."""
    loaded = (vars(module) for module in list(sys.modules.values()) if type(module) is type(sys))
    return [variables for variables in loaded if is_user_code(variables.get("__file__"))]


def user_sources() -> list[str]:
    """Return the absolute paths of the user's modules that are loaded."""
    return [str(Path(variables["__file__"]).absolute()) for variables in user_modules()]


def package_of(variables: dict[str, Any]) -> str:
    """Return the top-level package of the module that has these globals."""
    return str(variables.get("__package__") or variables.get("__name__")).partition(".")[0]


def running_frames() -> list[Any]:
    """Return the call stack, from the outermost frame inwards, without the hook's own frames."""
    frames, frame = [], sys._getframe().f_back
    while frame:
        if not str(frame.f_globals.get("__name__")).startswith("_lrbench"):
            frames.append(frame)
        frame = frame.f_back
    return frames[::-1]


def variables_of(frame: Any) -> dict[str, Any]:
    """Return a frame's locals, and clear its snapshot of them, which before Python 3.13 keeps tensors alive."""
    snapshot = frame.f_locals
    if snapshot is frame.f_globals:
        return frame.f_globals
    variables = dict(snapshot)
    is_only_ours = sys.getrefcount(snapshot) <= 3  # the frame's, this function's and the argument's
    if type(snapshot) is dict and is_only_ours and not sys.gettrace():
        snapshot.clear()
    return variables


@functools.lru_cache(None)
def tree_of(code: Any) -> Any:
    """Return the syntax tree of the code's module or `def`. None for a lambda, or if there is no source."""
    module = _parsed(code.co_filename)
    if module is None or code.co_name == "<module>":
        return module
    for node in ast.walk(module):
        if isinstance(node, ast.FunctionDef) and node.name == code.co_name:
            first_line = min([node.lineno, *(decorator.lineno for decorator in node.decorator_list)])
            if first_line == code.co_firstlineno:
                return node
    return None


def path_to_call(frame: Any) -> tuple[Any, ...]:
    """Return the syntax nodes from the frame's function down to the call that it is making, or () if not found."""
    return _path_to_call(frame.f_code, frame.f_lasti, frame.f_lineno)


def within(node: Any) -> Iterator[Any]:
    """Yield the node and all that runs with it, which leaves out the functions and classes that it only defines."""
    yield node
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, (*FUNCTIONS, ast.ClassDef)):
            yield from within(child)


def stored_names(node: Any) -> list[str]:
    """Return the names of the variables that the node assigns, once for each assignment."""
    return [each.id for each in within(node) if isinstance(each, ast.Name) and isinstance(each.ctx, ast.Store)]


def index_of(subscript: Any) -> Any:
    """Return the expression between a subscript's brackets, which Python 3.8 wraps in a node of its own."""
    return subscript.slice.value if type(subscript.slice).__name__ == "Index" else subscript.slice


def quoted(code: Any, node: Any) -> str:
    """Return the node's first line with its file and line number, for a message."""
    line = " ".join(_lines(code.co_filename)[node.lineno - 1].split()).rstrip(":")
    return f"`{line[:80]}` ({Path(code.co_filename).name}:{node.lineno})"


@functools.lru_cache(None)
def _lines(file: str) -> list[str]:
    return linecache.getlines(file)


@functools.lru_cache(None)
def _parsed(file: str) -> Any:
    try:
        return ast.parse("".join(_lines(file))) if _lines(file) else None
    except (SyntaxError, ValueError):
        return None


@functools.lru_cache(1000)
def _path_to_call(code: Any, instruction: int, line: int) -> tuple[Any, ...]:
    tree = tree_of(code)
    paths = list(_paths_to_calls((tree,), line)) if tree else []
    if hasattr(code, "co_positions"):
        _, end_line, _, end_column = next(itertools.islice(code.co_positions(), instruction // 2, None))
        paths = [path for path in paths if (path[-1].end_lineno, path[-1].end_col_offset) == (end_line, end_column)]
    else:  # before Python 3.11, only the line is known
        paths.sort(key=lambda path: (getattr(path[-1].func, "attr", "") != "step", _is_in_a_header(path)))
    return paths[0] if paths else ()


def _is_in_a_header(path: tuple[Any, ...]) -> bool:
    return any(getattr(node, "iter", getattr(node, "test", None)) in path for node in path)


def _paths_to_calls(path: tuple[Any, ...], line: int) -> Iterator[tuple[Any, ...]]:
    for child in ast.iter_child_nodes(path[-1]):
        spans_line = getattr(child, "lineno", line) <= line <= getattr(child, "end_lineno", line)
        if spans_line and not isinstance(child, FUNCTIONS):
            if isinstance(child, ast.Call):
                yield (*path, child)
            yield from _paths_to_calls((*path, child), line)
