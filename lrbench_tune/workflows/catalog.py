"""Tasks and spaces by name: from installed packages' entry points, or from a user's file."""

import importlib.util
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

from lrbench_tune.errors import InputError, describe, unknown
from lrbench_tune.importing import collector_paused
from lrbench_tune.policies import parse_recipe

TASKS, SPACES = "lrbench_tune.tasks", "lrbench_tune.spaces"


def installed(group: str) -> list[str]:
    """Return the names of the installed tasks or spaces, by their entry point group."""
    return sorted(entry_points(group=group).names)


def is_file_reference(name: str) -> bool:
    """Return whether the name has the form "file.py" or "file.py:name"."""
    return name.endswith(".py") or ".py:" in name


def load_task(name: str, data: str | Path | None = None, steps: int | None = None) -> Any:
    """Load a ready-made task such as "digits", or "file.py:name" for a Task or a function that returns one.

    `data`, the folder with the data set, is passed on to that function. `steps` replaces the task's own. A
    TrainingFunction may stand for the Task, and with `steps`, so may a bare `train(policy, steps, seed)`.
    """
    if data is not None and not Path(data).expanduser().is_dir():
        raise InputError(f"The data folder {data} does not exist. Point --data at the folder with the files.")
    found = _from_file(name) if is_file_reference(name) else _from_entry_point(TASKS, "task", name)

    # torch loads slowly, so the name is checked first.
    from lrbench_tune.planning.workload import Workload
    from lrbench_tune.training.own_loop import TrainingFunction
    from lrbench_tune.training.task import Task

    if callable(found) and _is_training_function(found):
        if not steps:
            raise InputError(f"{name} is a training function, so give the length of its full run with --steps.")
        found = TrainingFunction(found, steps=steps)
    if data is not None and not (callable(found) and "data" in inspect.signature(found).parameters):
        raise InputError(f"{name} takes no data folder. Leave out --data, or make it a function of `data`.")
    arguments = {} if data is None else {"data": Path(data).expanduser().absolute()}
    task = _guarded(name, lambda: found(**arguments)) if callable(found) else found
    if not isinstance(task, Workload):
        raise InputError(f"{name} gives a {type(task).__name__}. It must be an lt.Task, or a function returning one.")
    if steps is None:
        return task
    return replace(task, steps=steps, epochs=None) if isinstance(task, Task) else replace(task, steps=steps)  # type: ignore[type-var]


def load_schedule(text: str) -> Any:
    """Parse a recipe, or load "file.py:name": a scheduler, a policy, a recipe, or a function that returns one."""
    if not is_file_reference(text):
        return parse_recipe(text)
    found = _from_file(text)
    return _guarded(text, found) if callable(found) else found


def load_space(name: str) -> Any:
    return _from_entry_point(SPACES, "space", name)()


def _from_entry_point(group: str, kind: str, name: str) -> Any:
    if name not in installed(group):
        own = " Give your own as file.py:name." if group == TASKS else ""
        raise InputError(unknown(kind, name, installed(group)) + own)
    entry = entry_points(group=group)[name]
    try:
        with collector_paused():
            return entry.load()
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"Cannot load the {kind} {name}: {error}. If a file of yours is named {entry.module}.py, rename it."
        ) from error


def _from_file(reference: str) -> Any:
    file, _, name = (reference if ".py:" in reference else f"{reference}:task").rpartition(":")
    path = Path(file).expanduser().absolute()
    if not path.is_file():
        raise InputError(f"The file {file} does not exist. Check the path.")
    module = _guarded(file, lambda: _import(path))
    if not hasattr(module, name):
        names = [key for key, value in vars(module).items() if _may_be_task(value, module)]
        raise InputError(
            f"{file} defines no {name!r}. Write {file}:NAME, with one of: {', '.join(names) or 'none found'}."
        )
    return getattr(module, name)


def _is_training_function(function: Callable[..., Any]) -> bool:
    parameters = inspect.signature(function).parameters
    return "policy" in parameters or sum(each.default is each.empty for each in parameters.values()) == 3


def _may_be_task(value: object, module: ModuleType) -> bool:
    return type(value).__name__ in ("Task", "TrainingFunction", "Script") or (
        inspect.isfunction(value) and value.__module__ == module.__name__
    )


def _import(path: Path) -> ModuleType:
    """Import it as Python would run it, with its folder on the path, but never in place of another module."""
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    spec = importlib.util.spec_from_file_location(f"_lrbench_task_{path.stem.replace('.', '_')}", path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    finally:
        del sys.modules[spec.name]  # what cannot be imported is pickled with its code
    return module


@contextmanager
def without_arguments(program: str = "lrbench-tune") -> Iterator[None]:
    """Hide our command line, so that a user's file that calls argparse gets its defaults."""
    ours, sys.argv = sys.argv, [program]
    try:
        yield
    finally:
        sys.argv = ours


def _guarded(name: str, load: Callable[[], Any]) -> Any:
    try:
        with without_arguments(name.partition(":")[0]):
            return load()
    except InputError:
        raise
    except SystemExit as error:
        raise InputError(
            f"{name} exits while it loads, with status {error.code}. It is given no command-line arguments: give "
            'its own a default, or parse them under if __name__ == "__main__".'
        ) from None
    except Exception as error:
        raise InputError(f"Loading {name} failed. Fix it: {describe(error)}") from error
