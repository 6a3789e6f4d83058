"""Reads the table of rates. In a live one, the tuner may rewrite the part that no rank has looked at yet."""

from __future__ import annotations

import fcntl
import mmap
import os
from array import array
from pathlib import Path

RATES, FURTHEST = "rates", "furthest"


class RateTable:
    """Holds the policy's rates, read once from a file of doubles."""

    def __init__(self, file: Path) -> None:
        self._rates = array("d", file.read_bytes())
        self.size = len(self._rates)

    def look_up(self, index: int) -> float:
        return self._rates[index]


class LiveRateTable(RateTable):
    """Reads each rate under a lock, and keeps in the file `furthest` how many have been handed out to any rank."""

    def __init__(self, file: Path) -> None:
        super().__init__(file)
        self._folder, self._pid = file.parent, -1

    def look_up(self, index: int) -> float:
        if self._pid != os.getpid():  # a forked process would share the lock
            self._pid, self._lock = os.getpid(), os.open(self._folder / FURTHEST, os.O_RDWR)
            self._furthest = memoryview(mmap.mmap(self._lock, 0)).cast("q")
            self._live = memoryview(mmap.mmap(os.open(self._folder / RATES, os.O_RDWR), 0)).cast("d")
        fcntl.flock(self._lock, fcntl.LOCK_EX)
        try:
            self._furthest[0] = max(self._furthest[0], index + 1)
            return self._live[index]
        finally:
            fcntl.flock(self._lock, fcntl.LOCK_UN)
