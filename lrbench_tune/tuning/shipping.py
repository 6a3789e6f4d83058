"""Sending a task to workers that lack the user's files."""

import io
import logging
import os
import pickle
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

from ray import cloudpickle

from lrbench_tune.errors import InputError
from lrbench_tune.importing import collector_paused
from lrbench_tune.planning.workload import Workload
from lrbench_tune.results.folder import TASK, RunFolder
from lrbench_tune.scripts.script import Script
from lrbench_tune.tuning.several import Several

if TYPE_CHECKING:  # a script's workers have no use for torch
    import torch

# Ray puts the driver's folder first on a worker's path, where a user's own trainables.py would hide ours.
_EASILY_HIDDEN = ("trainables", "search_spaces")
_PROTOCOL = 5  # the first with buffers
_LARGE_BYTES = 1 << 20

logger = logging.getLogger("lrbench_tune")


class Parcel(NamedTuple):
    """A pickled task, with the code of the user's own modules inside."""

    pickled: bytes
    working_directory: str
    import_paths: list[str]
    buffers: Sequence[bytearray] = ()  # its large tensors and arrays, which the opened task uses without a copy

    def save(self, folder: RunFolder) -> None:
        folder.write(TASK, pickle.dumps(tuple(self), _PROTOCOL))

    @classmethod
    def load(cls, folder: RunFolder) -> "Parcel":
        with folder.reading(TASK) as file:
            return cls(*pickle.load(file))

    def open(self) -> Any:
        """Unpickle the task, with the driver's working folder and import paths."""
        self.enter_directory()
        sys.path += [path for path in self.import_paths if path not in sys.path]
        with collector_paused():
            return pickle.loads(self.pickled, buffers=self.buffers)

    def enter_directory(self) -> None:
        """Go to the driver's working folder. Tune's folder for the trial would break the task's relative paths."""
        with suppress(OSError):
            os.chdir(self.working_directory)


def pack(task: Workload) -> Parcel:
    """Pickle the task, together with the user's own modules where they can be pickled."""
    task = task.pinned() if isinstance(task, Script | Several) else task
    paths = _user_paths()
    registered = cloudpickle.cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in _modules_in(paths) if module.__name__ not in registered]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return _parcel(task, paths)
    except Exception as error:
        obstacle = error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    try:
        parcel = _parcel(task, paths)
    except Exception as error:
        raise InputError(
            f"The task cannot be sent to workers: {error}. Open files, connections and locks inside "
            "a function, such as train=lambda: MyDataset(path), so that each worker makes its own."
        ) from error
    logger.warning("Your modules cannot travel with the task (%s), so every node must have them.", obstacle)
    return parcel


class _CompactPickler(cloudpickle.CloudPickler):
    """Pickles tensors leanly. torch would hold three copies of one while loading, and all of it for each slice."""

    def reducer_override(self, value: Any) -> Any:
        if _is_plain_tensor(value):
            import torch

            if value.nbytes >= _LARGE_BYTES and value.is_cpu and value.is_contiguous():
                content = value.resolve_conj().resolve_neg().flatten().view(torch.uint8).numpy()
                return tensor_in, (pickle.PickleBuffer(content), value.dtype, tuple(value.shape))
            if value.nbytes < value.untyped_storage().nbytes():
                return value.clone().__reduce_ex__(_PROTOCOL)
        return super().reducer_override(value)


def _is_plain_tensor(value: Any) -> bool:
    torch = sys.modules.get("torch")
    if not torch or type(value) is not torch.Tensor or value.layout is not torch.strided:
        return False
    return not (value.requires_grad or value.is_quantized or value.is_nested or vars(value))


def tensor_in(buffer: bytearray, dtype: "torch.dtype", shape: tuple[int, ...]) -> "torch.Tensor":
    """Return a tensor that uses the buffer. The task files of unfinished runs refer to this function by name."""
    import torch

    return torch.frombuffer(buffer, dtype=dtype).view(shape)


def _parcel(task: Workload, paths: list[str]) -> Parcel:
    file, buffers = io.BytesIO(), list[pickle.PickleBuffer]()
    _CompactPickler(file, _PROTOCOL, buffer_callback=buffers.append).dump(task)
    return Parcel(file.getvalue(), str(Path.cwd()), paths, [bytearray(buffer.raw()) for buffer in buffers])


def _user_paths() -> list[str]:
    installed = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "scripts")]
    paths = (Path(entry).absolute() for entry in sys.path)
    return [
        str(path)
        for path in paths
        if {"site-packages", "dist-packages"}.isdisjoint(path.parts) and not any(map(path.is_relative_to, installed))
    ]


def _modules_in(paths: list[str]) -> Iterator[ModuleType]:
    """Yield the loaded modules that were imported by way of these entries of sys.path."""
    for name, module in list(sys.modules.items()):
        package = name.partition(".")[0]
        if type(module) is not ModuleType or module.__name__ != name or package in ("lrbench_tune", "__main__"):
            continue
        file = str(vars(module).get("__file__"))
        if package in _EASILY_HIDDEN or (
            file.endswith(".py")
            and file.startswith(tuple(f"{path}{os.sep}{package}{end}" for path in paths for end in (os.sep, ".py")))
        ):
            yield module
