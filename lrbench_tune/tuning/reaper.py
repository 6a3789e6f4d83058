"""Ending a private Ray's processes even if the driver is killed.

Most of them die with it, but Ray's agents spend a further minute trying to report their raylet's death.
"""

import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import psutil


@contextmanager
def reaping(processes: Iterable[psutil.Process]) -> Iterator[None]:
    """Kill these processes when the block ends, or when this process does."""
    command = [sys.executable, "-P", __file__, *(str(process.pid) for process in processes)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as reaper:
        try:
            yield
        finally:
            reaper.communicate(b"\n")  # a forked child may hold the pipe open, so closing it is not enough


def _kill_when_input_ends(pids: Iterable[int]) -> None:
    processes = []
    for pid in pids:
        with suppress(psutil.Error):
            processes.append(psutil.Process(pid))  # it remembers its start time, so a reused id is safe
    sys.stdin.readline()
    for process in processes:
        with suppress(psutil.Error):
            process.kill()


if __name__ == "__main__":
    _kill_when_input_ends(map(int, sys.argv[1:]))
