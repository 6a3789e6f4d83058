"""Ends a script's processes and removes its temporary files, even if whoever started it is killed."""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil

from lrbench_tune.errors import StorageError
from lrbench_tune.reported import TRIAL_VARIABLE
from lrbench_tune.scripts.hook._lrbench_tools import PROCESSES

_LEAVE = b"leave"
_RESOURCE_TRACKER = ".resource_tracker import main"


class Guard:
    """Makes a temporary `folder`, and starts a process that cleans up once this object or its process is gone."""

    def __init__(self, place: str | Path | None = None) -> None:
        try:
            Path(place or tempfile.gettempdir()).mkdir(parents=True, exist_ok=True)
            self.folder = Path(
                tempfile.mkdtemp(prefix=".lrbench-tune-" if place else "lrbench-tune-", dir=place)
            ).resolve()
        except OSError as error:
            raise StorageError(f"Cannot make a temporary folder: {error}. Name another place with --scratch.") from None
        command = [sys.executable, "-P", "-m", __name__, str(self.folder)]
        reading, writing = os.pipe()
        self._lifeline = os.fdopen(writing, "wb")
        with os.fdopen(reading, "rb") as input_:
            quiet = subprocess.DEVNULL
            subprocess.run(command, stdin=input_, stdout=quiet, stderr=quiet, start_new_session=True, check=True)

    def close(self) -> None:
        """Have the guard's process clean up now."""
        self._lifeline.close()

    def leave_processes(self) -> None:
        """Have only the folder removed. What the script has left running, such as a dashboard, is the user's."""
        self._lifeline.write(_LEAVE)


def clean_up(folder: Path) -> None:
    """End the processes of the scripts in that folder, and remove it."""
    end_processes(folder)
    shutil.rmtree(folder, ignore_errors=True)


def end_processes(folder: Path) -> None:
    """Kill the processes of the scripts in that folder, and their children, until none is left."""
    while found := processes_of(folder):
        for process in found:
            with suppress(psutil.Error):
                for each in (process, *process.children(recursive=True)):
                    with suppress(psutil.Error):
                        if not _is_a_cleaner(each):
                            each.kill()


def processes_of(folder: Path) -> list[psutil.Process]:
    """Return the processes of the scripts in that folder, by the hook's register or by their environment.

    The process tree would not do: launchers start new sessions, and orphans have no parent to find them by.
    """
    name = f"{PROCESSES}-{os.uname().nodename}"
    registered: dict[int, float] = {}
    for file in (folder / name, *folder.glob(f"*/{name}")):
        with suppress(OSError, ValueError):
            registered |= {int(pid): float(when) for pid, when in map(str.split, file.read_text().splitlines())}

    def belongs(process: psutil.Process) -> bool:
        with suppress(psutil.Error, OSError):
            # A process that began later has only the same number. Its clock is known to about a second.
            is_registered = process.pid in registered and process.create_time() < registered[process.pid] + 2
            is_marked = is_registered or Path(process.environ().get(TRIAL_VARIABLE, "")).is_relative_to(folder)
            return is_marked and process.status() != psutil.STATUS_ZOMBIE and not _is_a_cleaner(process)
        return False

    return list(filter(belongs, psutil.process_iter()))


def _is_a_cleaner(process: psutil.Process) -> bool:
    """Return whether the process frees the others' shared memory once they have gone, and then ends by itself."""
    program, *arguments = process.cmdline() or [""]
    return program.endswith("torch_shm_manager") or any(_RESOURCE_TRACKER in each for each in arguments)


if __name__ == "__main__" and not os.fork():  # as an orphan, since Ray kills the children of a worker that ends
    if sys.stdin.buffer.read() != _LEAVE:
        end_processes(Path(sys.argv[1]))
    shutil.rmtree(sys.argv[1], ignore_errors=True)
