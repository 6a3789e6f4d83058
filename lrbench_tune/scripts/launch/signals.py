"""Passes signals on to a script under `apply`, so that it gets each one once, as it would alone."""

import signal
import subprocess
import threading
from collections.abc import Callable
from contextlib import suppress
from types import TracebackType
from typing import Self

_PASSED_ON = ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2")
_SECONDS_FOR_A_WITNESS = 0.3


class Relay:
    """Catches signals, and passes on those that the script has not had too.

    A terminal or a batch system signals the whole job, and the script then needs no second signal from us. An idle
    process beside the script is the witness: if the signal has ended it too, it was meant for all.
    """

    def __init__(self) -> None:
        self.has_received = False
        self._waiting: list[int] = []

    def __enter__(self) -> Self:
        names = _PASSED_ON if threading.current_thread() is threading.main_thread() else ()
        numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
        numbers = [number for number in numbers if signal.getsignal(number) != signal.SIG_IGN]  # as under nohup
        self._handlers = {number: signal.signal(number, self._receive) for number in numbers}
        self._witness = _idle_process()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)
        self._witness.communicate()

    def pass_on(self, send: Callable[[int], None]) -> None:
        """Call `send` with each signal that has come to this process alone since the last call."""
        while self._waiting:
            number = self._waiting.pop(0)
            with suppress(subprocess.TimeoutExpired):
                self._witness.wait(_SECONDS_FOR_A_WITNESS)
            status = self._witness.returncode
            if status is not None:
                self._witness.communicate()
                self._witness = _idle_process()
            if status != -number:
                send(number)

    def _receive(self, number: int, frame: object) -> None:
        self.has_received = True
        self._waiting.append(number)


def _idle_process() -> "subprocess.Popen[bytes]":
    return subprocess.Popen(["/bin/cat"], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL)
