"""Installs the hook as Python starts, and then runs any other sitecustomize that this one shadows.

The hook is a list of parts. Each has a method `actions`, which maps a module's name to a function that is called with
that module once the script has imported it.
"""

from __future__ import annotations

import json
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any, Callable

if TYPE_CHECKING:
    from ._lrbench_settings import Settings

_UNREACHABLE = (
    "lrbench-tune: {host} cannot read the rates in {folder}. Set TMPDIR to a folder that all nodes share, or start "
    "the command from one.\n"
)


class _AfterImport:
    """Calls a function once a module has been imported, since launchers and tools may never need torch."""

    def __init__(self, actions: dict[str, list[Callable[[Any], None]]]) -> None:
        self._actions = actions

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name not in self._actions:
            return None
        finders = (finder for finder in sys.meta_path if finder is not self and hasattr(finder, "find_spec"))
        spec: Any = next(filter(None, (finder.find_spec(name, path, target) for finder in finders)), None)
        if spec and spec.loader:
            execute = spec.loader.exec_module

            def execute_then_act(module: Any) -> None:
                execute(module)
                for action in self._actions.pop(module.__name__, ()):
                    action(module)

            spec.loader.exec_module = execute_then_act
        return spec


def _install(folder: Path) -> None:
    from _lrbench_files import CopyOnWrite
    from _lrbench_launchers import Gpus, Ports
    from _lrbench_logged_rates import LoggedRates
    from _lrbench_loggers import Loggers
    from _lrbench_optimizers import Optimizers
    from _lrbench_seeds import Seeds
    from _lrbench_texts import Texts
    from _lrbench_tools import TraceWriter, register_process, wrap
    from _lrbench_uploads import Uploads

    try:
        settings: Settings = json.loads((folder / "settings.json").read_text())
    except OSError:  # Python would go on after an exception, and this rank would train at its own rate
        os.write(2, _UNREACHABLE.format(host=os.uname().nodename, folder=folder).encode())
        os._exit(3)
    shims, path = str(folder / "bin"), os.environ.get("PATH", os.defpath)
    if shims not in path.split(os.pathsep):  # the shim that started this Python took them off, to find the real one
        os.environ["PATH"] = f"{shims}{os.pathsep}{path}"
    register_process(folder)
    os.register_at_fork(after_in_child=lambda: register_process(folder))
    trace = TraceWriter(folder, settings["log"], settings["host"])
    optimizers = Optimizers(trace, folder, settings)
    parts: list[Any] = [optimizers, optimizers.measuring]
    if settings["seed"] is not None:
        parts.append(Seeds(settings["seed"], folder))
    if optimizers.variation:
        parts.append(optimizers.variation)
    if settings["root"]:  # a trial, unlike `apply`
        if not settings["uploads"]:
            parts.append(Uploads(trace, folder))
        parts.append(CopyOnWrite(settings["root"], settings["shared"], trace.note, settings["home"]))
        parts += [Ports(folder), Gpus(trace, settings["gpus"])]
        wrap(os, "get_terminal_size", _terminal_size_or_default)
    if settings["log"]:
        parts += [Loggers(trace), Texts(trace, optimizers.updates, settings["log"])]
    if settings["factor"] != 1:
        parts.append(LoggedRates(optimizers.steering.true_rate))
    _activate(parts)


def _activate(parts: list[Any]) -> None:
    """Have each part's actions run once their modules are imported."""
    actions: dict[str, list[Callable[[Any], None]]] = {}
    for part in parts:
        for module, action in part.actions().items():
            actions.setdefault(module, []).append(action)
    for module in actions.keys() & sys.modules.keys():  # a .pth file may have imported it
        for action in actions.pop(module):
            action(sys.modules[module])
    sys.meta_path.insert(0, _AfterImport(actions))


def _terminal_size_or_default(original: Callable[..., Any], *args: Any) -> Any:
    try:
        return original(*args)
    except OSError:
        return os.terminal_size((120, 40))


def _run_shadowed_sitecustomize() -> None:
    here = Path(__file__).absolute().parent
    sys.path[:] = [entry for entry in sys.path if Path(entry).absolute() != here]
    ours = sys.modules.pop(__name__)
    try:
        __import__(__name__)
    except ModuleNotFoundError as error:
        if error.name != __name__:
            raise
    finally:
        sys.modules.setdefault(__name__, ours)


if __name__ == "sitecustomize":
    try:
        if "LRBENCH_TUNE_TRIAL" in os.environ:
            _install(Path(os.environ["LRBENCH_TUNE_TRIAL"]))
    finally:
        _run_shadowed_sitecustomize()
