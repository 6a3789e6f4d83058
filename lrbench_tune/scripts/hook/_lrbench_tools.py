"""Provides what the hook's parts share: the trace, and a way to wrap other people's functions."""

from __future__ import annotations

import fcntl
import functools
import json
import os
import sys
import time
import types
from contextlib import suppress
from pathlib import Path
from typing import Any, Callable

TRACE, PROCESSES = "trace", "processes"


class TraceWriter:
    """Appends to one file for all of a script's processes, unbuffered: a process may end without any clean-up.

    A step is a line with the process, the time, the size of the output so far, and four fields for each group.
    Everything else is a JSON object, whose first key says what it is.
    """

    def __init__(self, folder: Path, log: str | None, host: str) -> None:
        """Give each host but the first a file of its own, since a network file system would mix up their lines."""
        here = os.uname().nodename
        self._path, self._log = folder / (TRACE if here == host else f"{TRACE}-{here}"), log
        self._pid = self._file = self._output = -1

    def note(self, **event: Any) -> None:
        """Write an event. Its first keyword says what kind it is."""
        self._open()
        os.write(self._file, f"{json.dumps({**event, 'pid': self._pid, 'rank': rank()})}\n".encode())

    def step(self, groups: list[str]) -> None:
        """Write the line of one optimizer step, from the fields of each group that it updated."""
        self._open()
        os.write(self._file, f"{self._pid} {time.time():.4f} {self._output_size()} {' '.join(groups)}\n".encode())

    def skipped_step(self) -> None:
        """Record a step that a gradient scaler left out. The script counts it as it does any other."""
        self._open()
        self.note(skipped=time.time(), output_size=self._output_size())

    def flush(self) -> None:
        """Make what was written visible to a reader on another host."""
        if self._path.name != TRACE:
            os.fsync(self._file)

    def _output_size(self) -> int:
        return os.lseek(self._output, 0, os.SEEK_END) if self._log else 0

    def _open(self) -> None:
        if self._pid != os.getpid():  # also after a fork
            self._pid = os.getpid()
            self._file = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
            self._output = os.open(self._log, os.O_RDONLY) if self._log else -1


def rank() -> int:
    """Return this process's rank, by torch.distributed or else by its launcher's variables."""
    distributed = sys.modules.get("torch.distributed")
    if distributed and getattr(distributed, "is_initialized", bool)():
        return int(distributed.get_rank())
    named = os.environ.get("RANK") or os.environ.get("LOCAL_RANK") or os.environ.get("SLURM_PROCID", "")
    return int(named) if named.isdecimal() else 0


def claim_number(file: Path, wanted: int | None = None) -> int:
    """Return the next number that no process has had from that file, or the one `wanted`. Its size is the count."""
    with file.open("a") as counter:
        with suppress(OSError):  # some shared file systems have no locks
            fcntl.flock(counter, fcntl.LOCK_EX)
        taken = counter.seek(0, os.SEEK_END)
        number = taken if wanted is None else wanted
        counter.write("." * (number + 1 - taken))
    return number


def register_process(folder: Path) -> None:
    """Note this process's id, so that it can be found even if it overwrites its environment, as setproctitle does."""
    with suppress(OSError), (folder / f"{PROCESSES}-{os.uname().nodename}").open("a") as file:
        file.write(f"{os.getpid()} {time.time()}\n")


def wrap(owner: Any, dotted: str, around: Callable[..., Any]) -> None:
    """Turn calls of that attribute into `around(original, *args, **kwargs)`. Do nothing if a version lacks it."""
    *parents, name = dotted.split(".")
    owner = functools.reduce(lambda each, parent: getattr(each, parent, None), parents, owner)
    original = getattr(owner, name, None)
    if original is None:
        return

    @functools.wraps(original)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        return around(original, *args, **kwargs)

    if isinstance(owner, types.ModuleType):  # pickle finds a function by where it says that it is
        wrapper.__module__, wrapper.__qualname__ = owner.__name__, name
    elif isinstance(owner, type):
        wrapper.__module__, wrapper.__qualname__ = owner.__module__, f"{owner.__qualname__}.{name}"
    setattr(owner, name, wrapper)


def after(owner: Any, dotted: str, action: Callable[..., Any]) -> None:
    """Call `action` with the arguments of each call of that attribute, once the call has returned.

    Keywords are passed on as they are, so `action` must name its parameters as the original does.
    """

    def call_then_act(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        result = original(*args, **kwargs)
        action(*args, **kwargs)
        return result

    wrap(owner, dotted, call_then_act)
