"""Ending a private Ray's processes along with it, even if the driver is killed.

Left alone, its agents spend a minute trying to report their raylet's death, and workers exit at leisure.
"""

import subprocess
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import psutil

_SECONDS_BETWEEN_LOOKS = 1
_GUARD = "lrbench_tune.scripts.launch.guard"  # it cleans up after a worker that is killed, and then ends by itself


@contextmanager
def reaping(parents: Iterable[psutil.Process]) -> Iterator[None]:
    """Kill the descendants of these processes when the block ends, or when this process does."""
    command = [sys.executable, "-P", __file__, *(str(parent.pid) for parent in parents)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as reaper:
        try:
            yield
        finally:
            reaper.communicate(b"\n")  # a forked child may hold the pipe open, so closing it is not enough


def _reap_when_input_ends(pids: Iterable[int]) -> None:
    waiting = threading.Thread(target=sys.stdin.readline)
    waiting.start()
    # A psutil.Process remembers its start time, so an id that has been reused is safe.
    parents, seen = list(map(psutil.Process, pids)), set[psutil.Process]()
    while waiting.is_alive():  # once a parent has died, its children can no longer be found
        seen = {process for process in seen if process.is_running()}
        for parent in parents:
            with suppress(psutil.Error):
                seen.update(parent.children(recursive=True))
        waiting.join(_SECONDS_BETWEEN_LOOKS)
    for process in seen:
        with suppress(psutil.Error):
            if _GUARD not in process.cmdline():
                process.kill()


if __name__ == "__main__":
    with suppress(psutil.NoSuchProcess):
        _reap_when_input_ends(map(int, sys.argv[1:]))
