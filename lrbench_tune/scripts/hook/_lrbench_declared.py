"""What a script's own variables say about it at its first update: its files, its loop and its length."""

from __future__ import annotations

import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, Iterator

_LENGTH = re.compile(
    r"(?i)(?:(?:max|num|n|total|train|training)_)*(?:steps|iters|iterations|epochs)|max_(?:step|iter|epoch)|(?:max|num|total)_updates"
)
_SETTINGS = ("args", "opt", "opts", "cfg", "config", "conf", "hparams", "params", "FLAGS")
_OURS = f"{Path(__file__).parents[2]}/"


def own_sources() -> list[str]:
    """The user's files among the loaded modules."""
    files = (vars(module).get("__file__") for module in list(sys.modules.values()) if type(module) is type(sys))
    return [str(Path(str(file)).absolute()) for file in files if _is_own(file)]


def is_own_loop() -> bool:
    """Whether no library but torch stands between the user's code and this step."""
    files = (frame.f_code.co_filename for frame in _frames())
    return all("-packages" not in file or "-packages/torch/" in file or file.startswith(_OURS) for file in files)


def lengths() -> dict[str, int]:
    """By name, the innermost first. A framework that knows its run's updates is asked for those."""
    found: dict[str, int] = {}
    for frame in _frames():
        owner = frame.f_locals.get("self")
        with suppress(Exception):
            if type(getattr(owner, "state", None)).__name__ == "TrainerState" and hasattr(owner.state, "max_steps"):
                return {"the Trainer's max_steps": int(owner.state.max_steps)}
            if hasattr(type(owner), "estimated_stepping_batches"):
                return {"Lightning's count of steps": int(owner.estimated_stepping_batches)}
        if _is_own(frame.f_code.co_filename):
            variables = {**frame.f_globals, **frame.f_locals}
            settings = (variables.get(name) for name in _SETTINGS)
            for scope in (
                variables,
                *(each if isinstance(each, dict) else getattr(each, "__dict__", {}) for each in settings),
            ):
                for name, value in list(scope.items()):
                    if type(value) is int and value > 1 and _LENGTH.fullmatch(str(name)):
                        found.setdefault(name, value)
    return found


def _frames() -> Iterator[Any]:
    frame: Any = sys._getframe()
    while frame:
        yield frame
        frame = frame.f_back


def _is_own(file: object) -> bool:
    libraries = (str(Path(os.__file__).parent), _OURS, "<frozen")
    return isinstance(file, str) and "-packages" not in file and not file.startswith(libraries)
