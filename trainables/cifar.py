"""Reads CIFAR-10 in either of its official formats, the Python batches or the binary ones."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lrbench_tune import InputError
from trainables.sources import Examples, find

_BATCHES = [*(f"data_batch_{number}" for number in range(1, 6)), "test_batch"]
_ARRAY_BUILDERS = {
    ("numpy", "ndarray"): np.ndarray,
    ("numpy", "dtype"): np.dtype,
    ("numpy.core.multiarray", "_reconstruct"): np.empty(0).__reduce__()[0],
    ("numpy._core.multiarray", "_reconstruct"): np.empty(0).__reduce__()[0],
}


def read_cifar10(folder: Path) -> tuple[Examples, Examples]:
    """Return the training and test sets in the folder, as byte images and labels."""
    *train, test = (_read(find(folder, f"{name}.bin", name)) for name in _BATCHES)
    return (torch.cat([images for images, _ in train]), torch.cat([labels for _, labels in train])), test


class _ArraysOnly(pickle.Unpickler):
    """Unpickles only NumPy arrays and plain data, since an unrestricted pickle can run any code."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in _ARRAY_BUILDERS:
            raise pickle.UnpicklingError(f"it asks to run {module}.{name}")
        return _ARRAY_BUILDERS[module, name]


def _read(path: Path) -> Examples:
    try:
        if path.suffix == ".bin":
            rows = np.fromfile(path, np.uint8).reshape(-1, 1 + 3 * 32 * 32)
            pixels, labels = rows[:, 1:], rows[:, 0]
        else:
            with path.open("rb") as file:
                batch = _ArraysOnly(file, encoding="latin1").load()
            pixels, labels = batch["data"], np.array(batch["labels"])
        if not 0 <= labels.min() <= labels.max() <= 9:
            raise ValueError("its labels are not 0 to 9")
        return torch.tensor(pixels.reshape(len(labels), 3, 32, 32)), torch.tensor(labels).long()
    except (pickle.UnpicklingError, EOFError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not a whole CIFAR-10 batch ({error}). Fetch it again.") from None
