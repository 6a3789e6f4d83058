"""Asks the process that started the script what to do, where the settings do not say. rates/answering.py replies.

A question is an event in the trace. Its answer is a line of one file, so every rank that asks it gets the same.
"""

from __future__ import annotations

import json
import os
import time
from pathlib import Path
from typing import Any

ANSWERS = "answers"
LENGTH = "the length"  # begins a question that follows a count of the run's updates
_POLL_SECONDS = 0.002


class Asker:
    def __init__(self, trace: Any, folder: Path) -> None:
        self._trace, self._file = trace, folder / ANSWERS
        self._answers: dict[str, Any] = {}
        self._size = 0

    def ask(self, question: str, **details: Any) -> dict[str, Any]:
        """Wait for the answer to a question, and return it. End the process if the answer says to stop."""
        self._read()
        if question not in self._answers:
            self._trace.note(asks=question, **details)
            self._trace.flush()
        while question not in self._answers:
            time.sleep(_POLL_SECONDS)
            self._read()
        if self._answers[question].get("stop"):
            os._exit(2)  # an exception could be caught, or have a checkpoint written
        return dict(self._answers[question])

    def _read(self) -> None:
        """Read any new answers. Opening the file anew makes a network file system look for them."""
        with self._file.open("rb") as file:
            file.seek(self._size)
            for line in file:
                if line.endswith(b"\n"):
                    self._size += len(line)
                    self._answers.update(json.loads(line))
