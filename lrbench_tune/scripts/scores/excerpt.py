"""Keeps the part of a script's output that is shown when it fails."""

import re
from collections import deque

_SHOWN_LINES, _SHOWN_CHARACTERS = 12, 300
_ERROR = re.compile(r"(?:\[rank\d+\]: ?)?(?P<text>(?:\w+\.)*(?P<name>\w*(?:Error|Exception))(?:: .*)?)")
_OF_LAUNCHERS = ("ChildFailedError", "CalledProcessError", "ProcessExitedException")  # they say only that a child died


class Excerpt:
    """Keeps the last lines, and the last exception, which a launcher's own report may push out of those."""

    def __init__(self) -> None:
        self._lines: deque[str] = deque(maxlen=_SHOWN_LINES)
        self._error = ""

    def add(self, line: str) -> None:
        line = line.rstrip()[:_SHOWN_CHARACTERS]
        self._lines.append(line)
        found = _ERROR.fullmatch(line)
        if found and found["name"] not in _OF_LAUNCHERS:
            self._error = found["text"]

    @property
    def likely_causes(self) -> list[str]:
        """The last exception and the last line."""
        return [self._error, *list(self._lines)[-1:]]

    def __str__(self) -> str:
        if not self._lines:
            return "It printed nothing."
        is_hidden = not any(self._error in line for line in self._lines)
        opening = f"Its last error was {self._error!r}. " if is_hidden else ""
        return "\n  ".join([f"{opening}Its last lines:", *self._lines])
