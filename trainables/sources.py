"""Finds, downloads and splits data sets."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import platformdirs
import torch
from torch import Tensor

from lrbench_tune import InputError

Examples = tuple[Tensor, Tensor]
VALIDATION_SHARE = 0.1


def data_folder(data: str | Path) -> Path:
    """Return the folder's absolute path, or raise InputError if it does not exist."""
    folder = Path(data).expanduser().absolute()
    if not folder.is_dir():
        raise InputError(f"The data folder {data} does not exist. Point --data at the folder with the files.")
    return folder


def find(folder: Path, *names: str) -> Path:
    """Return the first of these files in the folder or up to two levels below it, where archives unpack them."""
    for depth in ("", "*/", "*/*/"):
        for name in names:
            if found := sorted(path for path in folder.glob(depth + name) if path.is_file()):
                return found[0]
    raise InputError(f"{folder} has no file {names[0]}. Point --data at the folder that holds it.")


def download(torchvision_name: str, **arguments: Any) -> Path:
    """Fetch a data set into the user's cache, unless it is there, and return its folder."""
    import torchvision.datasets  # slow to import, and needed only here

    root = platformdirs.user_cache_path("lrbench-tune") / torchvision_name.lower()
    try:
        with redirect_stdout(sys.stderr):
            getattr(torchvision.datasets, torchvision_name)(root, download=True, **arguments)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"Cannot download {torchvision_name} to {root}. Fetch its files and pass --data DIR."
        ) from error
    return root


def split_rows(count: int, share: float = VALIDATION_SHARE) -> tuple[Tensor, Tensor]:
    """Return the row numbers to keep and those to hold out. The split is the same for every seed and machine."""
    order = torch.randperm(count, generator=torch.Generator().manual_seed(0))
    held = max(1, round(count * share))
    return order[held:], order[:held]


def split(examples: Examples, share: float = VALIDATION_SHARE) -> tuple[Examples, Examples]:
    """Return the examples to keep and those to hold out, as `split_rows` divides them."""
    inputs, labels = examples
    kept, held = split_rows(len(labels), share)
    return (inputs[kept], labels[kept]), (inputs[held], labels[held])
