"""Keeps trials that run side by side off one another's ports and GPUs, whichever the script names."""

from __future__ import annotations

import fcntl
import os
import socket
from pathlib import Path
from typing import Any, Callable

from _lrbench_tools import TraceWriter, wrap


class Ports:
    """Swaps the port of each TCPStore, which every rendezvous uses, for a free one that all the trial's ranks share."""

    def __init__(self, folder: Path) -> None:
        self._file = folder / "ports"

    def actions(self) -> dict[str, Callable[[Any], None]]:
        """Map the name of a module to the function that hooks it once it is imported."""
        return {
            "torch.distributed": lambda module: wrap(module, "TCPStore.__init__", self._open_store),
            "accelerate.commands.launch": lambda module: wrap(module, "launch_command", _accelerate),
        }

    def _open_store(self, original: Callable[..., Any], store: Any, host_name: str, *args: Any, **kwargs: Any) -> None:
        named, *others = args or [kwargs.pop("port")]
        if named and kwargs.get("master_listen_fd") is None:
            original(store, host_name, self._port_for(named), *others, **kwargs)
        else:  # it has chosen a free one, and will tell the other ranks
            original(store, host_name, named, *others, **kwargs)
            self._port_for(store.port, is_open=True)

    def _port_for(self, named: int, is_open: bool = False) -> int:
        with self._file.open("a+") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            file.seek(0)
            table = dict(map(str.split, file))
            if str(named) in table:
                return int(table[str(named)])
            port = named if is_open else _free_port()
            file.write(f"{named} {port}\n{port} {port}\n")
        return port


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as unused:
        return int(unused.getsockname()[1])


def _accelerate(original: Callable[..., Any], arguments: Any) -> Any:
    """Give Accelerate the trial's port, since it refuses to start if its own is in use, as by the user's run."""
    arguments.main_process_port = int(os.environ["MASTER_PORT"])
    return original(arguments)


class Gpus:
    """Maps the GPUs that a script or its launcher names in the environment onto the trial's own, the `given`."""

    def __init__(self, trace: TraceWriter, given: dict[str, str]) -> None:
        self._trace, self._given = trace, given

    def actions(self) -> dict[str, Callable[[Any], None]]:
        """Hook `os.environ` at once. No import has to be waited for."""
        if self._given:
            wrap(type(os.environ), "__setitem__", self._set)
        for name in self._given:
            os.environ[name] = os.environ.get(name, self._given[name])
        return {}

    def _set(self, original: Callable[..., Any], environment: Any, name: Any, value: Any) -> None:
        if name in self._given and isinstance(value, str):
            wanted, own = _listed(value), _listed(self._given[name])
            if len(wanted) > len(own) > 0:
                self._trace.note(
                    problem=f"It sets {name}={value}, and a trial has {len(own)} of the GPUs. Give --gpus-per-trial "
                    f"{len(wanted)}, or have it name fewer."
                )
            value = ",".join(_mapped(wanted, own)) if wanted else value
        original(environment, name, value)


def _listed(value: str) -> list[str]:
    return [each for each in map(str.strip, value.split(",")) if each not in ("", "-1")]


def _mapped(wanted: list[str], own: list[str]) -> list[str]:
    """Map the wanted GPUs onto the trial's own. Those stay, and ranks that each name their number get one each."""
    numbers = [str(number) for number in range(len(own))]
    table = dict(zip((each for each in numbers if each not in own), (each for each in own if each not in numbers)))
    mapped = [each if each in own else table.get(each) for each in wanted]
    if None not in mapped and len(set(mapped)) == len(mapped):
        return [each for each in mapped if each]
    start = int(wanted[0]) % len(own) if own and len(wanted) == 1 and wanted[0].isdecimal() else 0
    return own[start : start + len(wanted)]
