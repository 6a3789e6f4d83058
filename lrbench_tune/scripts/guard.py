"""Ending a script's processes and removing its temporary files, even if whoever started it is killed."""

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


class Guard:
    """A temporary `folder`, and a process that cleans up when this object, or the process that holds it, goes."""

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
        self._lifeline.close()


def clean_up(folder: Path) -> None:
    end_processes(folder)
    shutil.rmtree(folder, ignore_errors=True)


def end_processes(folder: Path) -> None:
    """Those of the trials in that folder are known by their environment: launchers start new sessions, and orphans
    have no parent to find them by."""
    while marked := [process for process in psutil.process_iter() if _belongs(process, folder)]:
        for process in marked:
            with suppress(psutil.Error):
                for each in (process, *process.children(recursive=True)):
                    with suppress(psutil.Error):
                        each.kill()


def _belongs(process: psutil.Process, folder: Path) -> bool:
    with suppress(psutil.Error, OSError):
        return Path(process.environ().get(TRIAL_VARIABLE, "")).is_relative_to(folder)
    return False


if __name__ == "__main__" and not os.fork():  # as an orphan, since Ray kills the children of a worker that ends
    sys.stdin.read()
    clean_up(Path(sys.argv[1]))
