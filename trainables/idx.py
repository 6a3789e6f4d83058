"""Reads MNIST and Fashion-MNIST from their IDX files."""

import gzip
import math
import struct
import zlib
from pathlib import Path

import torch
from torch import Tensor

from lrbench_tune import InputError
from trainables.sources import Examples, data_folder, download, find

_UNSIGNED_BYTES = b"\0\0\x08"


def read_idx_set(torchvision_name: str, data: str | Path | None) -> tuple[Examples, Examples]:
    """Return the training and test sets from the folder `data`, or else download them through torchvision."""
    folder = data_folder(data) if data else download(torchvision_name)
    if (folder / torchvision_name).is_dir():  # torchvision's root may hold both data sets
        folder /= torchvision_name
    return _examples(folder, "train"), _examples(folder, "t10k")


def _examples(folder: Path, part: str) -> Examples:
    images = _read(_find_idx(folder, f"{part}-images", rank=3), rank=3)
    labels = _read(_find_idx(folder, f"{part}-labels", rank=1), rank=1)
    if len(images) != len(labels):
        raise InputError(f"{folder} has {len(images)} {part} images but {len(labels)} labels. Fetch them again.")
    return images.unsqueeze(1), labels.long()


def _find_idx(folder: Path, stem: str, rank: int) -> Path:
    return find(folder, *(f"{stem}{separator}idx{rank}-ubyte{gz}" for separator in "-." for gz in ("", ".gz")))


def _read(path: Path, rank: int) -> Tensor:
    content = path.read_bytes()
    try:
        # Browsers unzip files without renaming them, so the content decides.
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        shape = struct.unpack_from(f">{rank}I", content, 4)
        values = bytearray(content[4 + 4 * rank :])
        if content.startswith(_UNSIGNED_BYTES + bytes([rank])) and len(values) == math.prod(shape) > 0:
            return torch.frombuffer(values, dtype=torch.uint8).reshape(shape)
    except (OSError, EOFError, zlib.error, struct.error):
        pass
    raise InputError(f"{path} is not a whole IDX file. Fetch it again.")
