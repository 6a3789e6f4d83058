"""Records the text that a script puts into log files and notebooks, as it does so.

Read from the disk afterwards, a file would not show which lines are this trial's, nor after which update each came.
"""

from __future__ import annotations

import builtins
import io
import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, Callable

from _lrbench_tools import TraceWriter, after, rank, wrap

_LOGS = (".csv", ".tsv", ".jsonl", ".ndjson", ".log", ".txt", ".out")
_DOCUMENTS = (".json", ".ipynb")  # read from the disk, at the end
_MOST_AT_ONCE = 1 << 20  # characters between two updates; more is data, not a log
_LONGEST_HEADING = 1 << 16


class Texts:
    """Copies written text to the trace. `log` is the file of the script's output, which the tuner reads itself."""

    def __init__(self, trace: TraceWriter, updates: Callable[[], int], log: str) -> None:
        self._trace, self._updates, self._log = trace, updates, log
        self._read_first: set[str] = set()
        self._written: set[str] = set()
        self._into_the_log: list[Any] = []  # standard streams

    def actions(self) -> dict[str, Callable[[Any], None]]:
        """Hook `open` and the standard streams at once, and return the hooks for notebooks and for ranks."""
        wrap(io, "open", self._open)
        builtins.open = io.open = _Unbound(io.open)
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError, AttributeError, ValueError):
                if os.path.samestat(os.fstat(stream.fileno()), Path(self._log).stat()):
                    self._into_the_log.append(stream)
                else:  # a file, or a pipe
                    after(stream, "write", self._tap(None))
        self._mark_rank()
        return {
            "ipykernel.iostream": self._hook_notebook,
            "torch.distributed.distributed_c10d": lambda module: after(module, "_update_default_pg", self._mark_rank),
        }

    def _mark_rank(self, *args: Any) -> None:
        """Have each rank after the first begin its lines with its number, since all print into one log."""
        while rank() and self._into_the_log:
            stream = self._into_the_log.pop()
            stream.write = _marking(stream.write, f"[rank{rank()}]: ")

    def _hook_notebook(self, module: Any) -> None:
        tap = self._tap(None)
        after(module, "OutStream.write", lambda stream, text: tap(text))

    def _open(self, original: Callable[..., Any], file: Any, mode: str = "r", *args: Any, **kwargs: Any) -> Any:
        if not isinstance(file, (str, os.PathLike)) or not str(file).endswith((*_LOGS, *_DOCUMENTS)):
            return original(file, mode, *args, **kwargs)
        path = os.path.abspath(file)  # noqa: PTH100
        if "r" in mode or path == self._log or "-packages" in path or "/.cache/" in path:
            if path not in self._written:
                self._read_first.add(path)
            return original(file, mode, *args, **kwargs)
        old = ""
        if "a" in mode or path in self._read_first:
            old = _beginning(original, path, whole="a" not in mode)
        self._read_first.discard(path)
        self._written.add(path)
        opened = original(file, mode, *args, **kwargs)
        if type(opened) is not io.TextIOWrapper or (path.endswith(_DOCUMENTS) and "a" not in mode):
            self._trace.note(wrote=path, old=old)
            return opened
        self._trace.note(opened=path, appends="a" in mode, old=old)
        newline = args[3] if len(args) > 3 else kwargs.get("newline")
        return _Tapped(opened, newline, self._tap(path))

    def _tap(self, path: str | None) -> Callable[[str], None]:
        """Return a function that copies whole lines to the trace. A path of None is the standard output."""
        pending: list[str] = []
        updates, size = -1, 0

        def tap(text: str) -> None:
            """Take in written text. Empty text ends a file's last line."""
            nonlocal updates, size
            if not text and path is None:
                return
            size = len(text) + (size if updates == self._updates() else 0)
            updates = self._updates()
            if size <= _MOST_AT_ONCE and isinstance(text, str):
                pending.append(text)
                if "\n" in text or "\r" in text or not text:
                    if any(pending):
                        self._trace.note(text="".join(pending) + ("" if text else "\n"), file=path)
                    pending.clear()
            elif size - len(text) <= _MOST_AT_ONCE:
                pending.clear()
                self._trace.note(too_long=path)

        return tap


class _Tapped(io.TextIOWrapper):
    def __init__(self, plain: Any, newline: str | None, tap: Callable[[str], None]) -> None:
        mode, encoding, errors, by_line = plain.mode, plain.encoding, plain.errors, plain.line_buffering
        super().__init__(plain.detach(), encoding, errors, newline, by_line)
        self.mode, self._tap = mode, tap  # type: ignore[misc]

    def write(self, text: str) -> int:
        count = super().write(text)
        if text:
            self._tap(text)
        return count

    def close(self) -> None:
        with suppress(Exception):  # the interpreter may be shutting down
            self._tap("")
        super().close()


class _Unbound:
    """Wraps `open` so that, like the built-in, it does not become a method when a class holds it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = self.__wrapped__ = function
        self.__name__ = self.__qualname__ = "open"
        self.__module__ = "io"

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._function(*args, **kwargs)

    def __reduce__(self) -> str:
        return "open"


def _marking(write: Callable[[str], Any], mark: str) -> Callable[[str], int]:
    pending = ""

    def write_whole_lines(text: str) -> int:
        nonlocal pending
        *lines, pending = re.split(r"[\r\n]", pending + text)
        if marked := [line if line.startswith(mark) else mark + line for line in lines if line]:
            write("\n".join(["", *marked, ""]))  # another rank may be in the middle of a line
        return len(text)

    return write_whole_lines


def _beginning(plain_open: Callable[..., Any], path: str, whole: bool) -> str:
    """Return what the file holds already: the heading for appended rows, or rows that will be written again."""
    with suppress(OSError), plain_open(path, errors="replace") as file:
        return str(file.read(_MOST_AT_ONCE) if whole else file.readline(_LONGEST_HEADING))
    return ""
